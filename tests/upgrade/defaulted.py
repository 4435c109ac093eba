"""Sagas whose contexts and events have a default for every field, so that any object would load as one of them."""

from enum import Enum
from typing import Any

from sagas import Event, Saga, SagaContext, StateMachine, Step, Transition, WaitFor
from tests.lab import journal


class Typed(SagaContext):
    amount: int = 0


class Untyped(SagaContext):
    amount: Any = 0


class Paid(Event):
    amount: int = 0


class Note(Step[Any]):
    def execute(self, ctx):
        journal.note(ctx.saga.key, f"execute {ctx.amount}")

    def compensate(self, ctx):
        journal.note(ctx.saga.key, "undo")


class AwaitPayment(WaitFor[Typed, Paid]):
    def receive(self, ctx, event):
        journal.note(ctx.saga.key, f"receive {event.amount}")


class WithTypes(Saga[Typed]):
    name = "upgrade.typed"
    steps = [Note()]


class WithoutTypes(Saga[Untyped]):
    name = "upgrade.untyped"
    steps = [Note()]


class Waits(Saga[Typed]):
    name = "upgrade.waits"
    steps = [Note(), AwaitPayment()]


class Phase(Enum):
    OPEN = "open"
    PAID = "paid"


def is_paid(ctx, event):
    journal.note(ctx.saga.key, f"guard {event.amount}")
    return event.amount > 0


class Machine(StateMachine[Typed]):
    name = "upgrade.machine"
    phases, initial, final = Phase, Phase.OPEN, [Phase.PAID]
    transitions = [Transition(Phase.OPEN, on=Paid, guard=is_paid, to=Phase.PAID)]
