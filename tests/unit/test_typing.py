"""mypy accepts right usage, and reports exactly the lines that are marked wrong."""

import re
import subprocess
import sys

import pytest

from tests.support.cluster import ROOT

SAMPLE = """
import enum
from datetime import datetime
from sagas import operations
from sagas import Event, Result, Saga, SagaContext, Sleep, StateMachine, Step, Transition, WaitFor
from sagas import ForEach, If, Parallel, SubSaga
from collections.abc import Callable
from sagas.typing import StepCall

def log(call: StepCall, proceed: Callable[[], Result]) -> Result:
    return proceed()

class Order(SagaContext):
    days: int
class Refund(SagaContext): ...
class Paid(Event): ...
class Lost(Event): ...
class P(enum.Enum):
    A = 1

class Log(Step[SagaContext]):
    async def execute(self, ctx: SagaContext) -> None: ...
class Charge(Step[Order]):
    timeout = 30
    def execute(self, ctx: Order) -> Result | None: ...
class Repay(Step[Refund]):
    def execute(self, ctx: Order) -> None: ...  # wrong
class Answer(Step[Order]):
    def execute(self, ctx: Order) -> bool:  # wrong
        return False
class OnPaid(WaitFor[Order, Paid]):
    def receive(self, ctx: Order, event: Paid) -> None: ...
def lost_guard(ctx: Order, event: Lost) -> bool:
    return True

class Good(Saga[Order]):
    middleware = [log]
    steps = [Log(), Charge(), OnPaid(), Sleep(1), Sleep(lambda ctx: ctx.days)]
class Bad(Saga[Order]):
    steps = [Repay()]  # wrong
Good.start(Order(days=1))
Good.start(Refund())  # wrong
days: int = Good.start(Order(days=1)).context.days
Good.run(Order(days=1)).context.weeks  # wrong

class Inner(SubSaga[Order, Order]):
    saga = Good
class Mismatched(SubSaga[Order, Refund]):
    saga = Good  # wrong
    def context_for(self, ctx: Order) -> Order:  # wrong
        return ctx
class Many(ForEach[Order, Order]):
    saga = Good
    def contexts_for(self, ctx: Order) -> list[Refund]:  # wrong
        return []
    def collect(self, ctx: Order, children: list[Order]) -> None: ...
class Tree(Saga[Order]):
    steps = [
        Parallel(Inner(), [Charge(), Log()], Many()),
        If(lambda ctx: ctx.days > 1, then=[Charge()], otherwise=[Log()]),
        Parallel(Charge(), [Repay()]),  # wrong
        If(lambda ctx: True, then=[Repay()]),  # wrong
    ]

def next_date(ctx: Order) -> datetime:
    return ctx.saga.started_at
def days_left(ctx: Order) -> int:
    return ctx.days

class Machine(StateMachine[Order]):
    transitions = [
        Transition(P.A, on=Paid, to=P.A, step=OnPaid()),
        Transition(P.A, on=Lost, to=P.A, step=Log(), guard=lost_guard),
        Transition(P.A, after=1, to=P.A, step=Charge()),
        Transition(P.A, on=Lost, to=P.A, step=OnPaid()),  # wrong
        Transition(P.A, on=Paid, to=P.A, guard=lost_guard),  # wrong
        Transition(P.A, on=Paid, to=P.A, step=Repay()),  # wrong
        Transition(P.A, after=1, to=P.A, step=OnPaid()),  # wrong
        Transition(P.A, at=next_date, to=P.A, step=Charge(), commit=True, on_failure=P.A),
        Transition(P.A, at=lambda ctx: ctx.saga.started_at, to=P.A),
        Transition(P.A, at=days_left, to=P.A),  # wrong
        Transition(P.A, at=next_date, after=1, to=P.A),  # wrong
        Transition(P.A, on=Paid, to=P.A, commit="yes"),  # wrong
        Transition(P.A, on=Paid, to=P.A, step=Charge(), on_failure="A"),  # wrong
    ]

class Final(Charge):
    compensate = None
class Undone(Charge):
    def compensate(self, ctx: Order) -> None: ...
class UndoneWrongly(Charge):
    def compensate(self, ctx: Refund) -> None: ...  # wrong
class Asked(Charge):
    always_undo = "yes"  # wrong
    async def verify_execute(self, ctx: Order) -> bool | None: ...
    def verify_compensate(self, ctx: Order) -> list[str]:  # wrong
        return []
operations.wait(Good.start(Order(days=1)), until=lambda saga: saga.was_created)
operations.wait("id", until=True)  # wrong
"""


@pytest.mark.slow
def test_mypy_catches_the_wrong_context_or_event():
    options = ["--strict", "--config-file=", "--follow-imports=silent", "--cache-dir=.mypy_cache/sample"]
    mypy = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "-c", SAMPLE], cwd=ROOT, capture_output=True, text=True
    )
    reported = {int(line) for line in re.findall(r"^<string>:(\d+): error", mypy.stdout, re.MULTILINE)}
    marked = {number for number, line in enumerate(SAMPLE.split("\n"), 1) if line.endswith("# wrong")}
    assert reported == marked, mypy.stdout + mypy.stderr
