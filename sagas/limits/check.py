"""Works out what stands between a saga and its next action: a pause, its locks, and the step's gate, in that order.

Nothing here reads or writes. The result is an `AdmissionRequest`, which the store answers as it writes the checkpoint.
"""

from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from typing import Protocol, TypeAlias

from sagas.definition.blueprint import Blueprint
from sagas.definition.states import ACTIVE, SagaState
from sagas.engine.actions import Action, Do, Failed, LaneNamed, LimitAnswer, Outcome, Pending, Succeeded, Verified
from sagas.engine.locking import free_locks, grant_locks, withdraw_from_locks
from sagas.engine.planner import release_until
from sagas.engine.progress import LockState, Progress
from sagas.engine.trees import affects_relatives
from sagas.engine.update import ProgressUpdate
from sagas.models import SagaInstance
from sagas.models.admission import NO_BARRIER, CheckPause, EnterGate, Requirement, TakeLocks
from sagas.models.checkpoint import AdmissionRequest, Checkpoint
from sagas.models.limits import ADMITTED, GATE, AdmissionState

#: Either something that a commit can ask for, or the user code that has to be called before it can ask.
Obstacle: TypeAlias = Requirement | Action

_WITHOUT_USER_CODE = frozenset([Do.RELEASE, Do.ADVANCE_CHILDREN, Do.REOPEN, Do.HAND_BACK])
#: The actions that pass a step's gate. A child passes it before it reserves an irreversible attempt, because it would
#: otherwise keep its ancestors from turning back for as long as it waited.
GATED = frozenset([Do.EXECUTE, Do.COMPENSATE, Do.VERIFY, Do.RECHECK, Do.RESERVE_IRREVERSIBLE])
_UNTIL_DESCENDANTS_ARE_IDLE = timedelta(seconds=1)


def pause_of(row: SagaInstance, p: Progress, paused: frozenset[str]) -> CheckPause | None:
    if not paused:
        return None
    types = row.saga_type, *(p.ancestry.types if p.ancestry else ())
    return next((CheckPause(name) for name in types if name in paused), None)


def is_atomic(blueprint: Blueprint | None, p: Progress) -> bool:
    step = blueprint.rules.steps.get(p.called_step) if blueprint else None
    return step is not None and step.atomic


class AdmissionCheck:
    """Finds the obstacle for a saga that goes from `before` to `after`, following `outcome` if there is one."""

    def __init__(
        self, row: SagaInstance, before: Progress, after: Progress, outcome: Outcome | None, paused: frozenset[str]
    ) -> None:
        self._row, self._before, self._after, self._outcome, self._paused = row, before, after, outcome, paused
        #: The saga has made no attempt since it was admitted, or since it joined its line.
        self.is_turn_unused = (outcome is None or isinstance(outcome, LimitAnswer)) and not row.lost_worker
        #: After `obstacle`, this says whether the saga keeps the place that its row names.
        self.keeps_place = False

    def obstacle(self, blueprint: Blueprint | None, action: Action) -> Obstacle | None:
        row, p = self._row, self._after
        if blueprint is None:
            return None
        if p.locks.names and p.lacks_locks:
            was_reopened = self._before.locks.names is not None or bool(p.undo_rounds)
            take = TakeLocks(p.locks.names, is_new=p.locks.state is LockState.NONE, goes_first=was_reopened)
            return pause_of(row, p, self._paused) or take
        if action.do in _WITHOUT_USER_CODE:
            return None
        if pause := pause_of(row, p, self._paused):
            return pause
        if blueprint.has_locks and p.locks.names is None and not (p.hook.name or p.is_branch or p.recheck.question):
            self.keeps_place = row.place == AdmissionState.APPROACHING
            return Action(Do.GET_LOCKS)
        if (gate := blueprint.gates.get(p.called_step)) is None or action.do not in GATED:
            return None
        is_there = row.barrier == GATE + gate.name and p.position == self._before.position
        if is_there and row.place in ADMITTED and self.is_turn_unused:
            self.keeps_place = True
            return None
        if gate.per is None:
            return EnterGate(gate, "")
        if isinstance(self._outcome, LaneNamed) and p.position == self._before.position:
            return EnterGate(gate, self._outcome.lane)
        return EnterGate(gate, row.lane) if is_there and row.lane else Action(Do.GET_LANE)


class Claimed(Protocol):
    """What an `AdmissionPlan` needs to know about the saga. The executor's `ClaimedSaga` describes each field."""

    row: SagaInstance
    progress: Progress
    blueprint: Blueprint | None
    fell_due: datetime | None
    is_new: bool
    descendants_idle_at: int | None


