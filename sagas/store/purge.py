"""Deletes old sagas that are over, and other old records, in short transactions.

A tree is named by its root's id. Small trees are deleted together, each whole. A large tree is deleted in parts, and
its root is deleted first. Every commit that could reopen a tree locks its root, so a tree that has lost a part can
never run again. If the purge is interrupted, the next one finds the remaining sagas by their missing root.

If a foreign key in the project's own models protects a row, the whole tree of that row is kept.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple
from uuid import UUID

from django.db import IntegrityError
from django.db.models import PROTECT, Count, Exists, ForeignKey, OuterRef, Q, QuerySet
from django.db.models.deletion import Collector

from sagas.db.database import atomic
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.bulk import BulkAction, BulkMember, Submission
from sagas.models.instance import IS_OVER
from sagas.models.limits import Barrier, BarrierEntry, Lane, Lock
from sagas.models.recheck import Recheck
from sagas.store import deletion

#: One transaction deletes at most this many sagas, and this many of their history entries and events.
BATCH, RECORDS = 500, 10_000

#: These events are not deleted with their saga. A pending event has yet to be matched, and a dead event is kept for its
#: own period so that an operator can see it.
_OUTLIVES_SAGA = Q(state__in=[SagaEvent.State.PENDING, SagaEvent.State.DEAD])


class Purged(NamedTuple):
    """How many trees or events one batch has deleted, and how many it has kept because they are protected."""

    deleted: int = 0
    kept: int = 0


def purgeable_sagas(before: datetime) -> QuerySet[SagaInstance]:
    """Returns the roots that ended before the given time, whose whole trees are over, and that are owed no recheck."""
    unfinished = SagaInstance.objects.filter(root=OuterRef("pk")).exclude(IS_OVER & Q(mismatch=None))
    owed = Recheck.objects.filter(saga=OuterRef("pk"), due_at__isnull=False)
    roots = SagaInstance.objects.filter(IS_OVER, completed_at__lt=before, parent=None, mismatch=None)
    return roots.exclude(Exists(unfinished)).exclude(Exists(owed))


def purgeable_events(before: datetime) -> QuerySet[SagaEvent]:
    """Returns the old dead events. Consumed and ignored events are deleted with their saga."""
    return SagaEvent.objects.filter(state=SagaEvent.State.DEAD, handled_at__lt=before, must_be_handled=None)


def purge_sagas(before: datetime, *, dry_run: bool = False) -> Iterator[Purged]:
    """Deletes the trees that ended before the given time, and yields the counts after each transaction."""
    delete_whole = _check_trees if dry_run else partial(_delete_trees, before)
    for trees in _pages_of_trees(before):
        protected = _directly_protected(trees)
        yield Purged(kept=len(protected))
        batches, large = _split_by_size([tree for tree in trees if tree not in protected])
        for batch in batches:
            yield from _skipping_protected(delete_whole, batch)
        for tree in large:
            try:
                _check_trees([tree])
                yield from [Purged(deleted=1)] if dry_run else _delete_in_parts(before, tree)
            except IntegrityError:
                yield Purged(kept=1)


def _pages_of_trees(before: datetime) -> Iterator[list[UUID]]:
    """Yields first the trees whose root is gone already, and then the others, beginning with the oldest."""
    children = SagaInstance.objects.filter(root__isnull=False, created_at__lt=before)
    orphans = children.exclude(Exists(SagaInstance.objects.filter(pk=OuterRef("root"))))
    yield from _parts(list(orphans.values_list("root", flat=True).distinct()))
    remaining = roots = purgeable_sagas(before).order_by("completed_at", "pk")
    while page := list(remaining.values_list("pk", "completed_at")[:BATCH]):
        yield [pk for pk, _ in page]
        last, ended_at = page[-1]
        remaining = roots.filter(completed_at__gte=ended_at).exclude(completed_at=ended_at, pk__lte=last)


def _parts(ids: list[UUID]) -> Iterator[list[UUID]]:
    return (ids[first : first + BATCH] for first in range(0, len(ids), BATCH))


def _members(trees: Sequence[UUID]) -> list[UUID]:
    return [*trees, *SagaInstance.objects.filter(root__in=trees).values_list("pk", flat=True)]


def _records(**of_saga: Any) -> list[QuerySet[Any]]:
    """Returns the history entries and the events that are deleted with these sagas."""
    events = SagaEvent.objects.filter(**of_saga).exclude(_OUTLIVES_SAGA)
    return [HistoryEntry.objects.filter(**of_saga).order_by(), events.order_by()]


def _rows_of(trees: Sequence[UUID]) -> list[tuple[QuerySet[Any], str]]:
    """Returns indexed querysets for all the rows of these trees, each with the lookup that gives a row's tree."""
    return [
        (SagaInstance.objects.filter(pk__in=trees), "pk"),
        (SagaInstance.objects.filter(root__in=trees), "root"),
        *((rows, "saga") for rows in _records(saga__in=trees)),
        *((rows, "saga__root") for rows in _records(saga__root__in=trees)),
    ]


