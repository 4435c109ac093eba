"""Importing this takes the fencing out, to show that the judge can fail."""

from sagas.models import SagaInstance
from sagas.store import sagas as store


def write(row, change, real=store.write):
    row.version = SagaInstance.objects.values_list("version", flat=True).get(pk=row.pk)
    change.columns["version"] = row.version + 1
    return real(row, change)


store.write = write
store.renew = lambda saga_id, token, until: (
    SagaInstance.objects.filter(pk=saga_id).exclude(token=None).update(due_at=until) >= 0
)
