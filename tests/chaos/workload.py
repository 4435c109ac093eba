"""The sagas of a chaos run. Whether a call fails follows from the seed and the saga's own past."""

import enum
import os
import random
import time

from sagas import Event, Result, Retry, Saga, SagaContext, SagaState, Sleep, StateMachine, Step, Transition, WaitFor
from tests.chaos import freezing, ledger
from tests.lab.models import Write

#: These providers refuse a call that arrives after its undo. The others rely on the late finisher's report.
VOIDING = {"Charge"}
ATOMIC = {"Book", "Approval", "Scan"}


class Job(SagaContext):
    pass


class Approved(Event):
    pass


class Scanned(Event):
    pass


class Arrived(Event):
    pass


def dice(ctx):
    info = ctx.saga
    return random.Random(
        f"{os.environ['CHAOS_SEED']} {info.key} {info.step} {info.state} {info.attempt} {info.last_error}"
    )


def call(ctx, kind):
    info, roll = ctx.saga, dice(ctx).random()
    facts = {"step": info.step, "idempotency_key": info.idempotency_key, "execute_key": info.execute_key}
    ledger.append(info.key, f"try {kind}", **facts)
    time.sleep(0.004)
    freezing.accept()
    if roll < 0.04:
        return Result.failure(f"Refused {roll}")
    if roll < 0.08:
        raise ConnectionError(f"Lost before the effect {roll}")
    if info.step in ATOMIC:
        Write.objects.create(key=info.key, action=f"{kind} {info.step} {info.execute_key[:8]}")
    else:
        ledger.append(info.key, kind, **facts)
    if roll < 0.12:
        raise ConnectionError(f"Lost after the effect {roll}")
    if roll > 0.998 and info.step in VOIDING:
        time.sleep(60)
    return None


class Undoable:
    def compensate(self, ctx):
        return call(ctx, "undo")


class Remote(Undoable, Step[Job]):
    def execute(self, ctx):
        return call(ctx, "do")


class Charge(Remote):
    timeout = 0.3


class Local(Remote):
    atomic = True


class Approval(Undoable, WaitFor[Job, Approved]):
    atomic = True
    wait_timeout = 0.5

    def receive(self, ctx, event):
        Write.objects.create(key=ctx.saga.key, action="received")
        return call(ctx, "do")

    def expire(self, ctx):
        Write.objects.create(key=ctx.saga.key, action="expired")
        return call(ctx, "do")


class Policies:
    retry = compensation_retry = Retry(attempts=3, delay=0.05)

    def on_completed(self, ctx):
        ledger.append(ctx.saga.key, "completed")

    def on_compensated(self, ctx):
        ledger.append(ctx.saga.key, "compensated")


class Order(Policies, Saga[Job]):
    name = "chaos.order"
    steps = [Remote(name="Reserve"), Local(name="Book"), Charge(), Approval(), Sleep(0.05), Remote(name="Ship")]


class Phase(enum.Enum):
    MOVING = 1
    ARRIVED = 2


class Parcel(Policies, StateMachine[Job]):
    name = "chaos.parcel"
    phases, initial, final = Phase, Phase.MOVING, Phase.ARRIVED
    transitions = [
        Transition(Phase.MOVING, on=Scanned, to=Phase.MOVING, step=Local(name="Scan")),
        Transition(Phase.MOVING, on=Arrived, to=Phase.ARRIVED, step=Remote(name="Deliver")),
        # Far beyond the run: a parcel that misses an event shows as stuck.
        Transition(Phase.MOVING, after=3600, to=SagaState.COMPENSATING),
    ]


#: The effects of a completed saga, in order.
EFFECTS = {Order.name: ["Reserve", "Book", "Charge", "Approval", "Ship"], Parcel.name: ["Scan", "Scan", "Deliver"]}
