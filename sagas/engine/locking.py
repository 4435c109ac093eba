"""What giving up its locks does to a saga's progress. Each function returns the names that the store is to free."""

from sagas.definition.states import SagaState
from sagas.engine.progress import LockState, Progress


def free_locks(p: Progress) -> tuple[str, ...]:
    """The saga has ended."""
    names, p.locks.state = p.locks.names or (), LockState.NONE
    if p.ancestry is not None:
        p.locks.names = ()  # They were its root's.
    return names


def withdraw_from_locks(p: Progress) -> tuple[str, ...]:
    """The saga is paused before it has its locks, so it must keep nobody waiting behind it."""
    names = p.locks.names or () if p.locks.state is LockState.WAITING else ()
    p.locks.state = LockState.NONE
    if not (p.backward or p.optional.reopened or p.ancestry or p.state == SagaState.FAILED):
        # It names them again once it is resumed. A saga that knows its names and is in no line has been reopened,
        # and would go ahead of all others.
        p.locks.names = None
    return names


def grant_locks(p: Progress) -> None:
    p.locks.state = LockState.HELD


def adopt_locks(child: Progress, root: Progress) -> None:
    """A child that is reopened after its tree has ended takes its root's locks by itself."""
    child.locks.names = root.locks.names
