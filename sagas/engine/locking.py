"""How taking and giving up locks changes a saga's progress.

The functions that give locks up return the names that the store has to free.
"""

from sagas.definition.states import SagaState
from sagas.engine.progress import LockState, Progress


def free_locks(p: Progress) -> tuple[str, ...]:
    """Gives up the locks of a saga that has ended."""
    names, p.locks.state = p.locks.names or (), LockState.NONE
    if p.ancestry is not None:
        p.locks.names = ()  # The child had only adopted these names from its root.
    return names


def withdraw_from_locks(p: Progress) -> tuple[str, ...]:
    """Stops waiting for locks, because a saga that is paused before it has them must not hold up those behind it."""
    names = p.locks.names or () if p.locks.state is LockState.WAITING else ()
    p.locks.state = LockState.NONE
    if not (p.backward or p.optional.reopened or p.ancestry or p.state == SagaState.FAILED):
        # The saga calls `locks` again once it is resumed. If it kept the names without waiting for them, it would be
        # taken for a reopened saga and go ahead of all the others.
        p.locks.names = None
    return names


def grant_locks(p: Progress) -> None:
    p.locks.state = LockState.HELD


def adopt_locks(child: Progress, root: Progress) -> None:
    """Gives a child its root's lock names. A child that is reopened after its tree has ended takes them itself."""
    child.locks.names = root.locks.names
