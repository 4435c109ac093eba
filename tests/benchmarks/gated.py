"""The sagas that have gates and locks, and what a producer does with them."""

import time
from bisect import bisect_left
from collections import Counter
from urllib.request import ProxyHandler, build_opener

from django.db.models import Q

from sagas import Gate, Retry, Saga, SagaContext, Step, operations
from sagas.models import SagaInstance
from tests.benchmarks import probes, producer, stored
from tests.benchmarks.workload import Count, Fields, steps
from tests.lab import journal
from tests.support.database import sql

PROVIDER = Gate("provider", concurrency=20, trip_after=5, probe_every=5)
ROOMY = Gate("roomy", concurrency=10_000, rate="10000/s", trip_after=5)
PAUSED = Gate("paused")
#: A saga with no key is a tenant of its own.
TENANTS = Gate("tenants", rate="1/h", per=lambda ctx: "big" if ctx.saga.key.startswith("held") else ctx.saga.key)

_direct = build_opener(ProxyHandler({}))


class Call(SagaContext):
    url: str = ""
    at: float = 0


class Charge(Step[Call]):
    gate = PROVIDER
    retry = Retry(attempts=3)

    def execute(self, ctx):
        _direct.open(ctx.url, timeout=10).close()


class Stamp(Step[Call]):
    gate = Gate("paced", rate="100/s")

    def execute(self, ctx):
        ctx.at = time.time()


class Charges(Saga[Call]):
    name = "bench.charges"
    steps = [Charge()]


class Paced(Saga[Call]):
    name = "bench.paced"
    steps = [Stamp()]


def _gated(gate, count):
    """Five steps, of which the first `count` have the gate."""
    plan = steps(Count)
    for step in plan[:count]:
        step.gate = gate
    return plan


class OneGated(Saga[Fields]):
    name = "bench.one_gated"
    steps = _gated(ROOMY, 1)


class AllGated(Saga[Fields]):
    name = "bench.all_gated"
    steps = _gated(ROOMY, 5)


class Paused(Saga[Fields]):
    name = "bench.paused"
    steps = _gated(PAUSED, 1)


class Tenanted(Saga[Fields]):
    name = "bench.tenanted"
    steps = _gated(TENANTS, 1)


class Locking(Saga[Fields]):
    name = "bench.locking"
    steps = steps(Count)

    def locks(self, ctx):
        return [f"source:{ctx.saga.key}", f"target:{ctx.saga.key}"]


class Queueing(Saga[probes.Probe]):
    name = "bench.queueing"
    steps = [probes.AwaitPing()]

    def locks(self, ctx):
        return ["one"]


class Reserve(Step[probes.Probe]):
    def execute(self, ctx):
        pass

    def compensate(self, ctx):
        journal.note(ctx.saga.key, "mark", time=time.time())


class Undoes(Saga[probes.Probe]):
    name = "bench.undoes"
    steps = [Reserve(), probes.AwaitPing()]


def arrive(url, count, seconds):
    """Evenly, in batches."""
    began, batch = time.monotonic(), max(count // 200, 1)
    for done in range(0, count, batch):
        Charges.start_many([{"url": url}] * min(batch, count - done))
        time.sleep(max(began + seconds * (done + batch) / count - time.monotonic(), 0))


def endings():
    producer.await_true(lambda: not SagaInstance.objects.active().exists(), pause=0.5)
    return Counter(SagaInstance.objects.values_list("state", flat=True))


def pace(count):
    """The attempts begun a second, and the most in any one second."""
    producer.wipe()
    Paced.start_many([{}] * count)
    assert endings() == {"completed": count}
    times = sorted(row.context.at for row in SagaInstance.objects.all())
    busiest = max(bisect_left(times, moment + 1) - index for index, moment in enumerate(times))
    return (count - 1) / (times[-1] - times[0]), busiest


def hold(saga, count):
    """A worker holds one back, and SQL copies it."""
    if saga is Paused:
        operations.pause(PAUSED)
    for key in "held-first", "held":
        saga.start({}, key=key)
        row = SagaInstance.objects.filter(Q(due_at=None) | Q(place=0), key=key, token=None)
        producer.await_true(row.exists, timeout=10)
    # Only the first in a rate's line is told when its turn is.
    behind = {"queued_at": "queued_at + n * interval '1 microsecond'", "due_at": "NULL"}
    stored.multiply(row.get(place=0), count - 1, "held", **behind)
    sql("""
        INSERT INTO sagas_lock (name, saga_id, turn, since)
        SELECT name, copy.id, turn + 1, since FROM sagas_lock, sagas_sagainstance copy
        WHERE held IS NULL AND copy.place = 0 AND copy.key <> 'held'
    """)
    sql("VACUUM ANALYZE")
    sql("CHECKPOINT")


def still_held():
    return SagaInstance.objects.filter(place=0).count()


def undo_lateness():
    row = SagaInstance.objects.filter(pk=Undoes.start({}).pk)
    producer.await_true(row.filter(state="waiting").exists)
    began = time.time()
    saga = operations.wait(operations.cancel(row.get()), timeout=120)
    return journal.calls(saga.key)[0]["time"] - began


def due():
    return SagaInstance.objects.filter(state="pending").count()
