"""Reads, locks and writes the rows of a tree of sagas.

A transaction that writes more than one row of a tree locks the root first. A worker never waits for a lock. It gets
`RowUnavailable`, rolls back and tries again.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from datetime import datetime
from uuid import UUID

from django.db.models import Count, Q, QuerySet

from sagas._text import storable
from sagas.db import database
from sagas.definition.states import ACTIVE, ENDED, SagaState
from sagas.engine.progress import Progress
from sagas.engine.trees import ChildCounts
from sagas.models import SagaInstance
from sagas.models.checkpoint import Write
from sagas.models.progress import progress_of
from sagas.store import encryption, events
from sagas.store import sagas as store

_BATCH = 500
#: At most this many rows are processed between two statements, because the server ends a transaction that stays idle.
PART = 100
_UNFINISHED = sorted({*ACTIVE, SagaState.FAILED})
#: Matches a child that a worker holds, and that has been told to turn back.
_TOLD = Q(progress_json__contains='"cancel_requested":true') & ~Q(state=SagaState.FAILED)


class RowUnavailable(Exception):
    """A row is locked, or has changed since it was read."""


class KeyHeld(Exception):
    """A child cannot have the key that it asks for."""


class TreeStore:
    """The queries that a commit to a tree needs. They must be called inside a transaction."""

    def __init__(self, *, wait: bool) -> None:
        self._wait = wait

    def transaction(self) -> AbstractContextManager[None]:
        return database.short_transaction(savepoint=True)

    def lock(self, ids: Sequence[UUID | str]) -> list[SagaInstance]:
        """Locks the rows and returns them in the order given.

        A store that waits for locks takes the first row, which is the root, before the others.
        """
        if self._wait and len(ids) > 1:
            return self._lock(ids[:1]) + self._lock(ids[1:])
        return self._lock(ids)

    def _lock(self, ids: Sequence[UUID | str]) -> list[SagaInstance]:
        found: dict[str, SagaInstance] = {}
        for first in range(0, len(ids), _BATCH):
            rows = SagaInstance.objects.filter(pk__in=ids[first : first + _BATCH]).defer("input_json").order_by("pk")
            found.update((str(row.pk), row) for row in store.locking(rows, skip_locked=not self._wait))
        if len(found) < len(ids):
            raise RowUnavailable
        encryption.encrypt_parents(found.values())
        return [found[str(pk)] for pk in ids]

    def _locked(self, rows: QuerySet[SagaInstance]) -> list[SagaInstance]:
        return self.lock(list(rows.values_list("pk", flat=True)))

    def write(self, writes: Sequence[Write]) -> None:
        for first in range(0, len(writes), _BATCH):
            if not all(store.write_many(writes[first : first + _BATCH], wait=True)):
                raise RowUnavailable

    def write_if_free(self, writes: Sequence[Write]) -> list[bool]:
        return store.write_many(writes)

    def add(self, children: Sequence[SagaInstance], now: datetime) -> None:
        """Inserts new children. A key that a compensated saga holds is taken over, as in a restart."""
        if children and children[0].owner_id is not None:
            encryption.prepare_new(children)
            store.insert_branches(children)
            return
        for batch in store.batches(children):
            for child, holder in zip(batch, store.insert(batch), strict=True):
                if holder is not child:
                    self._take_key(holder, now)
                    if store.insert([child])[0] is not child:
                        raise RowUnavailable

    def _take_key(self, holder: SagaInstance, now: datetime) -> None:
        (holder,) = self.lock([holder.pk])
        if holder.state != SagaState.COMPENSATED:
            raise KeyHeld(
                f"The key {holder.key!r} is held by the {holder.state} saga {holder.pk} ({holder.saga_type})."
            )
        SagaInstance.objects.filter(pk=holder.pk).update(holds_key=None, version=holder.version + 1)
        reason = "Its key was taken over without the saga having claimed it."
        events.mark_pending_dead(holder, reason, now, sent_before=superseded_at(holder))

    def count_children(self, row: SagaInstance, p: Progress) -> ChildCounts:
        """Counts the group's children. The cost does not grow with those that have ended or may not begin yet."""
        children = children_of(row, p.number)
        under_way = children.filter(state__in=_UNFINISHED)
        if not p.undoing:
            under_way = under_way.filter(position__lt=p.children.released)
        is_stuck = Q(state=SagaState.FAILED) & (Q(retried_with=None) | Q(due_at=None))
        counts = under_way.aggregate(
            active=Count("pk", filter=~is_stuck),
            failed=Count("pk", filter=is_stuck),
            any_to_turn_back=Count("pk", filter=Q(reason=None) & ~_TOLD),
            any_turning_back=Count("pk", filter=Q(reason=None) & _TOLD),
        )
        stuck = None
        if counts["failed"] and not counts["active"]:
            stuck = children.filter(state=SagaState.FAILED).order_by("position").first()
        elif not (counts["active"] or p.undoing) and p.children.released == p.children.count:
            # A late result has reopened a resolved tree, which must not go on without its resolved children.
            stuck = children.filter(state=SagaState.RESOLVED).order_by("position").first()
        return ChildCounts(
            active=counts["active"],
            any_to_turn_back=bool(counts["any_to_turn_back"]),
            any_turning_back=bool(counts["any_turning_back"]),
            completed=p.undoing and children.filter(state=SagaState.COMPLETED).exists(),
            failure="" if stuck is None else describe_failure(stuck),
            needs_operator=stuck is not None and progress_of(stuck).operator_fields is not None,
        )

    def children_to_join(self, row: SagaInstance, p: Progress) -> list[SagaInstance]:
        """Going forward, these are the completed children. On the way back, they are all the branches.

        A child that a late result has reopened, to undo an optional step, still counts as completed.
        """
        children = children_of(row, p.number).order_by("position")
        if p.undoing:
            return list(children)
        return list(children.filter(reason=None).exclude(state=SagaState.RESOLVED).defer("input_json"))

    def next_to_start(self, row: SagaInstance, p: Progress, count: int) -> list[SagaInstance]:
        waiting = children_of(row, p.number).filter(state=SagaState.PENDING)
        return self._locked(
            waiting.filter(position__range=(p.children.released - count, p.children.released - 1)).order_by("position")
        )

    def going_forward(self, row: SagaInstance, p: Progress, count: int) -> list[SagaInstance]:
        """Locks the first children that have not been told to turn back, because those are the ones that have begun.

        They are returned in reverse order, so that the last of them turns back first.
        """
        any_to_turn_back = children_of(row, p.number).filter(~_TOLD, state__in=_UNFINISHED, reason=None)
        return self._locked(any_to_turn_back.order_by("position")[:count])[::-1]

    def last_completed(self, row: SagaInstance, p: Progress, count: int) -> list[SagaInstance]:
        return self._locked(children_of(row, p.number).filter(state=SagaState.COMPLETED).order_by("-position")[:count])

    def branches(self, row: SagaInstance, p: Progress) -> list[SagaInstance]:
        return self._locked(children_of(row, p.number).order_by("-position"))

    def holding_hooks(self, root: SagaInstance) -> Iterable[list[SagaInstance]]:
        below = SagaInstance.objects.filter(root=root, reason=None)
        return self._in_parts(below.filter(progress_json__contains='"hook_held":true'))

    def unended(self, root: SagaInstance) -> Iterable[list[SagaInstance]]:
        return self._in_parts(SagaInstance.objects.filter(root=root).exclude(state__in=ENDED))

    def _in_parts(self, rows: QuerySet[SagaInstance]) -> Iterator[list[SagaInstance]]:
        ids = list(rows.order_by("pk").values_list("pk", flat=True))
        for first in range(0, len(ids), PART):
            yield self.lock(ids[first : first + PART])


