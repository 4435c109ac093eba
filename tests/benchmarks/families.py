"""The sagas that have children, and what a producer does with them."""

import time

from sagas import ForEach, Parallel, Saga, SagaContext
from sagas.models import SagaInstance
from tests.benchmarks import producer
from tests.benchmarks.workload import Count, Fields

WAIT, AT_ONCE = 0.2, 100


class Wait(Count):
    def execute(self, ctx):
        time.sleep(WAIT)
        super().execute(ctx)


class Three(Saga[Fields]):
    name = "bench.three"
    steps = [Parallel(Wait(0), Wait(1), Wait(2), name="All")]


class Child(Saga[Fields]):
    name = "bench.child"
    steps = [Count(0)]


class Tally(SagaContext):
    children: int
    counted: int = 0


class Each(ForEach[Tally, Fields]):
    saga = Child
    concurrency = AT_ONCE

    def contexts_for(self, ctx):
        return (Fields() for _ in range(ctx.children))

    def collect(self, ctx, children):
        ctx.counted = sum(child.a for child in children)


class Wide(Saga[Tally]):
    name = "bench.wide"
    steps = [Each()]


def _milliseconds(saga, given, wanted):
    """From start to completed, by the root's own stamps."""
    root = SagaInstance.objects.filter(pk=saga.start(given).pk)
    producer.await_true(lambda: not root.active().exists(), pause=0.1)
    row = root.get()
    assert (row.state, row.context) == ("completed", wanted), f"{row} is {row.state}. {row.last_error}"
    return (row.completed_at - row.created_at).total_seconds() * 1000


def three_at_once():
    return _milliseconds(Three, {}, Fields(a=1, b=1, c=1))


def time_for_each(children):
    producer.wipe()
    return _milliseconds(Wide, {"children": children}, Tally(children=children, counted=children)) / children
