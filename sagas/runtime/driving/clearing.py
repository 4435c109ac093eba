"""Getting a claimed saga past whatever its last commit could not ask for."""

from datetime import timedelta
from functools import partial

from sagas.definition import registry
from sagas.definition.states import ENDED
from sagas.engine.actions import Action, Do
from sagas.engine.locking import adopt_locks
from sagas.engine.move import Move
from sagas.engine.planner import advance
from sagas.engine.progress import LockState, Progress
from sagas.models.progress import progress_of
from sagas.runtime.driving.approach import Approach, Obstacle
from sagas.runtime.driving.tenure import Tenure
from sagas.store import pauses
from sagas.store import sagas as store

_UNTIL_THE_ROOT_HAS_THEM = timedelta(seconds=1)


def read_pauses(tenure: Tenure) -> None:
    if pauses.is_stale():
        tenure.read(pauses.refresh)


def obstacle_to(tenure: Tenure, action: Action) -> Obstacle | None:
    read_pauses(tenure)
    return Approach(tenure.row, tenure.progress, tenure.progress).obstacle(tenure.blueprint, action)


def ask(tenure: Tenure) -> Action | None:
    """In a commit of its own."""
    assert tenure.blueprint is not None
    rules = tenure.blueprint.rules

    def decide(move: Move) -> Action:
        move.stop_running_alone()
        move.withdraw_reservation()
        return advance(move, rules)

    return tenure.commit(decide)


def root_of(tenure: Tenure) -> Progress | None:
    """Of a child, unless that has yet to say which locks it takes."""
    row = tenure.read(partial(store.read, tenure.row.root_id)) if tenure.row.root_id else None
    if row is None:
        return None
    root, blueprint = progress_of(row), registry.blueprints.get(row.saga_type)
    return None if root.locks.names is None and blueprint is not None and blueprint.has_locks else root


def await_roots_locks(tenure: Tenure, action: Action) -> Action | None:
    """For a child that a late finisher may have reopened after its tree's locks were freed."""
    p = tenure.progress
    if not (p.undo_rounds and p.ancestry and action.do is Do.COMPENSATE) or p.locks.names:
        return action
    root = root_of(tenure)
    if root is None or not root.locks.names or (root.locks.state is LockState.HELD and root.state not in ENDED):
        return action
    takes_them = root.state in ENDED and root.locks.state is LockState.NONE  # Its root has not been reopened with it.

    def decide(move: Move) -> Action:
        if takes_them:
            adopt_locks(move.progress, root)
        return Action(Do.REST, move.now if takes_them else move.now + _UNTIL_THE_ROOT_HAS_THEM)

    return tenure.commit(decide)