def children_of(row: SagaInstance, number: int) -> QuerySet[SagaInstance]:
    """Returns the children of the group with this `Progress.number`, except any that a retry has replaced."""
    return SagaInstance.objects.filter(parent=row, parent_index=number, position__isnull=False)


def label_of(child: SagaInstance) -> str:
    ancestry = progress_of(child).ancestry
    return ancestry.label if ancestry else str(child)


def describe_failure(child: SagaInstance) -> str:
    return storable(f"{label_of(child)}: {child.last_error}")


def descendants_of(row: SagaInstance, p: Progress) -> QuerySet[SagaInstance]:
    if not p.has_groups:
        return SagaInstance.objects.none()
    in_tree = SagaInstance.objects.filter(root=row.root_id or row.pk)
    # A child's progress names its ancestors.
    return in_tree if p.ancestry is None else in_tree.filter(progress_json__contains=str(row.pk))


def has_no_held_descendant(row: SagaInstance, p: Progress, now: datetime) -> bool:
    return not descendants_of(row, p).filter(token__isnull=False, due_at__gt=now).exists()


def troubled_below(row: SagaInstance, p: Progress) -> QuerySet[SagaInstance]:
    return descendants_of(row, p) & SagaInstance.objects.all()._troubled()


def superseded_at(child: SagaInstance) -> datetime | None:
    """Returns when an ancestor of this compensated child was restarted, or replaced by a retry.

    The child holds its key until the new tree has made its successor. Events sent meanwhile are for that successor.
    """
    if child.state != SagaState.COMPENSATED or (ancestry := progress_of(child).ancestry) is None:
        return None
    successors = SagaInstance.objects.filter(restarted_from__in=[*ancestry.ancestors, child.pk])
    return min(successors.values_list("created_at", flat=True), default=None)