class AdmissionPlan:
    """What one checkpoint leaves, frees and asks for. Call `decide`, build the checkpoint, and then call `add_to`."""

    def __init__(self, saga: Claimed, update: ProgressUpdate, outcome: Outcome | None, paused: frozenset[str]) -> None:
        self._saga, self._update, self._outcome = saga, update, outcome
        self._check = AdmissionCheck(saga.row, saga.progress, update.progress, outcome, paused)
        self._requirement: Requirement | None = None
        self._frees: tuple[str, ...] = ()

    def decide(self, action: Action, hand_back: Action | None, *, may_ask: bool, has_connection: bool) -> Action:
        """Returns the action that follows the commit. `hand_back` is taken unless the saga would lose its turn."""
        saga, check, p, now = self._saga, self._check, self._update.progress, self._update.now
        if p.action.is_stuck:
            return action
        if p.may_keep_locks and saga.descendants_idle_at != saga.row.version:
            return Action(Do.RELEASE, now + _UNTIL_DESCENDANTS_ARE_IDLE * saga.progress.may_keep_locks)
        if p.must_free_locks:
            self._frees = free_locks(p)

        obstacle, requirement = check.obstacle(saga.blueprint, action), None
        if isinstance(obstacle, EnterGate) and is_atomic(saga.blueprint, p) and not has_connection:
            may_ask = False  # Its turn at the gate would be out of date by the time that it had a connection.
        if may_ask and not isinstance(obstacle, Action | None):
            is_tree_commit = p.as_child.reserved or affects_relatives(saga.progress, p)
            requirement = None if is_tree_commit else obstacle

        if action.do is Do.RELEASE:
            is_unanswered = obstacle is not None and not isinstance(requirement, TakeLocks)
            if is_unanswered or saga.row.retried_with:
                action = Action(Do.RELEASE, now)
        elif hand_back is not None:
            has_turn = requirement is not None or saga.row.place in (*ADMITTED, AdmissionState.WAITING)
            if not (has_turn and check.is_turn_unused):
                action, requirement = hand_back, None

        if isinstance(requirement, TakeLocks):
            grant_locks(p)
        elif isinstance(requirement, CheckPause) and p.lacks_locks:
            self._frees = withdraw_from_locks(p)
        self._requirement = requirement
        return action

    def add_to(self, checkpoint: Checkpoint, rebuild: Callable[[ProgressUpdate], Checkpoint]) -> None:
        """`rebuild` makes the checkpoint that is written instead of this one if the saga is not admitted."""
        row, p, requirement = self._saga.row, self._update.progress, self._requirement
        if requirement is None and row.place is None and row.queued_at is None and not self._frees:
            return
        is_unused = self._check.is_turn_unused
        was_probe = isinstance(self._outcome, Failed) and self._outcome.was_probe
        goes_on = p.state in ACTIVE or p.recheck.question is not None
        queued_at = row.queued_at if (is_unused or was_probe) and goes_on else None
        since = queued_at or (is_unused and self._saga.fell_due) or self._update.now
        stays = p.action.is_stuck or (self._check.keeps_place and "token" not in checkpoint.columns)
        if not stays and (row.place is not None or row.queued_at is not None):
            checkpoint.columns.update(NO_BARRIER, queued_at=None if isinstance(requirement, TakeLocks) else queued_at)
        if isinstance(requirement, EnterGate):
            checkpoint.columns.update(barrier=GATE + requirement.gate.name, lane=requirement.lane, queued_at=since)
        leaves_gate, verdict = not stays and row.barrier is not None and row.barrier.startswith(GATE), self._verdict()
        if requirement is not None or self._frees or leaves_gate or verdict is not None:
            if_held = partial(self._held_checkpoint, rebuild)
            checkpoint.admission = AdmissionRequest(since, stays, verdict, self._frees, requirement, if_held)

    def _held_checkpoint(self, rebuild: Callable[[ProgressUpdate], Checkpoint]) -> Checkpoint:
        is_new = self._saga.is_new and self._update.states == [SagaState.RUNNING]
        stays_pending = is_new and isinstance(self._requirement, CheckPause)
        held = self._update.held_back(for_locks=isinstance(self._requirement, TakeLocks), stays_pending=stays_pending)
        checkpoint = rebuild(held)
        if stays_pending and not held.progress.is_branch:
            checkpoint.columns["started_at"] = None
        p = held.progress
        is_asked_in_wait = p.state == SagaState.WAITING and isinstance(self._requirement, EnterGate)
        checkpoint.release(release_until(p, p.wait.until if is_asked_in_wait else None).until)
        return checkpoint

    def _verdict(self) -> str | None:
        """Returns the error if the attempt met an outage, and an empty string if the provider answered.

        The gate has already counted an attempt that was given up as stuck.
        """
        if self._saga.row.place not in ADMITTED or self._saga.progress.action.is_stuck:
            return None
        match self._outcome:
            case Failed(outage=True, error=error):
                return error or "An outage."
            case Failed() | Succeeded() | Pending() | Verified():
                return ""
        return None
