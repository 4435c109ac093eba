"""Importing this takes the fencing out, to show that the judge can fail."""

from sagas.models import SagaInstance
from sagas.store import sagas as store


def write_many(writes, *, wait=False, real=store.write_many):
    versions = dict(SagaInstance.objects.filter(pk__in=[row.pk for row, _ in writes]).values_list("pk", "version"))
    for row, change in writes:
        row.version = versions[row.pk]
        change.columns["version"] = row.version + 1
    return real(writes, wait=wait)


def renew(leases, until):
    SagaInstance.objects.filter(pk__in=[pk for pk, _ in leases]).exclude(token=None).update(due_at=until)
    return set(leases)


store.write_many, store.renew = write_many, renew
