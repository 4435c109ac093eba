"""What stands between a claimed saga and its next action: a pause, its locks, and the step's gate, in that order."""

from datetime import datetime
from typing import TypeAlias

from sagas.definition.blueprint import Blueprint
from sagas.definition.states import ACTIVE
from sagas.engine.actions import Action, Do, Failed, Outcome, Pending, Preliminary, Sorted, Succeeded
from sagas.engine.progress import LockState, Progress
from sagas.models import SagaInstance
from sagas.models.holds import GATE, PASSES, Place
from sagas.store import pauses
from sagas.store.change import Change, Passage
from sagas.store.passage import NOWHERE, Enter, Halt, Need, Take

#: What a commit can ask for, or the user code that has to be called first.
Obstacle: TypeAlias = Need | Action

_WITHOUT_USER_CODE = frozenset([Do.REST, Do.TEND, Do.HAND_BACK])
#: No saga waits with a pledge, which would keep its ancestors from turning back.
GATED = frozenset([Do.EXECUTE, Do.COMPENSATE, Do.PLEDGE])


def pause_of(row: SagaInstance, p: Progress) -> Halt | None:
    if not (paused := pauses.paused):
        return None
    return next(
        (Halt(name) for name in (row.saga_type, *(p.ancestry.types if p.ancestry else ())) if name in paused), None
    )


class Approach:
    """For one commit, which follows `outcome` if there is one."""

    def __init__(self, row: SagaInstance, before: Progress, p: Progress, outcome: Outcome | None = None) -> None:
        self._row, self._before, self._p, self._outcome = row, before, p, outcome
        #: Nothing has been tried since it came to where it stands.
        self.is_unspent = (outcome is None or isinstance(outcome, Preliminary)) and not row.lost_worker
        self._stays = False

    def obstacle(self, blueprint: Blueprint | None, action: Action) -> Obstacle | None:
        row, p = self._row, self._p
        if blueprint is None:
            return None
        if p.locks.names and p.lacks_locks:
            return pause_of(row, p) or Take(
                p.locks.names,
                is_new=p.locks.state is LockState.NONE,
                goes_first=self._before.locks.names is not None or bool(p.undo_rounds),
            )
        if action.do in _WITHOUT_USER_CODE:
            return None
        if halt := pause_of(row, p):
            return halt
        if blueprint.has_locks and p.locks.names is None and not (p.hook.name or p.is_branch):
            self._stays = row.place == Place.APPROACHING
            return Action(Do.DECLARE)
        if (gate := blueprint.gates.get(p.step)) is None or action.do not in GATED:
            return None
        is_there = row.barrier == GATE + gate.name and p.position == self._before.position
        if is_there and row.place in PASSES and self.is_unspent:
            self._stays = True
            return None
        if gate.per is None:
            return Enter(gate, "")
        if isinstance(self._outcome, Sorted) and p.position == self._before.position:
            return Enter(gate, self._outcome.lane)
        return Enter(gate, row.lane) if is_there and row.lane else Action(Do.SORT)

    def record(self, change: Change, need: Need | None, frees: tuple[str, ...], since: datetime) -> None:
        """Add to the change what it leaves and asks for. `since` is its place in a line that it is new to."""
        row, p, outcome = self._row, self._p, self._outcome
        is_spared = isinstance(outcome, Failed) and outcome.spared
        queued_at = row.queued_at if (self.is_unspent or is_spared) and p.state in ACTIVE else None
        verdict = self._verdict()
        stays = p.action.is_stuck or (self._stays and "token" not in change.columns)
        if not stays and (row.place is not None or row.queued_at is not None):
            change.columns.update(NOWHERE, queued_at=None if isinstance(need, Take) else queued_at)
        if isinstance(need, Enter):
            change.columns.update(barrier=GATE + need.gate.name, lane=need.lane, queued_at=queued_at or since)
        leaves_gate = not stays and row.barrier is not None and row.barrier.startswith(GATE)
        if need is not None or frees or leaves_gate or verdict is not None:
            change.passage = Passage(queued_at or since, stays, verdict, frees, need)

    def _verdict(self) -> str | None:
        """That of an attempt that was stuck has been heard already."""
        if self._row.place not in PASSES or self._before.action.is_stuck:
            return None
        match self._outcome:
            case Failed(outage=True, error=error):
                return error or "An outage."
            case Failed() | Succeeded() | Pending():
                return ""
        return None

    def is_at_the_door(self) -> bool:
        """Handing it back now would lose it its turn."""
        return self.is_unspent and self._row.place in (*PASSES, Place.WAITING)