def _directly_protected(trees: Sequence[UUID]) -> set[UUID]:
    """Finds in a few queries the trees that a `PROTECT` foreign key points at, which is the common case.

    Other protected trees are found by trying to delete them, which takes several queries for each.
    """
    protected: set[UUID] = set()
    for rows, tree in _rows_of(trees):
        for relation in rows.model._meta.get_fields(include_hidden=True):
            key = relation.remote_field
            if isinstance(key, ForeignKey) and key.remote_field.on_delete is PROTECT:
                referrers = key.model._base_manager.filter(**{key.attname: OuterRef(key.target_field.attname)})
                protected.update(rows.filter(Exists(referrers)).values_list(tree, flat=True).distinct())
    return protected


def _split_by_size(trees: Sequence[UUID]) -> tuple[list[list[UUID]], list[UUID]]:
    """Returns batches of trees that fit in one transaction, and the trees that are too large for one."""
    sagas: Counter[UUID] = Counter()
    records: Counter[UUID] = Counter()
    for rows, lookup in _rows_of(trees):
        (sagas if rows.model is SagaInstance else records).update(dict(rows.values_list(lookup).annotate(Count("pk"))))
    large = [tree for tree in trees if sagas[tree] > BATCH or records[tree] > RECORDS]
    return _fill_batches([tree for tree in trees if tree not in large], sagas, records), large


def _fill_batches(ids: Sequence[UUID], sagas: Counter[UUID], records: Counter[UUID]) -> list[list[UUID]]:
    batches: list[list[UUID]] = []
    saga_count = record_count = 0
    for pk in ids:
        saga_count, record_count = saga_count + sagas[pk], record_count + records[pk]
        if not batches or saga_count > BATCH or record_count > RECORDS:
            batches.append([])
            saga_count, record_count = sagas[pk], records[pk]
        batches[-1].append(pk)
    return batches


