"""Gives each attempt in a worker fresh database sessions, on connections from the process's pool.

A thread's `Sessions` replaces the wrappers in `django.db.connections` with those of `sagas.db.wrapper`. It holds the
thread's permit for the pool, and ends every session when the attempt ends.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any, Protocol

from django.db import OperationalError, connections

from sagas.db import cancelling
from sagas.db.pool import ConnectionPool
from sagas.db.semaphore import Permit
from sagas.db.wrapper import make_wrapper

#: Seconds between two cancellations of the statements of an attempt that is past its timeout.
_CANCEL_AGAIN = 2.0

_local = threading.local()
#: A forked child keeps its parent's objects alive here. Freeing a driver's connection can close the parent's session.
_inherited: list[object] = []


class Timer(Protocol):
    """The current attempt's stopwatch."""

    def paused(self) -> AbstractContextManager[Any]: ...

    def is_overdue(self) -> bool: ...


class Sessions:
    """Create this on the thread that it serves."""

    def __init__(self, pool: ConnectionPool) -> None:
        self.pool = pool
        #: The time spent waiting for a connection does not count on this timer.
        self.timer: Timer | None = None
        self._wrappers = {}
        #: These are the wrappers of all the databases, including any that cannot use the pool.
        self.all_wrappers = []
        for alias in connections:
            with suppress(Exception):  # A database that cannot be used says so to the step that tries.
                if (wrapper := make_wrapper(connections[alias], self)) is not None:
                    self._wrappers[alias] = wrapper
                self.all_wrappers.append(wrapper or connections[alias])
        self._permit: Permit | None = None
        self._is_reserved = self._is_revoked = self._is_used = False
        #: These wrappers hold a connection just now.
        self._holding: set[Any] = set()
        #: For a helper thread, the sessions of the attempt that it works for.
        self._attempt: Sessions | None = None
        self._helpers: set[Sessions] = set()
        self._cancel_at = 0.0

    def install(self) -> None:
        """From now on, this thread's queries go through these sessions."""
        for alias, wrapper in self._wrappers.items():
            connections[alias] = wrapper
        _local.sessions = self

    @contextmanager
    def installed(self) -> Iterator[None]:
        usual, outer = {alias: connections[alias] for alias in self._wrappers}, current()
        self.install()
        try:
            yield
        finally:
            self.end()
            _local.sessions = outer
            for alias, wrapper in usual.items():
                connections[alias] = wrapper

    @contextmanager
    def on_helper_thread(self) -> Iterator[None]:
        """Gives the calling thread sessions of its own, for one piece of work for the current attempt."""
        helper: Sessions | None = getattr(_local, "helper", None)
        if helper is None or helper.pool is not self.pool:
            helper = _local.helper = Sessions(self.pool)
        helper._attempt, helper.timer = self, self.timer
        self._helpers.add(helper)
        try:
            with helper.installed():
                yield
        finally:
            self._helpers.discard(helper)

    def reserve(self) -> None:
        """Waits for a permit, and keeps it until the attempt ends."""
        self._is_reserved = True
        self._wait_for_permit()

    def has_permit(self) -> bool:
        return self._permit is not None and self._permit.is_granted

    def begin(self) -> None:
        """Call this before an attempt. A signal's receiver may have used a session since the last one ended."""
        if self._is_used:
            self.end(keep_reservation=True)

    def end(self, *, discard: bool = False, keep_reservation: bool = False) -> None:
        """Ends every session, and makes the wrappers as good as new. With `discard`, no connection is used again."""
        for wrapper in self._wrappers.values():
            wrapper.start_afresh(discard=discard)
        self._holding.clear()
        self._is_reserved &= keep_reservation
        self._is_revoked = False
        self._release_unused_permit()
        if self._is_used:
            self._is_used = False
            self.pool.checks.discard(self._cancel_if_overdue)

    def revoke(self) -> None:
        """Ends the sessions of a stuck attempt on the server, from another thread. The attempt gets no new ones."""
        self._is_revoked = True
        for helper in self._helpers.copy():
            helper.revoke()
        for wrapper in self._holding.copy():
            wrapper.must_discard = True
            cancelling.end_session(wrapper)
        if (permit := self._permit) is not None:
            permit.release()

    # The wrappers call these.

    def before_borrowing(self, wrapper: Any) -> None:
        if not self._is_used:
            self._is_used = True
            self.pool.add_check(self._cancel_if_overdue)
        self._wait_for_permit()
        if self._is_revoked or (self._attempt is not None and self._attempt._is_revoked):
            raise OperationalError("This attempt ran far past its timeout, and may no longer use the database.")
        self._holding.add(wrapper)

    def after_returning(self, wrapper: Any) -> None:
        self._holding.discard(wrapper)
        self._release_unused_permit()

    def _wait_for_permit(self) -> None:
        if self._permit is None:
            self._permit = self.pool.permits.request()
        if self._permit.is_granted:
            return
        with nullcontext() if self.timer is None else self.timer.paused():
            if self._attempt is None:
                self._permit.wait()
            # Every permit may belong to an attempt that is waiting for its helper thread, as this one's may be.
            while self._attempt is not None and not self._permit.wait(0.05):
                if self._attempt.has_permit():
                    spare = self.pool.spare.request()
                    kept, dropped = (spare, self._permit) if spare.wait(0.05) else (self._permit, spare)
                    self._permit = kept
                    dropped.release()

    def _release_unused_permit(self) -> None:
        if self._permit is not None and not (self._holding or self._is_reserved):
            self._permit.release()
            self._permit = None

    def _cancel_if_overdue(self) -> None:
        """Most drivers wait for a statement in C code, where neither a signal nor a cancelled task reaches them."""
        if (timer := self.timer) is not None and timer.is_overdue() and time.monotonic() >= self._cancel_at:
            self._cancel_at = time.monotonic() + _CANCEL_AGAIN
            for wrapper in self._holding.copy():
                wrapper.must_discard = True  # The cancellation must not reach another attempt's statement.
                cancelling.cancel_statement(wrapper)


def current() -> Sessions | None:
    """Returns the sessions that are installed on this thread. There are none outside workers."""
    return getattr(_local, "sessions", None)


def _forget_in_child() -> None:
    """A process that a step forks makes ordinary connections of its own."""
    if (sessions := current()) is not None:
        _local.sessions = _local.helper = None
        _inherited.append(sessions)
        _inherited.extend(wrapper.leave_pool() for wrapper in sessions._wrappers.values())


os.register_at_fork(after_in_child=_forget_in_child)
