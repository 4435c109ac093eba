"""What a site's producer does: start sagas, await them and check them."""

import logging
import random
import statistics
import time
from pathlib import Path

from django.core.management import call_command
from django.core.management.color import no_style
from django.db import connection, transaction

import sagas
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from tests.benchmarks.workload import Atomic, Nothing, expected, given
from tests.lab.models import Write
from tests.support.database import sql


def prepare():
    assert Path(sagas.__file__).resolve().is_relative_to(Path.cwd()), f"{sagas.__file__} is another tree's."
    logging.getLogger("sagas").setLevel(logging.ERROR)
    call_command("migrate", verbosity=0)


def wipe():
    tables = [model._meta.db_table for model in (HistoryEntry, SagaEvent, SagaInstance, Write)]
    connection.ops.execute_sql_flush(connection.ops.sql_flush(no_style(), tables, allow_cascade=True))


def await_true(condition, pause=0.02, timeout=300):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "The work was not done in time."
        time.sleep(pause)


def await_entry(pk):
    """The history's ids count the steps done, in whatever order the sagas are taken."""
    await_true(lambda: (sql("SELECT max(id) FROM sagas_historyentry")[0][0] or 0) >= pk, pause=0.05)


def await_all(ids):
    """The last one first, since asking after one row disturbs the worker least."""
    unfinished = SagaInstance.objects.active().filter(pk__gte=min(ids))
    last = SagaInstance._meta.pk.get_db_prep_value(ids[-1], connection)
    await_true(lambda: sql("SELECT 1 FROM sagas_sagainstance WHERE id = %s AND due_at IS NULL", last))
    await_true(lambda: not unfinished.exists())


def check(saga, ids):
    span, result = (min(ids), max(ids)), expected(saga).model_dump()
    rows = SagaInstance.objects.filter(pk__range=span).only("state", "saga_type", "context_json")
    right = sum(
        row.state == "completed" and row.context.model_dump(exclude={"row"}) == result for row in rows.iterator()
    )
    assert right == len(ids), f"Only {right} of {len(ids)} sagas ended as they should."
    steps = len(ids) * len(saga.steps)
    assert HistoryEntry.objects.filter(saga__id__range=span, outcome="succeeded").count() == steps
    assert saga is not Atomic or Write.objects.count() == steps


def stored():
    return SagaInstance.objects.count()


def start(saga, count):
    return [saga.start(given(saga)).pk for _ in range(count)]


def start_together(saga, count):
    return [row.pk for row in saga.start_many([given(saga)] * count)]


def make_backlog(saga, count):
    """The ids, and the monotonic time of the commit at which they all fall due."""
    with transaction.atomic():
        return start_together(saga, count), time.monotonic()


def start_and_drain(saga, count):
    """The ids, and the seconds from the first start to the last end."""
    began = time.perf_counter()
    await_all(ids := start(saga, count))
    return ids, time.perf_counter() - began


def drain_backlog(saga, count):
    """The ids, and the seconds from when all fall due to the last end."""
    ids, began = make_backlog(saga, count)
    await_all(ids)
    return ids, time.monotonic() - began


def latency(count):
    """The median milliseconds from start to completed, by the sagas' own stamps. Each finds the worker idle."""
    ids = []
    for _ in range(count):
        ids += start(Nothing, 1)
        time.sleep(random.uniform(0.06, 0.08))
    await_all(ids)
    check(Nothing, ids)
    spans = SagaInstance.objects.filter(pk__in=ids).values_list("created_at", "completed_at")
    return statistics.median((end - began).total_seconds() * 1000 for began, end in spans)