def _skipping_protected(delete: Callable[[Sequence[Any]], int], ids: Sequence[Any]) -> Iterator[Purged]:
    """Deletes a batch. A batch that is refused is halved again and again, until only the protected items are left."""
    try:
        purged = Purged(deleted=delete(ids))
    except IntegrityError:  # Django raises a subclass for PROTECT and for RESTRICT.
        purged = Purged(kept=len(ids))
    if purged.kept > 1:
        yield from _skipping_protected(delete, ids[: len(ids) // 2])
        yield from _skipping_protected(delete, ids[len(ids) // 2 :])
    else:
        yield purged


class _Collector(Collector):
    """Leaves out a saga's children, which the caller names itself, and the events that outlive their saga."""

    def related_objects(self, related_model: Any, related_fields: Any, objs: Any) -> Any:
        rows = super().related_objects(related_model, related_fields, objs)
        if SagaInstance._meta.get_field("parent") in related_fields:
            return rows.none()
        return rows.exclude(_OUTLIVES_SAGA) if related_model is SagaEvent else rows


def _collect(rows: QuerySet[Any]) -> Collector:
    """Deletes nothing yet, but raises as a deletion would if any of the rows is protected."""
    collector = _Collector(using=rows.db, origin=rows)
    collector.collect(rows)
    return collector


def _sagas(ids: Sequence[UUID]) -> QuerySet[SagaInstance]:
    return SagaInstance.objects.filter(pk__in=ids).only(*deletion.COLUMNS)


def _check_trees(trees: Sequence[UUID]) -> int:
    for ids in _parts(_members(trees)):
        _collect(_sagas(ids))
    return len(trees)


def _lock_if_purgeable(before: datetime, trees: Sequence[UUID]) -> list[UUID]:
    """Locks the roots and returns the trees that can still be purged, because a late result can reopen a saga."""
    roots = set(
        SagaInstance.objects.filter(pk__in=trees).order_by("pk").select_for_update().values_list("pk", flat=True)
    )
    reopened = roots.difference(purgeable_sagas(before).filter(pk__in=roots).values_list("pk", flat=True))
    return [tree for tree in trees if tree not in reopened]


def _delete_trees(before: datetime, trees: Sequence[UUID]) -> int:
    with atomic():
        trees = _lock_if_purgeable(before, trees)
        _delete_sagas(_members(trees))
    return len(trees)


def _delete_sagas(ids: Sequence[UUID]) -> None:
    SagaEvent.objects.filter(_OUTLIVES_SAGA, saga__in=ids).update(saga=None)
    _collect(_sagas(ids)).delete()


def _delete_in_parts(before: datetime, tree: UUID) -> Iterator[Purged]:
    for ids in [[tree], *_parts(_members([tree])[1:])]:
        is_deleted = False
        while not is_deleted:
            with atomic():
                if not _lock_if_purgeable(before, [tree]):
                    return
                if is_deleted := not _delete_excess_records(ids):
                    _delete_sagas(ids)
            yield Purged()
    yield Purged(deleted=1)


def _delete_excess_records(ids: Sequence[UUID]) -> bool:
    """If these sagas have more records than one transaction may delete, deletes some of them and returns True."""
    found = [(rows, list(rows.values_list("pk", flat=True)[: RECORDS + 1])) for rows in _records(saga__in=ids)]
    if sum(len(pks) for _, pks in found) <= RECORDS:
        return False
    rows, pks = max(found, key=lambda each: len(each[1]))
    for part in _parts(pks[:RECORDS]):
        rows.model.objects.filter(pk__in=part).delete()
    return True


def purge_events(before: datetime, *, dry_run: bool = False) -> Iterator[Purged]:
    def delete(ids: Sequence[int]) -> int:
        collector = _collect(SagaEvent.objects.filter(pk__in=ids))
        if not dry_run:
            with atomic():
                collector.delete()
        return len(ids)

    remaining = dead = purgeable_events(before).order_by("pk").values_list("pk", flat=True)
    while ids := list(remaining[:BATCH]):
        yield from _skipping_protected(delete, ids)
        remaining = dead.filter(pk__gt=ids[-1])


def purge_records(before: datetime) -> None:
    """Deletes old records of bulk actions and of barriers, idle lanes, and the locks of sagas that do not exist.

    The records of a barrier that is still paused are kept, and so is a lane that has tripped.
    """
    owed = Recheck.objects.filter(audit=OuterRef("pk"), due_at__isnull=False)
    BulkAction.objects.filter(created_at__lt=before, due_at=None).exclude(Exists(owed)).delete()
    Submission.objects.filter(created_at__lt=before).delete()
    # Earlier releases purge a bulk action without its members.
    BulkMember.objects.exclude(Exists(BulkAction.objects.filter(pk=OuterRef("action")))).delete()
    paused = Barrier.objects.filter(paused_at__isnull=False).values("name")
    idle = Lane.objects.filter(Q(next_at=None) | Q(next_at__lt=before), due_at=None, tripped_at=None)
    for rows in BarrierEntry.objects.filter(at__lt=before).exclude(barrier__in=paused), idle:
        while ids := list(rows.values_list("pk", flat=True)[:BATCH]):
            rows.filter(pk__in=ids).delete()
    # A database may hold locks whose sagas were deleted without the clean-up in `deletion`.
    while ids := list(deletion.abandoned_locks().values_list("pk", flat=True)[:BATCH]):
        with atomic():
            deletion.free_locks(Lock.objects.filter(pk__in=ids))
