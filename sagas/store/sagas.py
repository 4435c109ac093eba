"""Reading and writing saga rows.

Every write but a lease's renewal raises `version`, and applies only to the version that its author read.
A claim is such a write, so a worker that has lost its lease can change nothing: its write fails, it reads
the row again, and it finds a token that is not its own.
"""

import secrets
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any
from uuid import UUID

from django.db.backends.base.base import BaseDatabaseWrapper
from django.utils.dateparse import parse_datetime

from sagas._conf import config
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.store import events, portable, postgresql
from sagas.store.change import Change, Entry
from sagas.store.database import atomic, connection


def _tuned(db: BaseDatabaseWrapper) -> bool:
    return db.vendor == "postgresql"


def insert(row: SagaInstance) -> SagaInstance:
    """Store a new saga. Returns `row` itself, or the saga that already holds its key."""
    db = connection()
    while not (postgresql.insert if _tuned(db) else portable.insert)(db, row):
        # None only if the holder has been purged or restarted in between.
        if (held_by := holder(row.saga_type, row.key) or _holder_beyond_snapshot(db, row)) is not None:
            return row if held_by.pk == row.pk else held_by
    return row


def holder(saga_type: str, key: str) -> SagaInstance | None:
    found = SagaInstance.objects.filter(key=key, saga_type=saga_type, holds_key=True)[:1]
    return next(iter(found), None)


def _holder_beyond_snapshot(db: BaseDatabaseWrapper, row: SagaInstance) -> SagaInstance | None:
    """At REPEATABLE READ, MySQL shows a row that was committed during the transaction only to a locking read."""
    holders = SagaInstance.objects.filter(key=row.key, saga_type=row.saga_type, holds_key=True)
    return holders.select_for_update().first() if db.in_atomic_block else None


def read(saga_id: UUID, *, lock: bool = False, skip_locked: bool = False) -> SagaInstance | None:
    rows = SagaInstance.objects.filter(pk=saga_id).defer("input_json")
    if lock:
        rows = rows.select_for_update(skip_locked=skip_locked)
    return next(iter(rows), None)


def new_lease(worker: str, now: datetime) -> dict[str, Any]:
    """The columns of a lease."""
    return {"token": secrets.randbits(63), "worker": worker, "due_at": now + config().LEASE}


def claim(
    queue: str, since: datetime | None, now: datetime, lease: dict[str, Any]
) -> tuple[SagaInstance, datetime] | None:
    db = connection()
    return (postgresql.claim if _tuned(db) else portable.claim)(db, queue, since, now, lease)


def find_claim(queue: str, lease: dict[str, Any]) -> SagaInstance | None:
    """The saga that a claim took, if the connection broke before its answer."""
    return SagaInstance.objects.filter(queue=queue, **lease).first()


def renew(saga_id: UUID, token: int, until: datetime) -> bool:
    return bool(SagaInstance.objects.filter(pk=saga_id, token=token).update(due_at=until))


def write(row: SagaInstance, change: Change) -> bool:
    """False, with nothing written, if the row has moved or the change's event is no longer pending."""
    db = connection()
    write_row = postgresql.write if _tuned(db) else portable.write
    if change.event is None:
        return write_row(db, row, change.columns, change.entries)
    with atomic():
        # The saga first and then the event, in the order in which operations lock them.
        written = write_row(db, row, change.columns, change.entries)
        if written and events.mark_handled(change.event, row.pk, change.move.now):
            return True
        db.set_rollback(True)
    return False


def record(row: SagaInstance, entry: Entry) -> None:
    """Add to the history of a saga that the caller has just made, or has locked."""
    HistoryEntry.objects.create(saga_id=row.pk, **entry)


def is_recorded(saga_id: UUID, entry: Entry) -> bool:
    """Whether a worker's entry is in the history: the proof that a commit with no answer went through."""
    same = {name: entry[name] for name in ("worker", "started_at", "step")}
    return HistoryEntry.objects.filter(saga_id=saga_id, **same).exists()


def next_due(queues: Sequence[str]) -> dict[str, tuple[datetime | None, datetime | None]]:
    """For each queue, when its first saga and its first event are due. Two index probes a queue."""
    tables = SagaInstance._meta.db_table, SagaEvent._meta.db_table
    probes = [
        f"(SELECT due_at FROM {table} WHERE queue = %s AND due_at IS NOT NULL ORDER BY due_at LIMIT 1)"
        for _ in queues
        for table in tables
    ]
    if not probes:
        return {}
    db = connection()
    with db.cursor() as cursor:
        cursor.execute(f"SELECT {', '.join(probes)}", [queue for queue in queues for _ in tables])
        times = [_aware(value, db) for value in cursor.fetchone()]
    return {queue: (times[2 * index], times[2 * index + 1]) for index, queue in enumerate(queues)}


def _aware(value: datetime | str | None, db: BaseDatabaseWrapper) -> datetime | None:
    moment = parse_datetime(value) if isinstance(value, str) else value
    return moment.replace(tzinfo=db.timezone or UTC) if moment and moment.tzinfo is None else moment


def unassign(*, instance: Any, **kwargs: Any) -> None:
    """Receives the deletion of a user."""
    SagaInstance.objects.filter(assignee_id=instance.pk).update(assignee=None)
