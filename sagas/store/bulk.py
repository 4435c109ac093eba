"""The bulk actions that no worker seems to have in hand."""

from datetime import datetime
from uuid import UUID

from sagas._conf import config
from sagas.db.database import short_transaction
from sagas.models.bulk import BulkAction


def take_due(now: datetime) -> list[tuple[UUID, str]]:
    """Their ids and queues. They are due again after a lease, unless a batch is done meanwhile."""
    if not (due := BulkAction.objects.filter(due_at__lte=now)).exists():
        return []
    with short_transaction(savepoint=True):
        found = list(due.select_for_update(skip_locked=True).values_list("pk", "queue"))
        BulkAction.objects.filter(pk__in=[pk for pk, _ in found]).update(due_at=now + config().LEASE)
    return found
