"""`drain`, which runs due sagas in the test's own process."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any, TypeAlias
from uuid import UUID

from django.db import connections
from django.db.models import Min

from sagas import _clock
from sagas._durations import Duration, to_timedelta
from sagas.alerts._sending import send_on_this_thread
from sagas.errors import InvalidArgument
from sagas.limits import maintenance, pauses
from sagas.models import SagaEvent, SagaInstance
from sagas.models.bulk import BulkAction
from sagas.models.recheck import Recheck
from sagas.operations import _bulk
from sagas.runtime.attempts.isolation import isolated
from sagas.runtime.enqueue import wakeups
from sagas.runtime.enqueue.notify import send_notices
from sagas.runtime.executor.claims import Claimer
from sagas.runtime.executor.events import match_next
from sagas.runtime.executor.executor import SagaExecutor
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.runtime.executor.rechecks import conclude_audits
from sagas.runtime.logs import logger
from sagas.store import sagas as store
from sagas.testing._time import Jump, move_on

#: The root of a tree whose sagas are run first, and the `order_by` field that gives their order.
PreferredTree: TypeAlias = tuple[UUID, str]
_WITH_DUE_TIMES: list[Any] = [SagaInstance, SagaEvent, Recheck]


def drain(advance: Duration | None = None) -> None:
    """Run all due work in this process, through the real engine and the real serialization.

    `advance` moves saga time on by that much, stopping at each backoff, sleep, deadline and recheck on the way.
    Saga time stays moved until the test ends. It is not what `timezone.now()` returns.
    The alerts that are owed at the end go to the functions in `ALERTS`.
    """
    drain_with(timedelta() if advance is None else to_timedelta(advance, "advance", InvalidArgument))
    send_on_this_thread()


def drain_with(left: timedelta, preferred: PreferredTree | None = None) -> None:
    with wakeups.muted():
        while True:
            _run_due(preferred)
            due = _first_due()
            step = left if due is None else min(left, max(due - _clock.now(), timedelta()))
            move_on(step)
            left -= step
            if not left:
                _run_due(preferred)
                conclude_audits()
                return


def _run_due(preferred: PreferredTree | None) -> None:
    policy, busy = ExecutionPolicy(), True
    pauses.paused_types.forget()
    while busy:
        busy = False
        for queue in _due_queues():
            with _as_if_committed(policy):
                while match_next(queue):
                    busy = True
                next_one = Claimer(queue, policy.worker_id.worker).claim
                lease = store.new_lease(policy.worker_id.worker, now := _clock.now())
                favoured = preferred and store.claim_in_tree(preferred[0], queue, now, lease, preferred[1])
                for claim in favoured or policy.call(next_one):
                    busy = True
                    SagaExecutor(claim, policy).run()
        if not busy:
            busy = _check_barriers() or _do_bulk_actions(policy)


def _check_barriers() -> bool:
    """Checks gates, pauses and locks as the sweep does, but at once. Returns True if a saga may have become due."""
    results = list(maintenance.check_due_barriers(store.write_many, thoroughly=True))
    for notices, _ in results:
        send_notices(notices)
    return any(has_more or notices.wake for notices, has_more in results)


def _do_bulk_actions(policy: ExecutionPolicy) -> bool:
    running = BulkAction.objects.filter(due_at__isnull=False)
    with _as_if_committed(policy):
        ids = list(running.values_list("pk", flat=True))
        for pk in ids:
            while _bulk.advance(pk):
                pass
    return running.count() < len(ids)


def _due_queues() -> list[str]:
    now = _clock.now()
    tables = [model.objects.filter(due_at__lte=now) for model in _WITH_DUE_TIMES]
    return sorted({queue for due in tables for queue in due.order_by().values_list("queue", flat=True).distinct()})


def _first_due() -> datetime | None:
    times = [model.objects.aggregate(first=Min("due_at"))["first"] for model in _WITH_DUE_TIMES]
    return min(filter(None, times), default=None)


@contextmanager
def _as_if_committed(policy: ExecutionPolicy) -> Iterator[None]:
    """A test's transaction never commits, so run the `on_commit` callbacks that a worker would have."""
    marks = [(db, len(db.run_on_commit)) for db in connections.all(initialized_only=True) if db.in_atomic_block]
    try:
        yield
    finally:
        for db, position in marks:
            while position < len(db.run_on_commit):
                if isinstance(db.run_on_commit[position][1], Jump):
                    position += 1
                    continue
                try:
                    isolated(policy.variables, db.run_on_commit.pop(position)[1])
                except Exception:
                    logger.exception("An on_commit callback raised.")
