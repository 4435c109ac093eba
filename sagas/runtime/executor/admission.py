"""The executor's side of pauses, locks and gates.

A checkpoint usually asks for the next action's admission in the same commit (see `sagas.limits.check`). This module
deals with the cases that are left: the first action after a claim, and a checkpoint that could not ask.
"""

from datetime import timedelta
from functools import partial

from sagas import _clock
from sagas.definition import registry
from sagas.definition.states import ENDED
from sagas.engine.actions import Action, Do
from sagas.engine.locking import adopt_locks
from sagas.engine.planner import advance
from sagas.engine.progress import LockState, Progress
from sagas.engine.update import ProgressUpdate
from sagas.limits import barriers
from sagas.limits.check import GATED, AdmissionCheck, Obstacle, is_atomic, pause_of
from sagas.models.limits import LOCKS, AdmissionState
from sagas.models.progress import progress_of
from sagas.runtime.executor.builder import ClaimedSaga, Decide
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.store import sagas as store
from sagas.store.trees import has_no_held_descendant

_UNTIL_THE_ROOT_HAS_ITS_LOCKS = timedelta(seconds=1)


def admit(saga: ClaimedSaga, policy: ExecutionPolicy, action: Action) -> Action | Decide:
    """Returns the action that may run now, or else the commit that has to come first.

    The action is another one than was planned if the saga has yet to name its locks, or its value for a gate's `per`.
    """
    if action.do in GATED:
        reserve_connection(saga, policy)
    obstacle = _obstacle(saga, policy, action)
    if obstacle is None:
        return _wait_for_roots_locks(saga, policy, action) or action
    return obstacle if isinstance(obstacle, Action) else partial(_ask_again, saga)


def without_commit(saga: ClaimedSaga, policy: ExecutionPolicy, update: ProgressUpdate, action: Action) -> Action | None:
    """Returns the action to begin with if the row already stores the plan. Otherwise the plan has to be committed."""
    row, p = saga.row, saga.progress
    is_waiting = row.place == AdmissionState.WAITING
    is_ready = action.do is not Do.RELEASE and not is_waiting and not p.must_free_locks
    if is_ready and policy.runs_queue(saga.queue_for(p)):
        if update.progress == p:
            return action
        # Naming the locks or the lane has no effect, and the commit of that answer stores the plan.
        if update.is_unchanged_but_for_exposure(p) and isinstance(question := _obstacle(saga, policy, action), Action):
            return question
    if action.do in GATED and is_waiting and row.barrier != LOCKS:
        reserve_connection(saga, policy)  # The saga keeps its turn at the gate only if the coming commit asks for it.
    return None


def is_paused(saga: ClaimedSaga, policy: ExecutionPolicy) -> bool:
    return pause_of(saga.row, saga.progress, _paused_types(saga, policy)) is not None


def is_still_admitted(saga: ClaimedSaga, policy: ExecutionPolicy) -> bool:
    """Checks after a long wait that the gate which admitted the saga has not been paused meanwhile."""
    if saga.row.barrier and policy.read(partial(barriers.is_paused, saga.row.barrier), saga.lease):
        return False
    reserve_connection(saga, policy)
    return True


def reserve_connection(saga: ClaimedSaga, policy: ExecutionPolicy) -> None:
    """An atomic step waits for its connection before it passes a pause or a gate, because that wait can be long."""
    if policy.thread is not None and is_atomic(saga.blueprint, saga.progress):
        policy.thread.reserve_connection()


def check_descendants(saga: ClaimedSaga, policy: ExecutionPolicy) -> None:
    """An ended saga frees its locks only once no worker holds any of its descendants."""
    if saga.progress.may_keep_locks:
        is_idle = partial(has_no_held_descendant, saga.row, saga.progress, _clock.now())
        if policy.read(is_idle, saga.lease):
            saga.descendants_idle_at = saga.row.version


def root_progress(saga: ClaimedSaga, policy: ExecutionPolicy) -> Progress | None:
    """Returns the progress of a child's root, unless that root has yet to name its locks."""
    row = policy.read(partial(store.read, saga.row.root_id), saga.lease) if saga.row.root_id else None
    if row is None:
        return None
    root, blueprint = progress_of(row), registry.blueprints.get(row.saga_type)
    return None if root.locks.names is None and blueprint is not None and blueprint.has_locks else root


def _paused_types(saga: ClaimedSaga, policy: ExecutionPolicy) -> frozenset[str]:
    if policy.paused_types.is_stale():
        policy.read(policy.paused_types.refresh, saga.lease)
    return policy.paused_types.names


def _obstacle(saga: ClaimedSaga, policy: ExecutionPolicy, action: Action) -> Obstacle | None:
    check = AdmissionCheck(saga.row, saga.progress, saga.progress, None, _paused_types(saga, policy))
    return check.obstacle(saga.blueprint, action)


def _ask_again(saga: ClaimedSaga, update: ProgressUpdate) -> Action:
    update.stop_running_alone()
    update.withdraw_reservation()
    return advance(update, saga.rules)


def _wait_for_roots_locks(saga: ClaimedSaga, policy: ExecutionPolicy, action: Action) -> Decide | None:
    """A late result may have reopened a child after its tree's locks were freed. Its undo needs those locks again."""
    p = saga.progress
    if not (p.undo_rounds and p.ancestry and action.do is Do.COMPENSATE) or p.locks.names:
        return None
    root = root_progress(saga, policy)
    if root is None or not root.locks.names or (root.locks.state is LockState.HELD and root.state not in ENDED):
        return None
    takes_them = root.state in ENDED and root.locks.state is LockState.NONE  # The root was not reopened with it.

    def decide(update: ProgressUpdate) -> Action:
        if takes_them:
            adopt_locks(update.progress, root)
        return Action(Do.RELEASE, update.now if takes_them else update.now + _UNTIL_THE_ROOT_HAS_ITS_LOCKS)

    return decide
