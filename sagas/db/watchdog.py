"""Notices that one of our own statements has met a silent server, as after a failover, and aborts its connection.

Keepalives cannot see such silence behind a proxy. A statement is never aborted for being slow: the server is first
asked, on a new connection, whether it is at work on any statement of ours. Our statements can all be repeated safely.
Those of steps cannot, so they are left to the step's timeout.
"""

import os
import threading
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

from django.db.backends.signals import connection_created
from django.dispatch import receiver

from sagas._conf import config
from sagas.db.cancelling import CONNECT_TIMEOUT, abort, copy_of, end_session, note_identity, raw_connection

#: The seconds for which a statement is waited for before the server is asked about it.
PATIENCE = 3.0
_TICK = 0.5
_BETWEEN_QUESTIONS = 1.2

#: The last statement of each list returns the slow statements that the server is at work on.
_AT_WORK = {
    "postgresql": [
        "BEGIN",
        "SET LOCAL ROLE NONE",  # Another role, which may be the login's default, cannot see the login's statements.
        """
        SELECT query FROM pg_stat_activity
        WHERE usename = session_user AND datname = current_database() AND backend_type = 'client backend'
        AND (state = 'disabled' OR state = 'active' AND query_start < now() - interval '1 second')
        """,
    ],
    "mysql": [
        """
        SELECT COALESCE(LEFT(info, 1000), '') FROM information_schema.processlist
        WHERE db = DATABASE() AND command <> 'Sleep' AND time >= 1
        """
    ],
}


@receiver(connection_created)
def _note_identity(*, connection: Any, **kwargs: Any) -> None:
    if connection.vendor == "mysql":
        note_identity(raw_connection(connection))


class Watched:
    """Enter this around a few statements of ours. With a `limit`, the connection is aborted without asking."""

    __slots__ = ("db", "denials", "limit", "since")

    def __init__(self, db: Any, *, limit: float | None = None) -> None:
        self.db, self.limit = db, limit
        #: How often in a row the server has said that it is not at work.
        self.denials = 0

    def __enter__(self) -> None:
        if self.db.vendor in _AT_WORK:
            if raw_connection(self.db) is None:
                _connect(self.db)
            self.since = time.monotonic()
            _watchdog.add(self)
            self.db.execute_wrappers.insert(0, self)

    def __exit__(self, *exception: object) -> None:
        _watchdog.discard(self)
        if self in self.db.execute_wrappers:
            self.db.execute_wrappers.remove(self)

    def __call__(self, execute: Callable[..., Any], *args: Any) -> Any:
        """The time starts anew for each statement, because many quick statements are no silence."""
        self.since, self.denials = time.monotonic(), 0
        return execute(*args)

    def give_up(self) -> None:
        abort(raw_connection(self.db))


class WatchedStep(Watched):
    """Enter this around a step that uses its caller's connection. Its session is ended once it runs past `limit`.

    A worker has a supervisor for this. Under `run()`, nothing else can end a driver's wait in C code.
    """

    def give_up(self) -> None:
        """Unlike ours, a step's statement must not commit later. Making sure of that can take some seconds."""
        raw = raw_connection(self.db)
        if raw is not None:
            threading.Thread(target=end_session, args=[self.db, raw], name="sagas-cancel", daemon=True).start()


def _connect(db: Any) -> None:
    """Connects with a deadline if the project has set none. The settings are shared with other threads."""
    settings = db.settings_dict
    if "connect_timeout" not in settings["OPTIONS"] and "PGCONNECT_TIMEOUT" not in os.environ:
        db.settings_dict = {**settings, "OPTIONS": {**settings["OPTIONS"], "connect_timeout": int(_longest_wait())}}
    try:
        db.ensure_connection()
    finally:
        db.settings_dict = settings


def _longest_wait() -> float:
    """Returns how long to wait for a server that cannot even be asked."""
    return max(config().LEASE.total_seconds(), 2 * CONNECT_TIMEOUT)


class _ConnectionWatchdog:
    """One thread, which lives for as long as there is something to watch."""

    def __init__(self) -> None:
        self._reset()
        os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.RLock()
        self._watched: set[Watched] = set()
        self._running = self._wanted = False
        self._next_question = 0.0

    def add(self, watched: Watched) -> None:
        with self._lock:
            self._watched.add(watched)
            self._wanted = True
            if not self._running:
                self._running = True
                threading.Thread(target=self._run, name="sagas-connection-watchdog", daemon=True).start()

    def discard(self, watched: Watched) -> None:
        with self._lock:
            self._watched.discard(watched)

    def _abort(self, watched: Watched) -> None:
        with self._lock:
            if watched in self._watched:
                self._watched.discard(watched)
                watched.give_up()

    def _run(self) -> None:
        while True:
            time.sleep(_TICK)
            with self._lock:
                watched, now = list(self._watched), time.monotonic()
                self._running, self._wanted = self._wanted or bool(watched), False
                if not self._running:
                    return
            for each in watched:
                if each.limit is not None and now - each.since > each.limit:
                    self._abort(each)
            slow = [each for each in watched if each.limit is None and now - each.since > PATIENCE]
            if slow and now >= self._next_question:
                self._next_question = float("inf")
                threading.Thread(target=self._ask, args=[slow], name="sagas-connection-check", daemon=True).start()

    def _ask(self, slow: list[Watched]) -> None:
        is_at_work = _is_at_work(slow[0].db)
        for each in slow:
            waited = time.monotonic() - each.since
            if waited <= PATIENCE:
                continue  # It has gone on to another statement.
            each.denials = each.denials + 1 if is_at_work is False else 0
            # The server has to deny it twice, because the statement's answer may have been on its way.
            if each.denials > 1 or (is_at_work is None and waited > _longest_wait()):
                self._abort(each)
        self._next_question = time.monotonic() + _BETWEEN_QUESTIONS


def _is_at_work(db: Any) -> bool | None:
    """Returns None if the server cannot be asked."""
    try:
        with closing(copy_of(db)) as other, Watched(other, limit=PATIENCE), other.cursor() as cursor:
            for statement in _AT_WORK[other.vendor]:
                cursor.execute(statement)
            return any("sagas_" in text or text in ("", "COMMIT") for (text,) in cursor.fetchall())
    except Exception:
        return None


_watchdog = _ConnectionWatchdog()
