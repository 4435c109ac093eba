"""Any batch of writes has the result that the same writes would have, one at a time, in some order.

The writes are those that real sagas make. They compete for events, keys, locks and gates. On PostgreSQL this tests
the tuned SQL, and on the other databases the portable SQL.
"""

import copy
from contextlib import contextmanager
from datetime import timedelta
from itertools import permutations
from random import Random

import pytest
import time_machine
from django.db import transaction

from sagas import Gate, Parallel, Result, Retry, Step, WaitFor, _clock
from sagas.definition import registry
from sagas.limits import maintenance
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.checkpoint import Claim
from sagas.models.limits import Barrier, Lane, Lock
from sagas.runtime.enqueue import starting
from sagas.runtime.executor.claims import Claimer
from sagas.runtime.executor.events import match_next
from sagas.runtime.executor.executor import SagaExecutor
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.runtime.executor.writers import DirectWriter
from sagas.runtime.trees import commits
from sagas.store import sagas as store
from tests.lab.sagas import Go
from tests.lab.script import Script
from tests.support.sagas import declare

pytestmark = pytest.mark.django_db


class Intercepted(Exception):
    pass


class Interceptor(DirectWriter):
    """Stops a saga at its next write, as the batch writer does until the batch is full."""

    def write(self, row, before, checkpoint):
        if not commits.concerns_others(before, checkpoint):
            raise Intercepted(store.write_many, (row, checkpoint))
        if commits.is_plain_end(before, checkpoint):
            raise Intercepted(commits.end_together, (row, checkpoint))
        return super().write(row, before, checkpoint)


class Waits(WaitFor[Script, Go]):
    pass


class Calls(Step[Script]):
    def __init__(self, name, random, gate=None):
        super().__init__(name=name)
        self.gate, self._random, self.retry = gate, random, Retry(attempts=3, delay=1, jitter=False)

    def execute(self, ctx):
        if self.gate and self._random.random() < 0.4:
            raise ConnectionError
        return Result.failure("No.") if self._random.random() < 0.1 else None


def start_rivals(kind, random):
    if kind == "event":
        declared = declare(Parallel(*(Waits(name=name) for name in "ABC")))
        for _ in range(random.choice([1, 3, 4])):
            declared.send("0", Go())
        declared.start({}, key="0")
        return
    if kind == "lock":
        names = {str(key): random.sample("xyz", random.randint(1, 2)) for key in range(5)}
        declared = declare(Calls("A", random), locks=lambda self, ctx: names[ctx.saga.key])
    else:
        options = {
            "concurrency": random.choice([1, 2, None]),
            "rate": random.choice(["1/s", None]),
            "per": random.choice([None, lambda ctx: int(ctx.saga.key) % 2]),
            "trip_after": random.choice([1, 2, None]),
        }
        declared = declare(Calls("A", random, Gate("gate", probe_every=1, **options)), Calls("B", random))
    for key in range(5):
        declared.start({}, key=key)


def next_writes(random):
    """For each way of writing, what some of the sagas that workers hold are about to write."""
    while match_next("default"):
        pass
    list(maintenance.check_due_barriers(store.write_many))
    Claimer("default", "test").claim(most=10, held=[row.pk for row in SagaInstance.objects.exclude(token=None)])
    held, batches = list(SagaInstance.objects.exclude(token=None).order_by("key", "position")), {}
    for row in random.sample(held, min(len(held), 3)):
        try:
            SagaExecutor(Claim(row, row.created_at), ExecutionPolicy(writer=Interceptor())).run()
        except Intercepted as intercepted:
            batches.setdefault(intercepted.args[0], []).append(intercepted.args[1])
    for batch in batches.values():
        if len(batch) < 3 and random.random() < 0.3:
            batch.append(batch[0])  # Two writes compete for one saga.
    return batches


def unwritten(write):
    """A write is changed as it passes a gate or a lock, so each try needs its own."""
    row, checkpoint = write[0], copy.copy(write[1])
    checkpoint.columns, checkpoint.admission = dict(checkpoint.columns), copy.copy(checkpoint.admission)
    return row, checkpoint


@contextmanager
def rolled_back():
    with transaction.atomic():
        yield
        transaction.set_rollback(True)


def result(write, batches):
    """As the batch writer does, it offers a write again that came before its turn for a lock."""
    written, early = [], []
    for batch in batches:
        writes = list(map(unwritten, batch))
        for original, (row, checkpoint), is_written in zip(batch, writes, write(writes), strict=True):
            written += [row.pk] * is_written
            early += [original] * bool(checkpoint.admission and checkpoint.admission.is_early)
    if early and written:
        later, state = result(write, [early] if len(batches) == 1 else [[each] for each in early])
        return sorted(written + later), state
    columns = "pk", "state", "progress_json", "context_json", "barrier", "lane", "place", "token"
    tables = [
        SagaInstance.objects.values_list(*columns),
        HistoryEntry.objects.values_list("saga", "step", "outcome"),
        SagaEvent.objects.values_list("pk", "state", "saga"),
        Lock.objects.values_list("name", "saga_id", "held"),
        Barrier.objects.filter(name="g:gate").values_list("closed_at", "outages"),
        Lane.objects.exclude(next_at=None, outages=0).values_list("name", "next_at", "outages", "tripped_at"),
    ]
    return sorted(written), [sorted(map(repr, rows)) for rows in tables]


def has_serial_order(write, batch):
    with rolled_back():
        together = result(write, [batch])
    for order in permutations(batch):
        with rolled_back():
            if result(write, [[each] for each in order]) == together:
                return True
    return False


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 25))])
@pytest.mark.parametrize("kind", ["event", "lock", "gate"])
def test_a_batch_of_checkpoints_has_a_serial_order(kind, seed, configure):
    configure(LEASE=1000)
    random, largest = Random(f"{kind} {seed}"), 0
    with time_machine.travel(_clock.now(), tick=False) as clock:
        start_rivals(kind, random)
        for _ in range(12):
            clock.shift(timedelta(seconds=random.choice([0.001, 0.6, 2])))
            for write, batch in next_writes(random).items():
                assert has_serial_order(write, batch), [(row.key, checkpoint.columns) for row, checkpoint in batch]
                largest = max(largest, len(batch))
                write(list(map(unwritten, batch)))
    assert largest == 3


@pytest.mark.parametrize("seed", range(5))
def test_a_batch_of_starts_gives_each_key_the_holder_that_starts_in_turn_would(seed):
    random, blueprint = Random(seed), registry.lookup(declare().name)
    declare().start({}, key="a")
    rows = [starting.new_row(blueprint, "{}", random.choice(["a", "A", "b", "b ", "c"])) for _ in range(8)]
    with rolled_back():
        in_turn = [starting.store_new(blueprint, [row])[0].pk for row in rows]
    assert [holder.pk for holder in starting.store_all(blueprint, rows)] == in_turn
