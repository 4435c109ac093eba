"""Reads and writes event rows. An event leaves the state `pending` only once, because the update is conditional."""

from collections.abc import Collection, Sequence
from datetime import datetime
from uuid import UUID

from django.db import IntegrityError
from django.db.models import Q, QuerySet

from sagas.db.database import atomic
from sagas.definition.blueprint import Blueprint
from sagas.engine.progress import Progress
from sagas.models import SagaEvent, SagaInstance
from sagas.models.checkpoint import HandledEvent
from sagas.models.routing import write_alias
from sagas.store.rechecks import new_request

PENDING = SagaEvent.State.PENDING


def insert(row: SagaEvent) -> SagaEvent:
    """Stores a new event. Returns `row` itself, or the earlier event with the same `event_id`."""
    if row.event_id is None:
        row.save(force_insert=True, using=write_alias())
        return row
    earlier = SagaEvent.objects.filter(key=row.key, saga_type=row.saga_type, event_id=row.event_id)
    try:
        with atomic():
            row.save(force_insert=True, using=earlier.db)
    except IntegrityError:
        # On MySQL at REPEATABLE READ, only a locking read is sure to see the earlier event.
        with atomic():
            return earlier.first() or earlier.select_for_update().get()
    return row


def pending_for(saga: SagaInstance) -> QuerySet[SagaEvent]:
    return SagaEvent.objects.filter(key=saga.key, saga_type=saga.saga_type, state=PENDING)


def wait_id(saga: SagaInstance, p: Progress) -> str:
    """Identifies the wait that this saga or branch is in. This is a stored format."""
    return f"{saga.pk}/{p.wait.since.isoformat() if p.wait.since else ''}"


def ids_to_judge(saga: SagaInstance, p: Progress, blueprint: Blueprint) -> list[int]:
    """Returns the ids of the pending events that the current wait has to look at.

    An event that an operator sent to this wait comes first, and the others follow as they arrived.
    """
    rows, own_wait = pending_for(saga), wait_id(saga, p)
    if p.step:
        awaited = [event.event_name for event in blueprint.awaited(p.step, p.phase)]
        rows = rows.filter(Q(wait_id=None) | Q(wait_id=own_wait), name__in=awaited)
    elif (graph := blueprint.graph) is not None:
        not_yet = [event.event_name for event in graph.deferred if not graph.on_event(p.phase, event.event_name)]
        rows = rows.exclude(name__in=not_yet)
    # Python sorts these, because with ORDER BY id the database may scan every pending event in search of this key.
    found = sorted((wait != own_wait, pk) for pk, wait in rows.order_by().values_list("pk", "wait_id"))
    declined = set(p.wait.declined)
    return [pk for _, pk in found if pk not in declined]


def read_pending(ids: Sequence[int]) -> list[SagaEvent]:
    """Returns those of the events that are still pending, in the order given."""
    rows = SagaEvent.objects.order_by().in_bulk(ids)
    return [rows[pk] for pk in ids if pk in rows and rows[pk].state == PENDING]


def mark_handled(event: HandledEvent, saga_id: UUID | None, now: datetime) -> bool:
    return bool(_close(SagaEvent.objects.filter(pk=event.id), event.state, event.reason, saga_id, now))


def mark_dropped(event_id: int) -> bool:
    """Marks a consumed event as dead if it must be handled, because its step will never get it. Says whether it did."""
    rows = SagaEvent.objects.filter(pk=event_id, must_be_handled=True, state=SagaEvent.State.CONSUMED)
    return bool(rows.update(state=SagaEvent.State.DEAD, reason="The saga turned back before its step had received it."))


def mark_pending_dead(saga: SagaInstance, reason: str, now: datetime, *, sent_before: datetime | None = None) -> None:
    rows = pending_for(saga) if sent_before is None else pending_for(saga).filter(created_at__lt=sent_before)
    if rows.filter(must_be_handled=True).exists():
        new_request(saga, now).save(using=write_alias())  # The recheck raises the saga's attention.
    _close(rows, SagaEvent.State.DEAD, reason, saga.pk, now)


def _close(rows: QuerySet[SagaEvent], state: str, reason: str, saga_id: UUID | None, now: datetime) -> int:
    return rows.filter(state=PENDING).update(state=state, reason=reason, saga_id=saga_id, handled_at=now, due_at=None)


def lock_next_due(queue: str, now: datetime) -> SagaEvent | None:
    due = SagaEvent.objects.filter(queue=queue, due_at__lte=now).defer("payload_json").order_by("due_at")
    return due.select_for_update(skip_locked=True).first()


def postpone(event: SagaEvent, until: datetime, saga_id: UUID | None) -> None:
    SagaEvent.objects.filter(pk=event.pk, state=PENDING).update(due_at=until, saga_id=saga_id)


def lock_pending(ids: Collection[int]) -> set[int]:
    """Locks the events that nobody else has locked, and returns the ids of those that are still pending."""
    rows = SagaEvent.objects.filter(pk__in=ids).select_for_update(skip_locked=True)
    # The query filters by primary key alone and selects an unindexed column, so that InnoDB locks only these rows.
    return {pk for pk, state, _ in rows.values_list("pk", "state", "handled_at") if state == PENDING}


def make_pending_due(sagas: Collection[SagaInstance], now: datetime) -> set[tuple[str, str]]:
    """Makes the events that ended sagas left pending due for matching. Returns the types and keys that have any.

    A locked event is skipped. A worker is matching it already, and will find its saga locked or ended.
    """
    ended = {(saga.saga_type, saga.key) for saga in sagas}
    rows = SagaEvent.objects.filter(key__in={key for _, key in ended}).order_by()
    left = {
        pk: (saga_type, key)
        for pk, saga_type, key, state in rows.values_list("pk", "saga_type", "key", "state")
        if state == PENDING and (saga_type, key) in ended
    }
    if left:
        SagaEvent.objects.filter(pk__in=lock_pending(left)).update(due_at=now)
    return set(left.values())
