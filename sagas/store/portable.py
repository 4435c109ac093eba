"""The hot statements through the ORM, for every database. `postgresql` has the same functions, tuned."""

from contextlib import nullcontext
from datetime import datetime
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper

from sagas.definition.states import SagaState
from sagas.models import HistoryEntry, SagaInstance
from sagas.store.change import Entry
from sagas.store.database import atomic


def insert(db: BaseDatabaseWrapper, row: SagaInstance) -> bool:
    """Store a new saga unless its key is held, with no error to spoil the caller's transaction.

    True if it was certainly stored.
    """
    SagaInstance.objects.bulk_create([row], ignore_conflicts=True)
    return row.key == str(row.id)


def claim(
    db: BaseDatabaseWrapper, queue: str, since: datetime | None, now: datetime, lease: dict[str, Any]
) -> tuple[SagaInstance, datetime] | None:
    """Lease the saga that has been due longest, and return it with the time at which it fell due."""
    due = SagaInstance.objects.filter(queue=queue, due_at__lte=now).defer("input_json").order_by("due_at")
    if since is not None:
        due = due.filter(due_at__gte=since)
    locks = db.features.has_select_for_update_skip_locked
    while True:
        with atomic(savepoint=False) if locks else nullcontext():
            row = (due.select_for_update(skip_locked=True) if locks else due).first()
            if row is None:
                return None
            fell_due = row.due_at or now
            columns = {
                **lease,
                "version": row.version + 1,
                "state": SagaState.RUNNING.value if row.state == SagaState.PENDING else row.state,
                "started_at": row.started_at or now,
                "lost_worker": row.lost_worker if row.token is None else row.worker,
            }
            # `due_at` as well as `version`, since a renewal changes only the former.
            won = SagaInstance.objects.filter(pk=row.pk, version=row.version, due_at__lte=now).update(**columns)
        if won:
            for name, value in columns.items():
                setattr(row, name, value)
            return row, fell_due


def write(db: BaseDatabaseWrapper, row: SagaInstance, columns: dict[str, Any], entries: list[Entry]) -> bool:
    """Update the row and add to its history, unless someone else has written it since it was read."""
    unchanged = SagaInstance.objects.filter(pk=row.pk, version=row.version)
    if not entries:
        return bool(unchanged.update(**columns))
    with atomic(savepoint=False):
        if not unchanged.update(**columns):
            return False
        HistoryEntry.objects.bulk_create([HistoryEntry(saga_id=row.pk, **entry) for entry in entries])
    return True
