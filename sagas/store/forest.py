"""The rows of a tree of sagas.

Whoever writes more than one of them locks the root first. A worker waits for no lock but in an atomic step's
transaction: it raises `Busy`, rolls back and comes again.
"""

from collections.abc import Sequence
from datetime import datetime
from uuid import UUID

from django.db.models import Count, Q, QuerySet

from sagas._text import storable
from sagas.definition.states import ACTIVE, ENDED, SagaState
from sagas.engine.family import Census
from sagas.engine.progress import Progress
from sagas.models import SagaInstance
from sagas.models.progress import progress_of
from sagas.store import events
from sagas.store import sagas as store
from sagas.store.change import Write

_BATCH = 500
_UNFINISHED = sorted({*ACTIVE, SagaState.FAILED})


class Busy(Exception):
    """A row is locked, or has moved."""


class KeyHeld(Exception):
    """A child cannot have the key that it asks for."""


class Forest:
    """Used inside a transaction."""

    def __init__(self, *, wait: bool) -> None:
        self._wait = wait

    def lock(self, ids: Sequence[UUID | str]) -> list[SagaInstance]:
        """Returns them in the order given. One that waits takes the first, a root, before the others."""
        if self._wait and len(ids) > 1:
            return self._lock(ids[:1]) + self._lock(ids[1:])
        return self._lock(ids)

    def _lock(self, ids: Sequence[UUID | str]) -> list[SagaInstance]:
        found: dict[str, SagaInstance] = {}
        for first in range(0, len(ids), _BATCH):
            rows = SagaInstance.objects.filter(pk__in=ids[first : first + _BATCH]).defer("input_json").order_by("pk")
            found.update((str(row.pk), row) for row in rows.select_for_update(skip_locked=not self._wait))
        if len(found) < len(ids):
            raise Busy
        return [found[str(pk)] for pk in ids]

    def _locked(self, rows: QuerySet[SagaInstance]) -> list[SagaInstance]:
        return self.lock(list(rows.values_list("pk", flat=True)))

    def write(self, writes: Sequence[Write]) -> None:
        for first in range(0, len(writes), _BATCH):
            if not all(store.write_many(writes[first : first + _BATCH], wait=True)):
                raise Busy

    def write_if_free(self, writes: Sequence[Write]) -> list[bool]:
        return store.write_many(writes)

    def add(self, children: Sequence[SagaInstance], now: datetime) -> None:
        """A key that a compensated saga holds is taken over, as in a restart."""
        if children and children[0].owner_id is not None:
            store.insert_branches(children)
            return
        for batch in store.batches(children):
            for child, holder in zip(batch, store.insert(batch), strict=True):
                if holder is not child:
                    self._take_key(holder, now)
                    if store.insert([child])[0] is not child:
                        raise Busy

    def _take_key(self, holder: SagaInstance, now: datetime) -> None:
        (holder,) = self.lock([holder.pk])
        if holder.state != SagaState.COMPENSATED:
            raise KeyHeld(
                f"The key {holder.key!r} is held by the {holder.state} saga {holder.pk} ({holder.saga_type})."
            )
        SagaInstance.objects.filter(pk=holder.pk).update(holds_key=None, version=holder.version + 1)
        events.bury_pending(holder, "Its key was taken over without the saga having claimed it.", now)

    def census(self, row: SagaInstance, p: Progress) -> Census:
        """Its cost does not grow with the children that have ended, or have not been let go."""
        children = children_of(row, p.index)
        under_way = children.filter(state__in=_UNFINISHED)
        if not p.undoing:
            under_way = under_way.filter(position__lt=p.released)
        told = Q(progress_json__contains='"cancel_requested":true') & ~Q(state=SagaState.FAILED)
        counts = under_way.aggregate(
            active=Count("pk", filter=~Q(state=SagaState.FAILED)),
            failed=Count("pk", filter=Q(state=SagaState.FAILED)),
            untold=Count("pk", filter=Q(reason=None) & ~told),
            settling=Count("pk", filter=Q(reason=None) & told),
        )
        stuck = None
        if counts["failed"] and not counts["active"]:
            stuck = children.filter(state=SagaState.FAILED).order_by("position").first()
        elif not (counts["active"] or p.undoing) and p.released == p.brood:
            # A late finisher has reopened a resolved tree, which must not go on without these.
            stuck = children.filter(state=SagaState.RESOLVED).order_by("position").first()
        return Census(
            active=counts["active"],
            untold=bool(counts["untold"]),
            settling=bool(counts["settling"]),
            completed=p.undoing and children.filter(state=SagaState.COMPLETED).exists(),
            failure="" if stuck is None else describe_failure(stuck),
        )

    def next_to_release(self, row: SagaInstance, p: Progress, count: int) -> list[SagaInstance]:
        waiting = children_of(row, p.index).filter(state=SagaState.PENDING)
        return self._locked(waiting.filter(position__range=(p.released - count, p.released - 1)).order_by("position"))

    def going_forward(self, row: SagaInstance, p: Progress) -> list[SagaInstance]:
        return self._locked(children_of(row, p.index).filter(state__in=_UNFINISHED, reason=None).order_by("-position"))

    def last_completed(self, row: SagaInstance, p: Progress, count: int) -> list[SagaInstance]:
        return self._locked(children_of(row, p.index).filter(state=SagaState.COMPLETED).order_by("-position")[:count])

    def holding_hooks(self, root: SagaInstance) -> list[SagaInstance]:
        below = SagaInstance.objects.filter(root=root, reason=None)
        return self._locked(below.filter(progress_json__contains='"hook_held":true').order_by("pk"))

    def unended(self, root: SagaInstance) -> list[SagaInstance]:
        return self._locked(SagaInstance.objects.filter(root=root).exclude(state__in=ENDED).order_by("pk"))


def children_of(row: SagaInstance, index: int) -> QuerySet[SagaInstance]:
    """Those of one group, but for any that a retry has replaced."""
    return SagaInstance.objects.filter(parent=row, parent_index=index, position__isnull=False)


def completed_children(row: SagaInstance, index: int) -> list[SagaInstance]:
    """At the join. One that a late finisher has since reopened, to undo an optional step, still counts."""
    completed = children_of(row, index).filter(reason=None).exclude(state=SagaState.RESOLVED)
    return list(completed.order_by("position").defer("input_json"))


def label_of(child: SagaInstance) -> str:
    kin = progress_of(child).kin
    return kin.label if kin else str(child)


def describe_failure(child: SagaInstance) -> str:
    return storable(f"{label_of(child)}: {child.last_error}")


def descendants_of(row: SagaInstance, p: Progress) -> QuerySet[SagaInstance]:
    if not p.has_groups:
        return SagaInstance.objects.none()
    in_tree = SagaInstance.objects.filter(root=row.root_id or row.pk)
    # A child's progress names its ancestors.
    return in_tree if p.kin is None else in_tree.filter(progress_json__contains=str(row.pk))


def is_still_below(row: SagaInstance, p: Progress, now: datetime) -> bool:
    return not descendants_of(row, p).filter(token__isnull=False, due_at__gt=now).exists()


def troubled_below(row: SagaInstance, p: Progress) -> QuerySet[SagaInstance]:
    return descendants_of(row, p) & SagaInstance.objects.all()._troubled()
