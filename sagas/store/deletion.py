"""Removing what a deleted saga leaves in the tables that have no foreign key to it."""

from typing import Any

from django.db.models import Exists, QuerySet

from sagas import _clock
from sagas.definition.states import ENDED
from sagas.models import SagaEvent, SagaInstance
from sagas.models.holds import Barrier, Lane, Lock
from sagas.store import barriers

#: What `clean_up_after` reads of a saga. The row is gone by then, so a deferred column cannot be loaded.
COLUMNS = ("saga_type", "key", "holds_key", "state", "due_at", "barrier")


def clean_up_after(*, instance: SagaInstance, using: str, **kwargs: Any) -> None:
    """Receives the deletion of a saga, inside its transaction, whichever call or cascade has caused it."""
    is_loaded = instance.get_deferred_fields().isdisjoint(COLUMNS)
    if is_loaded and instance.state in ENDED and instance.due_at is None and instance.barrier is None:
        return  # It has freed its locks, and no event is meant for it any more.
    free_locks(Lock.objects.using(using).filter(saga_id=instance.pk))
    if is_loaded and instance.holds_key:
        # No worker has matched these to the saga yet. They must not reach the next saga that takes its key.
        address = {"key": instance.key, "saga_type": instance.saga_type}
        events = SagaEvent.objects.using(using).filter(**address, state=SagaEvent.State.PENDING)
        # The instance may be out of date, and a restart may have taken its key over already.
        events.exclude(Exists(SagaInstance.objects.filter(**address, holds_key=True))).delete()


def free_locks(locks: QuerySet[Lock]) -> None:
    """Deletes these rows inside the caller's transaction, and has the sweep call whoever is next in each line."""
    if not (names := set(locks.values_list("name", flat=True))):
        return
    now, stripes = _clock.now(), set(map(barriers.stripe_of, names))
    # With the barriers locked, no saga can join a line behind a holder that is about to go.
    barriers.lock(stripes, wait=True)
    locks.delete()
    barriers.save_lanes([Lane(barrier=barriers.stripe_of(name), name=name, due_at=now) for name in names])
    Barrier.objects.filter(name__in=stripes).update(due_at=now)
