"""Storing requests for rechecks, and telling whether anything but rechecks has happened to a saga."""

from collections.abc import Sequence
from datetime import datetime
from uuid import UUID

from django.db.models import Q

from sagas.definition import registry
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.checkpoint import Write
from sagas.models.progress import progress_of
from sagas.models.recheck import Recheck

#: These history entries change nothing that an operator's decision could depend on.
CHANGES_NOTHING = Q(kind=HistoryEntry.Kind.QUESTION, changes_json="") | Q(outcome=HistoryEntry.Outcome.RECHECK)


def new_request(saga: SagaInstance, due_at: datetime, *, undos_of: UUID | None = None) -> Recheck:
    blueprint = registry.blueprints.get(saga.saga_type)
    queue = saga.queue if blueprint is None else blueprint.queue
    return Recheck(saga_id=saga.root_id or saga.pk, undos_of=undos_of, queue=queue, due_at=due_at)


def schedule(writes: Sequence[Write]) -> None:
    """Stores the rechecks that these checkpoints ask for, inside their transaction."""
    Recheck.objects.bulk_create(
        new_request(row, moment, undos_of=row.pk if moment > checkpoint.update.now else None)
        for row, checkpoint in writes
        for moment in checkpoint.rechecks
    )


def is_unchanged_since(row: SagaInstance, version: int) -> bool:
    """Says whether the saga is as it was at that version, but for rechecks that have changed nothing."""
    if version == row.version:
        return True
    quiet_since = progress_of(row).recheck.quiet_since
    if quiet_since is None or not quiet_since[0] <= version < row.version:
        return False
    return not HistoryEntry.objects.filter(saga=row, pk__gt=quiet_since[1]).exclude(CHANGES_NOTHING).exists()
