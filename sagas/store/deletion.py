"""Removes what a deleted saga leaves in the tables that have no foreign key to it."""

from typing import Any
from uuid import UUID

from django.db.models import Exists, OuterRef, QuerySet

from sagas import _clock
from sagas.definition.states import ENDED
from sagas.limits import barriers
from sagas.models import SagaEvent, SagaInstance
from sagas.models.limits import Barrier, Lane, Lock

#: The columns that `note_deletion` reads. A caller that loads them saves a query for each saga.
COLUMNS = ("saga_type", "key", "state", "due_at", "barrier")
_BATCH = 500


def note_deletion(*, sender: type, instance: SagaInstance, origin: Any, **kwargs: Any) -> None:
    """Receives `pre_delete`, whichever call or cascade has caused it.

    Django sends a signal for each saga. The sagas are collected on the deletion's origin, so that cleaning up after a
    whole tree takes only a few queries.
    """
    if deferred := instance.get_deferred_fields().intersection(COLUMNS):
        try:
            instance.refresh_from_db(fields=list(deferred))
        except SagaInstance.DoesNotExist:  # The saga has been deleted already, with its root for example.
            return
    # A saga that has ended and owes nothing has freed its locks, and no event is meant for it any more.
    if instance.state not in ENDED or instance.due_at is not None or instance.barrier is not None:
        _noted(instance, origin).setdefault(sender, []).append((instance.pk, instance.saga_type, instance.key))


def clean_up(*, sender: type, instance: SagaInstance, origin: Any, **kwargs: Any) -> None:
    """Receives `post_delete`, inside the transaction. All the sagas are gone when Django sends the first signal."""
    deleted = _noted(instance, origin).pop(sender, [])
    for first in range(0, len(deleted), _BATCH):
        batch = deleted[first : first + _BATCH]
        free_locks(abandoned_locks().filter(saga_id__in=[pk for pk, _, _ in batch]))
        for saga_type in {saga_type for _, saga_type, _ in batch}:
            _delete_unmatched_events(saga_type, [key for _, its_type, key in batch if its_type == saga_type])


def _noted(instance: SagaInstance, origin: Any) -> dict[type, list[tuple[UUID, str, str]]]:
    attributes = vars(instance if origin is None else origin)
    noted: dict[type, list[tuple[UUID, str, str]]] = attributes.setdefault("_deleted_sagas", {})
    return noted


def _delete_unmatched_events(saga_type: str, keys: list[str]) -> None:
    """Deletes the events that no worker has matched yet, so that they do not reach the next saga with the same key."""
    events = SagaEvent.objects.filter(key__in=keys, saga_type=saga_type, state=SagaEvent.State.PENDING)
    # A restart may have taken a key over already.
    holders = SagaInstance.objects.filter(key=OuterRef("key"), saga_type=saga_type, holds_key=True)
    events.exclude(Exists(holders)).delete()


def abandoned_locks() -> QuerySet[Lock]:
    """Returns the lock rows of sagas that do not exist."""
    return Lock.objects.exclude(Exists(SagaInstance.objects.filter(pk=OuterRef("saga_id"))))


def free_locks(locks: QuerySet[Lock]) -> None:
    """Deletes these rows inside the caller's transaction. The sweep then makes the next saga in each line due."""
    if not (names := set(locks.values_list("name", flat=True))):
        return
    now, stripes = _clock.now(), set(map(barriers.stripe_of, names))
    # With the barriers locked, no saga can join a line behind a holder that is about to go.
    barriers.lock(stripes, wait=True)
    locks.delete()
    barriers.save_lanes([Lane(barrier=barriers.stripe_of(name), name=name, due_at=now) for name in names])
    Barrier.objects.filter(name__in=stripes).update(due_at=now)
