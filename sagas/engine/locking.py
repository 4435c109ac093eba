"""What giving up its locks does to a saga's progress. Each function returns the names that the store is to free."""

from sagas.definition.states import SagaState
from sagas.engine.progress import Grip, Progress


def free_locks(p: Progress) -> tuple[str, ...]:
    """The saga has ended."""
    names, p.grip = p.locks or (), Grip.NONE
    if p.kin is not None:
        p.locks = ()  # They were its root's.
    return names


def withdraw_from_locks(p: Progress) -> tuple[str, ...]:
    """The saga is paused before it has its locks, so it must keep nobody waiting behind it."""
    names = p.locks or () if p.grip is Grip.WAITING else ()
    p.grip = Grip.NONE
    if not (p.backward or p.reopened or p.kin or p.state == SagaState.FAILED):
        # It names them again once it is resumed. A saga that knows its names and is in no line has been reopened,
        # and would go ahead of all others.
        p.locks = None
    return names
