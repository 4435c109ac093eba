"""Finds the bulk actions that no worker seems to be working on."""

from datetime import datetime
from uuid import UUID

from sagas._conf import config
from sagas.db.database import short_transaction
from sagas.models.bulk import BulkAction


def take_due(now: datetime) -> list[tuple[UUID, str]]:
    """Returns the id and the queue of each due action, and postpones it by the length of a lease.

    The action then becomes due again, unless a worker finishes one of its batches meanwhile.
    """
    if not (due := BulkAction.objects.filter(due_at__lte=now)).exists():
        return []
    with short_transaction(savepoint=True):
        found = list(due.select_for_update(skip_locked=True).values_list("pk", "queue"))
        BulkAction.objects.filter(pk__in=[pk for pk, _ in found]).update(due_at=now + config().LEASE)
    return found
