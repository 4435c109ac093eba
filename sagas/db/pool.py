"""The database connections that the steps of a process share.

Each thread has Django's usual wrappers, of a subclass that borrows the driver's connection at its first query and
gives it back when it is closed, as a backend with a pool does.
"""

import copy
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from typing import Any, NamedTuple

from django.db import connections
from django.db.utils import load_backend

from sagas.db.semaphore import FairSemaphore, Permit
from sagas.db.watchdog import abort

#: Seconds. So briefly idle a connection needs no test before it is lent, and an idle worker holds none.
_LONGEST_IDLE = 2.0
#: So that connections follow a name to another server even if the old one goes on answering.
_LONGEST_LIFE = 300.0


class _Loan(NamedTuple):
    raw: Any
    opened_at: float
    returned_at: float = 0


class ConnectionPool:
    """One place lets an attempt connect to each database, so that two attempts cannot wait for each other."""

    def __init__(self, most: int) -> None:
        self.places = FairSemaphore(most)
        self._lock = threading.Lock()
        self._idle: dict[str, list[_Loan]] = defaultdict(list)
        self._distrusted_before = 0.0

    def take(self, alias: str) -> _Loan | None:
        with self._lock:
            return idle.pop() if (idle := self._idle[alias]) else None

    def put(self, alias: str, loan: _Loan) -> bool:
        now = time.monotonic()
        with self._lock:
            if wanted := loan.opened_at > max(self._distrusted_before, now - _LONGEST_LIFE):
                self._idle[alias].append(loan._replace(returned_at=now))
        return wanted

    def close_idle(self, older_than: float = _LONGEST_IDLE) -> None:
        stale, limit = [], time.monotonic() - older_than
        with self._lock:
            for loans in self._idle.values():
                while loans and loans[0].returned_at <= limit:
                    stale.append(loans.pop(0))
        for loan in stale:
            with suppress(Exception):
                loan.raw.close()

    def distrust(self) -> None:
        """One connection has met trouble, so none of those that are open is lent again."""
        self._distrusted_before = time.monotonic()
        self.close_idle(0)


class ThreadConnections:
    """Made on the thread that it serves. `waiting` is entered while that waits for a place."""

    def __init__(self, pool: ConnectionPool, waiting: Callable[[], AbstractContextManager[Any]]) -> None:
        self.pool = pool
        self._waiting = waiting
        self._permit: Permit | None = None
        self._open: set[Any] = set()
        for alias, given in connections.settings.items():
            settings = copy.copy(given)
            settings["OPTIONS"] = {name: value for name, value in given["OPTIONS"].items() if name != "pool"}
            with suppress(Exception):  # A database that cannot be used says so to the step that tries.
                db = _borrowing(load_backend(settings["ENGINE"]).DatabaseWrapper)(settings, alias)
                db.owner, connections[alias] = self, db

    def reserve(self) -> None:
        if self._permit is None:
            self._permit = self.pool.places.request()
            with self._waiting():
                self._permit.granted.wait()

    def has_place(self) -> bool:
        return self._permit is not None

    def opening(self, db: Any) -> None:
        self.reserve()
        self._open.add(db)

    def closed(self, db: Any) -> None:
        self._open.discard(db)
        self._leave_if_unused()

    def _leave_if_unused(self) -> None:
        if not self._open and self._permit is not None:
            self._permit.release()
            self._permit = None

    def give_back(self) -> None:
        for db in list(self._open):
            with suppress(Exception):
                db.close()
            db.queries_log.clear()  # With DEBUG on, each thread would keep thousands.
            self.closed(db)
        self._leave_if_unused()

    def revoke(self, *, roll_back: bool) -> None:
        """Called on another thread, for an attempt that is stuck: its place, and its locks, are needed."""
        if roll_back:
            self.pool.distrust()  # A SQLite connection that is cut stays open, and must not be lent again.
            for db in list(self._open):
                abort(db.connection)
        if (permit := self._permit) is not None:
            permit.release()


@cache
def _borrowing(backend: Any) -> Any:
    class DatabaseWrapper(backend):  # type: ignore[misc]
        owner: ThreadConnections | None = None

        def get_new_connection(self, conn_params: Any) -> Any:
            if self.owner is None:  # A copy.
                return super().get_new_connection(conn_params)
            self.owner.opening(self)
            try:
                self._loan = self.owner.pool.take(self.alias) or _Loan(
                    super().get_new_connection(conn_params), time.monotonic()
                )
            except BaseException:
                self.owner.closed(self)
                raise
            return self._loan.raw

        def _close(self) -> None:
            if self.owner is None or self.connection is None:
                super()._close()
                return
            is_clean = self.autocommit and not (self.in_atomic_block or self.errors_occurred)
            try:
                if not (is_clean and not _in_transaction(self) and self.owner.pool.put(self.alias, self._loan)):
                    super()._close()
            finally:
                self.owner.closed(self)

    return DatabaseWrapper


def _in_transaction(db: Any) -> bool:
    """One that was begun in SQL, behind Django's back. MySQL's driver cannot tell."""
    if db.vendor == "postgresql":
        return bool(db.connection.closed or db.connection.info.transaction_status)
    return bool(getattr(db.connection, "in_transaction", False))
