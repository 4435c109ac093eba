"""Applies one repair to a batch of sagas, skipping those that have changed since an operator confirmed it."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias
from uuid import UUID

from django.apps import apps

from sagas._text import storable
from sagas.db import database
from sagas.definition.states import ACTIVE, Direction
from sagas.engine.repairs import only_doubt_prevents_cancel
from sagas.errors import SagaError
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.progress import progress_of
from sagas.operations._erasing import erase
from sagas.operations._escalation import escalate
from sagas.operations._rechecks import dismiss
from sagas.operations._repairs import cancel, resolve, restart, retry
from sagas.store import sagas as store
from sagas.store.rechecks import CHANGES_NOTHING

#: A saga's id, version and state when the operator confirmed the repair.
Seen: TypeAlias = tuple[UUID | str, int, str]

OPERATIONS: dict[str, Callable[..., Any]] = {
    function.__name__: function for function in (retry, escalate, cancel, restart, resolve, dismiss, erase)
}


def apply(name: str, batch: Sequence[Seen], watermark: int, arguments: dict[str, Any]) -> list[SagaInstance]:
    """Returns the sagas that were repaired, or the new ones that a restart has made.

    A saga with a history entry after `watermark` counts as changed.
    """
    seen, applied, results = {str(pk): (version, state) for pk, version, state in batch}, [], []
    with database.atomic():
        # The rows are locked together and in order, so that two bulk actions cannot deadlock.
        rows = list(store.locking(SagaInstance.objects.filter(pk__in=list(seen)).order_by("pk")))
        since = HistoryEntry.objects.filter(saga__in=list(seen), pk__gt=watermark).exclude(CHANGES_NOTHING)
        moved = set(since.exclude(kind="attempt", direction=Direction.HOOK).order_by().values_list("saga", flat=True))
        for row in rows:
            version, state = seen[str(row.pk)]
            cancels_active = name == "cancel" and state in ACTIVE and row.state in ACTIVE
            needs_review = name == "cancel" and only_doubt_prevents_cancel(progress_of(row))
            if cancels_active or not (row.pk in moved or needs_review):
                expected = row.version if cancels_active else version
                try:
                    results.append(OPERATIONS[name](row, expected_version=expected, **arguments))
                except SagaError:
                    continue
                applied.append(row_to_log(name, row, results[-1]))
        log_in_admin(arguments["actor"], applied, name, arguments["note"])
    return results


def row_to_log(operation: str, before: SagaInstance, result: SagaInstance) -> SagaInstance:
    """The admin's log quotes a saga's key, and the row from before an erasure may have a key that is now forgotten."""
    return result if operation == "erase" else before


def log_in_admin(user: Any, rows: Sequence[SagaInstance], operation: str, note: str) -> None:
    if rows and not isinstance(user, str) and apps.is_installed("django.contrib.admin"):
        from django.contrib.admin.models import CHANGE, LogEntry

        # Like the history, the message is not translated. The note is free text, so it must not come first.
        message = storable(f"{operation.replace('_', ' ').capitalize()}. {note}".strip())
        LogEntry.objects.log_actions(user.pk, rows, CHANGE, message)
