"""The sagas of a chaos run. Whether a call fails follows from the seed and the saga's own past."""

import asyncio
import enum
import faulthandler
import os
import random
import signal
import time
from contextlib import suppress

from sagas import Event, Result, Retry, Saga, SagaContext, SagaState, Sleep, StateMachine, Step, Transition, WaitFor
from tests.chaos import counters, ledger, offers
from tests.chaos.models import Write
from tests.support import clocks

#: These providers refuse a call that arrives after its undo. The others rely on the late finisher's report.
VOIDING = {"Charge", "Notify"}
ATOMIC = {"Book", "Approval", "Scan", "Third", "Count", "Measure", "Amend"}
#: These plain steps use the ORM, and so wait for one of their process's few connections.
QUERYING = {"Open", "Hold", "Confirm", "Ship"}
#: These calls are often refused, so that undos fail for good and sagas fail after an irreversible step.
OFTEN_REFUSED = {("Hold", "undo"), ("Confirm", "do")}
#: Seconds. Each is beyond the timer of a parcel.
CLOCK_ERRORS = {"clock ahead": 7200, "clock behind": -7200}
#: A deadly step relents after this many deaths, so that the run ends even if it is never given up.
MOST_DEATHS = 8

# A worker that does not resume after an outage is asked where it is.
faulthandler.register(signal.SIGUSR2)


class Job(SagaContext):
    polls: int = 0


class Approved(Event):
    pass


class Scanned(Event):
    pass


class Arrived(Event):
    pass


def facts_of(info):
    # A descendant's effect is named as in "2/payment/Charge".
    effect = f"{info.key}/{info.step}".partition("/")[2]
    return {"step": effect, "idempotency_key": info.idempotency_key, "execute_key": info.execute_key}


def attempt_of(info, kind):
    """Names an attempt as the history does."""
    return [info.key, info.step, "execute" if kind == "do" else "compensate", info.attempt]


def apply_effect(info, kind, facts):
    if info.step in ATOMIC:
        Write.objects.create(key=str(info.id), action=f"{kind} {facts['step']} {info.execute_key[:8]}")
    else:
        ledger.record(info, kind, **facts)


def is_from_a_provider(error):
    return error.startswith(("Refused ", "ConnectionError: Lost "))


class Call:
    def __init__(self, ctx, kind):
        self.info, self.kind = ctx.saga, kind
        info = self.info
        # Without the repairs, a restarted saga or a replaced child would fail just as the one before it did.
        repairs = counters.read(f"repairs of {info.key.partition('/')[0]}")
        past = f"{info.key} {info.step} {info.state} {info.attempt} {info.last_error} {repairs}"
        self.roll = random.Random(f"{os.environ['CHAOS_SEED']} {past}").random()
        self.facts = facts_of(info)
        # An answer that comes after the timeout. Only providers that void are ever so slow.
        self.is_slow = self.roll > 0.998 and info.step in VOIDING
        ledger.record(info, f"try {kind}", attempt=attempt_of(info, kind), **self.facts)

    def arrive(self):
        info, roll = self.info, self.roll
        if info.step in QUERYING:
            Write.objects.filter(key=str(info.id)).exists()
        if offers.take(f"freeze {os.getpid()}"):
            signal.raise_signal(signal.SIGSTOP)
        if roll < 0.04 or (roll > 0.7 and (info.step, self.kind) in OFTEN_REFUSED):
            return Result.failure(f"Refused {roll}")
        if roll < 0.08:
            raise ConnectionError(f"Lost before the effect {roll}")
        apply_effect(info, self.kind, self.facts)
        if roll < 0.12:
            raise ConnectionError(f"Lost after the effect {roll}")
        return None

    def answer(self, refusal):
        """Records a success if the judge needs it for the order of undos or of children."""
        if refusal is None and (self.kind == "undo" or "/" in self.info.key):
            ledger.record(self.info, f"{self.kind} succeeded", **self.facts)
        return refusal


def call(ctx, kind):
    request = Call(ctx, kind)
    time.sleep(0.004)
    refusal = request.arrive()
    if request.is_slow:
        time.sleep(0.5)
    return request.answer(refusal)


async def acall(ctx, kind):
    request = Call(ctx, kind)
    await asyncio.sleep(0.004)
    refusal = request.arrive()
    if request.is_slow:
        await asyncio.sleep(60)
    return request.answer(refusal)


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


class Notify(Step[Job]):
    timeout = 0.3

    async def execute(self, ctx):
        return await acall(ctx, "do")

    async def compensate(self, ctx):
        return await acall(ctx, "undo")


class Export(Remote):
    def execute(self, ctx):
        ctx.polls += 1
        # The provider has the work from the first call on, so a poll that is cut short is owed its undo.
        refusal = call(ctx, "do")
        return Result.pending(delay=0.05) if refusal is None and ctx.polls < 3 else refusal


class Hang(Step[Job]):
    timeout = 0.3

    def execute(self, ctx):
        key = ctx.saga.key
        if not offers.take(f"hang {key}"):
            return ledger.append(key, "retried")
        offers.make(f"hung {os.getpid()}")
        while True:
            with suppress(BaseException):
                while True:
                    ledger.append(key, "hanging")
                    time.sleep(0.02)


class Die(Step[Job]):
    def execute(self, ctx):
        if any(offers.take(f"death {ctx.saga.key} {number}") for number in range(MOST_DEATHS)):
            time.sleep(0.02)  # For neighbours to begin.
            ledger.append(ctx.saga.key, "dying")
            os.kill(os.getpid(), signal.SIGKILL)


class Expire(Step[Job]):
    def execute(self, ctx):
        ledger.append(ctx.saga.key, "expired")


class Approval(Undoable, WaitFor[Job, Approved]):
    atomic = True
    wait_timeout = 0.5

    def receive(self, ctx, event):
        Write.objects.create(key=str(ctx.saga.id), action="received")
        return call(ctx, "do")

    def expire(self, ctx):
        Write.objects.create(key=str(ctx.saga.id), action="expired")
        return call(ctx, "do")


class Policies:
    retry = compensation_retry = Retry(attempts=3, delay=0.05)

    def on_completed(self, ctx):
        ledger.record(ctx.saga, "completed")

    def on_compensated(self, ctx):
        ledger.record(ctx.saga, "compensated")


class Order(Policies, Saga[Job]):
    name = "chaos.order"
    steps = [Remote(name="Reserve"), Local(name="Book"), Charge(), Approval(), Sleep(0.05), Remote(name="Ship")]


class Errand(Policies, Saga[Job]):
    name = "chaos.errand"
    steps = [Remote(name="Reserve"), Notify()]


class Report(Policies, Saga[Job]):
    name = "chaos.report"
    steps = [Export(), Notify()]


class Hanging(Policies, Saga[Job]):
    name = "chaos.hanging"
    steps = [Hang()]


class Deadly(Policies, Saga[Job]):
    name = "chaos.deadly"
    steps = [Die()]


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
        Transition(Phase.MOVING, after=3600, to=SagaState.COMPENSATING, step=Expire()),
    ]


for offer, seconds in CLOCK_ERRORS.items():
    if offers.take(offer):
        clocks.put_out(seconds)
        break
