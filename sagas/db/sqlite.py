"""SQLite has one write lock, which an atomic step holds while it runs. That must cost no live worker its lease."""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from datetime import datetime
from functools import partial

from sagas import _clock
from sagas._conf import config
from sagas.db.database import atomic, connection
from sagas.models import SagaInstance

#: Seconds. Whoever waits for the lock is in no line, and only looks every 0.1.
_GAP = 0.12


class _Courtesy:
    """Step after step would keep the other processes out, so now and then the lock is left free."""

    def __init__(self) -> None:
        self._held_for = self._freed_at = 0.0

    def give_way(self) -> None:
        rest = self._freed_at + _GAP - time.monotonic()
        if rest <= 0 or self._held_for > config().LEASE.total_seconds() / 20:
            time.sleep(max(rest, 0))
            self._held_for = 0.0

    def note_held(self, since: float) -> None:
        self._freed_at = time.monotonic()
        self._held_for += self._freed_at - since


_courtesy = _Courtesy()


def _takes_the_lock() -> bool:
    db = connection()
    return db.vendor == "sqlite" and not db.in_atomic_block


def after_other_writers() -> AbstractContextManager[None]:
    """For working out a lease's end and writing it, as the wait for the lock can outlast a lease."""
    return atomic() if _takes_the_lock() else nullcontext()


def step_transaction(waiting: AbstractContextManager[None]) -> AbstractContextManager[None]:
    """`waiting` is entered for as long as it waits for the lock."""
    return _considerate_transaction(waiting) if _takes_the_lock() else atomic()


@contextmanager
def _considerate_transaction(waiting: AbstractContextManager[None]) -> Iterator[None]:
    raised = None
    with ExitStack() as transaction:
        with waiting:
            _courtesy.give_way()
            transaction.enter_context(atomic())
        locked_at = _clock.now()
        # The first callback, as a later one lets the process's next step in.
        connection().on_commit(partial(_courtesy.note_held, time.monotonic()))
        try:
            with atomic():
                yield
        except Exception as error:
            raised = error  # Its writes are rolled back, but the leases are still to be extended.
        if not connection().needs_rollback:
            _extend_leases(locked_at, _clock.now())
    if raised is not None:
        raise raised


def _extend_leases(since: datetime, now: datetime) -> None:
    """Nobody could renew one meanwhile."""
    if now - since > config().LEASE / 10:
        good_then = SagaInstance.objects.filter(token__isnull=False, due_at__gte=since)
        good_then.filter(due_at__lte=now + config().LEASE).update(due_at=now + config().LEASE)
