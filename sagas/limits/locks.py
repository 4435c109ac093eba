"""Decides which sagas get which locks. The caller has locked the `Barrier` rows that guard the locks' names.

Each name has one line of sagas, with the holder first. A saga takes its locks once it is first in the line of each. All
lines have their sagas in the same order, so some saga is always first in all of its lines, and none deadlock.

With `ORDERED_LOCKS` off, a saga that waits behind an idle holder keeps its place only in that holder's lines. In its
other lines it moves to the back. When it is woken and no idle holder is left in its way, it gets those places back.
"""

from collections.abc import Collection, Sequence
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from uuid import UUID

from django.db.models import BigIntegerField, F, Q, Value

from sagas._conf import config
from sagas.definition.states import SagaState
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
#: This is added to the turn of a saga that has moved to the back of a line. It is larger than any real turn.
_AT_THE_BACK = 10**17
#: Nobody is told when a holder becomes idle. So a saga that keeps others from a free lock looks again this often.
_SOONEST_LOOK, _LATEST_LOOK = timedelta(seconds=1), timedelta(seconds=30)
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
    firsts = _firsts(names := {*freed, *(name for _, _, take in asking for name in take.names)})
    # If a saga has its locks already, this worker has lost the lease. Its write will be refused.
    holders = {first.saga_id for first in firsts.values() if first.turn == _HOLDER}
    asking = [(pk, admission, take) for pk, admission, take in asking if not (take.is_new and pk in holders)]
    behind_others = {
        pk: take for pk, _, take in asking if any(name in firsts and firsts[name].saga_id != pk for name in take.names)
    }
    yielded = {} if config().ORDERED_LOCKS else _names_to_yield(behind_others, firsts)
    if moved := _move_in_lines([pk for pk, take in behind_others.items() if not take.is_new], yielded):
        firsts, freed = _firsts(names), freed | moved
    turns = {
        pk: (admission.queued_at - _EPOCH) // timedelta(microseconds=1) - _HEAD_START * take.goes_first
        for pk, admission, take in asking
    }

    def turn_of(pk: UUID, name: str) -> int:
        return turns[pk] + _AT_THE_BACK * (name in yielded.get(pk, ()))

    asking.sort(key=lambda each: (turns[each[0]], each[0]))
    for pk, _, take in asking:
        for name in take.names if take.is_new else ():
            if name not in firsts or turn_of(pk, name) < firsts[name].turn:
                firsts[name] = _First(turn_of(pk, name), pk)
    new, promoted = [], []
    for pk, admission, take in asking:
        leads = [name not in firsts or firsts[name].saga_id == pk for name in take.names]
        if not (wins := all(leads)):
            looks_again = any(leads) and not (config().ORDERED_LOCKS or pk in yielded)
            pause = min(max((waiters.now - admission.queued_at) / 4, _SOONEST_LOOK), _LATEST_LOOK)
            admission.hold(LOCKS, until=waiters.now + pause if looks_again else None)
        if take.is_new:
            new += [
                Lock(
                    name=name,
                    saga_id=pk,
                    turn=_HOLDER if wins else turn_of(pk, name),
                    held=wins or None,
                    since=waiters.now,
                )
                for name in take.names
            ]
        elif wins:
            promoted.append(pk)
    if promoted:
        Lock.objects.filter(saga_id__in=promoted).update(turn=_HOLDER, held=True, since=waiters.now)
    if new:
        Lock.objects.bulk_create(new, batch_size=_NAMES_AT_ONCE)
    return [name for name in freed if name in firsts and firsts[name].saga_id not in turns]


def _names_to_yield(asking: dict[UUID, TakeLocks], firsts: dict[str, _First]) -> dict[UUID, set[str]]:
    """For each saga that waits behind a failed, waiting or paused holder, returns its locks that no such holder has."""
    wanted = {name for take in asking.values() for name in take.names}
    holders = {name: firsts[name].saga_id for name in wanted if name in firsts and firsts[name].turn == _HOLDER}
    is_idle = Q(state__in=[SagaState.FAILED, SagaState.WAITING]) | Q(place=AdmissionState.WAITING.value)
    idle = set(SagaInstance.objects.filter(is_idle, pk__in=set(holders.values())).values_list("pk", flat=True))
    stuck = {name for name, holder in holders.items() if holder in idle}
    return {pk: set(take.names) - stuck for pk, take in asking.items() if stuck.intersection(take.names)}


def _move_in_lines(saga_ids: Collection[UUID], yielded: dict[UUID, set[str]]) -> set[str]:
    """Moves these waiting sagas to the back of the lines that they yield, and to their own places in all the others.

    Returns the names whose lines have changed.
    """
    moves: dict[int, dict[int, str]] = {_AT_THE_BACK: {}, -_AT_THE_BACK: {}}
    for lock in Lock.objects.filter(saga_id__in=saga_ids, held=None):
        if (is_yielded := lock.name in yielded.get(lock.saga_id, ())) != (lock.turn > _AT_THE_BACK // 2):
            moves[_AT_THE_BACK if is_yielded else -_AT_THE_BACK][lock.pk] = lock.name
    for distance, locks in moves.items():
        Lock.objects.filter(pk__in=list(locks)).update(turn=F("turn") + Value(distance, BigIntegerField()))
    return {name for locks in moves.values() for name in locks.values()}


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
