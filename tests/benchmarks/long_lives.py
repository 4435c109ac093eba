"""Sagas that stay for long: an account that a failed transfer holds, and a machine with many visits."""

import enum
import random
import statistics
import time

from sagas import Event, Result, Saga, SagaContext, StateMachine, Step, Transition, operations
from sagas.models import HistoryEntry, SagaInstance
from tests.benchmarks import producer
from tests.benchmarks.figures import report, verdict
from tests.benchmarks.sites import worker
from tests.benchmarks.workload import Count, Fields

ACCOUNTS, HELD = 50, 0


class Accounts(SagaContext):
    accounts: list[int]
    is_wrong: bool = False


class Move(Step[Accounts]):
    def execute(self, ctx):
        return Result.needs_operator("Wrong.", fields=["is_wrong"]) if ctx.is_wrong else None


class Transfer(Saga[Accounts]):
    name = "bench.transfer"
    steps = [Move()]

    def locks(self, ctx):
        return ctx.accounts


class Tick(Event):
    event_name = "bench.Tick"


class Phase(enum.Enum):
    ON, OFF = 1, 2


def _looping(*, commit):
    return [
        Transition(Phase.ON, on=Tick, step=Count(0), to=Phase.ON, commit=commit),
        Transition(Phase.ON, after=10**8, to=Phase.OFF),
    ]


class Committing(StateMachine[Fields]):
    name, phases, initial, final = "bench.committing", Phase, Phase.ON, Phase.OFF
    transitions = _looping(commit=True)


class Growing(Committing):
    name, transitions = "bench.growing", _looping(commit=False)


def _site(bench, **settings):
    [site] = bench.sites(worker(64), declared_in=__name__, **settings)
    return site


def transfers_around_a_held_account(count):
    """Returns how many did not need the account, how many of those finished, and whether the line kept its order."""
    dice, holder = random.Random(1), Transfer.start({"accounts": [HELD], "is_wrong": True})
    assert operations.wait(holder, timeout=30).state == "failed"
    pairs = [dice.sample(range(ACCOUNTS), 2) for _ in range(count)] + [[HELD, 1], [HELD, 2]]
    ids = [Transfer.start({"accounts": pair}).pk for pair in pairs]
    waiting = [pk for pk, pair in zip(ids, pairs, strict=True) if HELD in pair]
    completed = SagaInstance.objects.filter(pk__in=ids, state="completed")
    until = time.monotonic() + 20
    producer.await_true(lambda: completed.count() == len(ids) - len(waiting) or time.monotonic() > until, pause=0.2)
    finished = completed.count()
    operations.retry(holder, context={"is_wrong": False})
    producer.await_true(lambda: completed.count() == len(ids), pause=0.2)
    assert not HistoryEntry.objects.filter(outcome="lost").exists()
    first = completed.filter(pk__in=waiting).earliest("completed_at")
    return len(ids) - len(waiting), finished, first.pk == waiting[0]


def held_account(bench):
    for is_ordered in True, False:
        site = _site(bench, ORDERED_LOCKS=is_ordered)
        others, finished, was_first = site.call(transfers_around_a_held_account, bench.size(300))
        print(f"  ORDERED_LOCKS={is_ordered}: {finished} of the {others} transfers that do not need it finished")
    verdict("transfers that finish around a held account, as a share", finished / others, least=1)
    verdict("the first transfer that needs it is first once it is freed", was_first, least=1)


def _advance(machine, key, count):
    """Returns the milliseconds for each event. A long backlog would make each look for the next event slower."""
    began, done = time.perf_counter(), machine.find(key).context.a
    for first in range(0, count, 50):
        for _ in range(batch := min(50, count - first)):
            machine.send(key, Tick())
        producer.await_true(lambda wanted=done + first + batch: machine.find(key).context.a == wanted, pause=0.01)
    return (time.perf_counter() - began) * 1000 / count


def early_and_late_events(machine, visits, rounds):
    """New machines take turns with one old machine, so that a drift of the computer's speed affects both alike."""
    machine.start({}, key="old")
    _advance(machine, "old", visits)
    early, late = [], []
    for number in range(rounds):
        machine.start({}, key=number)
        _advance(machine, number, 75)
        early.append(_advance(machine, number, 50))
        late.append(_advance(machine, "old", 50))
    return early, late


def many_visits(bench):
    site, visits = _site(bench), bench.size(10_000)
    for label, machine in ("with commits", Committing), ("without commits", Growing):
        early, late = site.call(early_and_late_events, machine, visits, 3 * bench.rounds)
        report(f"{label}, around the 100th event", early, "ms")
        report(f"{label}, after {visits:,} events", late, "ms")
        verdict(
            f"a late event against an early one, {label}", statistics.median(late) / statistics.median(early), most=1.2
        )
