"""Deleting what is over, in short transactions."""

from collections.abc import Iterator
from datetime import datetime
from uuid import UUID

from django.db.models import Exists, OuterRef, Q, QuerySet

from sagas.definition.states import ENDED
from sagas.models import SagaEvent, SagaInstance
from sagas.models.bulk import BulkAction
from sagas.models.holds import Barrier, BarrierEntry, Lane
from sagas.store.database import atomic

BATCH = 500


def purgeable_sagas(before: datetime) -> QuerySet[SagaInstance]:
    """The roots of whole trees that are over."""
    # A hook that is still owed keeps `due_at` or `barrier` set, and one that was given up on keeps `failure`.
    is_over = Q(state__in=ENDED, due_at=None, failure=None, barrier=None)
    unfinished = SagaInstance.objects.filter(root=OuterRef("pk")).exclude(is_over)
    return SagaInstance.objects.filter(is_over, completed_at__lt=before, parent=None).exclude(Exists(unfinished))


def purgeable_events(before: datetime) -> QuerySet[SagaEvent]:
    """The dead events. The others go with their saga."""
    return SagaEvent.objects.filter(state=SagaEvent.State.DEAD, handled_at__lt=before)


def purge_sagas(before: datetime) -> Iterator[int]:
    """Yields the size of each batch once it is deleted."""
    remaining = purgeable_sagas(before).order_by("completed_at")
    while batch := list(remaining.values_list("pk", "completed_at")[:BATCH]):
        with atomic():
            # Checked again under the lock, since a late finisher can reopen a saga.
            locked = SagaInstance.objects.filter(pk__in=[pk for pk, _ in batch]).order_by("pk").select_for_update()
            chosen = purgeable_sagas(before).filter(pk__in=list(locked.values_list("pk", flat=True)))
            ids = list(chosen.values_list("pk", flat=True))
            below = SagaInstance.objects.filter(root__in=ids).values_list("pk", flat=True)
            while descendants := list(below[:BATCH]):
                _delete(descendants)
            _delete(ids)
        yield len(ids)
        remaining = purgeable_sagas(before).filter(completed_at__gte=batch[-1][1]).order_by("completed_at")


def _delete(ids: list[UUID]) -> None:
    # An event that has not been judged yet, or is dead for less long, still has to be seen.
    kept = SagaEvent.objects.filter(saga__in=ids, state__in=[SagaEvent.State.PENDING, SagaEvent.State.DEAD])
    kept.update(saga=None)
    SagaInstance.objects.filter(pk__in=ids).only("pk").delete()


def purge_events(before: datetime) -> Iterator[int]:
    while ids := list(purgeable_events(before).values_list("pk", flat=True)[:BATCH]):
        yield SagaEvent.objects.filter(pk__in=ids).delete()[0]


def purge_records(before: datetime) -> None:
    """Those of bulk actions and of barriers, but for a standing pause's; and lanes with nothing left to remember."""
    BulkAction.objects.filter(created_at__lt=before, due_at=None).delete()
    paused = Barrier.objects.filter(paused_at__isnull=False).values("name")
    idle = Lane.objects.filter(Q(next_at=None) | Q(next_at__lt=before), due_at=None)
    for rows in BarrierEntry.objects.filter(at__lt=before).exclude(barrier__in=paused), idle:
        while ids := list(rows.values_list("pk", flat=True)[:BATCH]):
            rows.filter(pk__in=ids).delete()
