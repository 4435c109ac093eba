"""Decides which sagas get which locks. The caller has locked the `Barrier` rows that guard the locks' names.

Each name has one line of sagas, with the holder first. A saga takes its locks once it is first in the line of each. All
lines have their sagas in the same order, so some saga is always first in all of its lines, and none deadlock.
"""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from uuid import UUID

from sagas.limits import barriers
from sagas.limits.waiters import Waiters, with_few_columns
from sagas.models import SagaInstance
from sagas.models.admission import TakeLocks
from sagas.models.checkpoint import Write
from sagas.models.limits import LOCKS, AdmissionState, Barrier, Lane, Lock

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_HOLDER = 0
#: A reopened saga goes ahead in line by this many microseconds, which is about thirty years.
_HEAD_START = 10**15
#: How long a saga waits for an earlier one, which a worker has already claimed, to name its locks.
_WAIT_FOR_EARLIER = timedelta(seconds=1)
_NAMES_AT_ONCE = 500


class _First(NamedTuple):
    turn: int
    saga_id: UUID


def too_early(writes: Sequence[Write], now: datetime) -> list[Write]:
    """Returns the writes that would overtake a saga that fell due earlier and is about to ask for its locks."""
    new = [write for write in writes if write[0].place == AdmissionState.APPROACHING and _take(write)]
    if not new:
        return []
    latest, here = max(row.queued_at or now for row, _ in new), {row.id for row, _ in writes}
    ahead = SagaInstance.objects.filter(
        barrier=LOCKS,
        place=AdmissionState.APPROACHING.value,
        lane=None,
        queued_at__lt=latest,
        started_at__gt=now - _WAIT_FOR_EARLIER,
    )
    found = ahead.order_by("queued_at").values_list("id", "queued_at")[: len(here) + 1]
    first = next((moment for pk, moment in found if pk not in here), None)
    return [write for write in new if first is not None and (write[0].queued_at or now) > first]


def _take(write: Write) -> TakeLocks | None:
    requirement = write[1].admission and write[1].admission.requirement
    return requirement if isinstance(requirement, TakeLocks) else None


def free_and_grant(writes: Sequence[Write], waiters: Waiters) -> list[str]:
    """Frees and grants the locks that the checkpoints ask for. Returns the freed names that other sagas wait for."""
    requests = [(row, checkpoint.admission) for row, checkpoint in writes if checkpoint.admission]
    freed = {name for _, admission in requests for name in admission.frees}
    if freed:
        Lock.objects.filter(saga_id__in=[row.id for row, admission in requests if admission.frees]).delete()
    asking = [
        (row.id, admission, admission.requirement)
        for row, admission in requests
        if isinstance(admission.requirement, TakeLocks)
    ]
    firsts = _firsts({*freed, *(name for _, _, take in asking for name in take.names)})
    turns = {
        pk: (admission.queued_at - _EPOCH) // timedelta(microseconds=1) - _HEAD_START * take.goes_first
        for pk, admission, take in asking
    }
    asking.sort(key=lambda each: (turns[each[0]], each[0]))
    for pk, _, take in asking:
        for name in take.names if take.is_new else ():
            if name not in firsts or turns[pk] < firsts[name].turn:
                firsts[name] = _First(turns[pk], pk)
    new, promoted = [], []
    for pk, admission, take in asking:
        if not (wins := all(name not in firsts or firsts[name].saga_id == pk for name in take.names)):
            admission.hold(LOCKS)
        if take.is_new:
            turn, held = (_HOLDER, True) if wins else (turns[pk], None)
            new += [Lock(name=name, saga_id=pk, turn=turn, held=held, since=waiters.now) for name in take.names]
        elif wins:
            promoted.append(pk)
    if promoted:
        Lock.objects.filter(saga_id__in=promoted).update(turn=_HOLDER, held=True, since=waiters.now)
    if new:
        Lock.objects.bulk_create(new, batch_size=_NAMES_AT_ONCE)
    return [name for name in freed if name in firsts and firsts[name].saga_id not in turns]


def _firsts(names: Collection[str]) -> dict[str, _First]:
    """Returns the first saga in each name's line.

    Each query is limited, so that a long line is not read to its end. The names that it missed are asked for again.
    """
    found: dict[str, _First] = {}
    left = list(names)
    while left:
        asked, left = left[:_NAMES_AT_ONCE], left[_NAMES_AT_ONCE:]
        lines = Lock.objects.filter(name__in=asked).order_by("name", "turn", "id")
        rows = list(lines.values_list("name", "turn", "saga_id")[: (most := 2 * len(asked))])
        for name, turn, saga_id in rows:
            found.setdefault(name, _First(turn, saga_id))
        if len(rows) == most:
            left += [name for name in asked if name not in found]
    return found


def wake_next(names: Collection[str], waiters: Waiters) -> None:
    """Makes the next saga in each name's line due. If that saga's row is locked, the sweep does so later."""
    next_ones = {name: first.saga_id for name, first in _firsts(names).items() if first.turn != _HOLDER}
    for row in with_few_columns(SagaInstance.objects.filter(pk__in=set(next_ones.values()))):
        waiters.make_due(row, waiters.now)
    missed = set(waiters.flush())
    again = waiters.now + barriers.PATIENCE
    lanes = [Lane(barrier=barriers.stripe_of(name), name=name, due_at=again) for name in next_ones]
    if lanes := [lane for lane in lanes if next_ones[lane.name] in missed]:
        barriers.save_lanes(lanes)
        Barrier.objects.filter(name__in={lane.barrier for lane in lanes}).update(due_at=again)
