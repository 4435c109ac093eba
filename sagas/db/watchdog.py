"""Noticing a database connection that has gone silent, as after a failover, and cutting it so that its wait ends.

Keepalives cannot see this behind a proxy. A statement is not cut for being slow: the server is asked, on a new
connection, whether it is at work on any such statement.
"""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from django.db.backends.signals import connection_created
from django.dispatch import receiver

from sagas._conf import config

#: Seconds that a statement is waited for before the server is asked about it.
PATIENCE = 3.0
CONNECT_TIMEOUT = 4
_TICK = 0.5
_BETWEEN_QUESTIONS = 1.2

_AT_WORK = {
    "postgresql": """
        SELECT query FROM pg_stat_activity
        WHERE usename = session_user AND datname = current_database() AND backend_type = 'client backend'
        AND (state = 'disabled' OR state = 'active' AND query_start < now() - interval '1 second')
    """,
    "mysql": """
        SELECT COALESCE(LEFT(info, 1000), '') FROM information_schema.processlist
        WHERE db = DATABASE() AND command <> 'Sleep' AND time >= 1
    """,
}


def copy_of(db: Any, **options: Any) -> Any:
    """Another connection to the same database, past Django's pool."""
    twin = db.copy()
    twin.settings_dict["OPTIONS"].pop("pool", None)
    twin.settings_dict["OPTIONS"].update(options)
    if db.vendor in _AT_WORK:
        twin.settings_dict["OPTIONS"].setdefault("connect_timeout", CONNECT_TIMEOUT)
    return twin


@receiver(connection_created)
def _note_descriptor(*, connection: Any, **kwargs: Any) -> None:
    if connection.vendor == "mysql" and hasattr(connection.connection, "fileno"):
        connection.connection.sagas_descriptor = connection.connection.fileno()


def _descriptor(raw: Any) -> int:
    try:
        return int(raw.fileno())
    except raw.ProgrammingError as error:
        if "in use" not in str(error):
            raise
        return int(raw.sagas_descriptor)  # mysqlclient does not say while a statement is under way.


def abort(raw: Any) -> None:
    """End a driver's connection from any thread. It is rolled back, and its user can write no more."""
    with suppress(Exception):
        if hasattr(raw, "interrupt"):  # SQLite
            # To close it under a thread that is using it would crash the process. A statement that is under way
            # ends with an error or with no rows, as the rollback can overwrite its error.
            raw.interrupt()
            raw.execute("PRAGMA query_only = ON")
            raw.rollback()
        else:
            with socket.socket(fileno=os.dup(_descriptor(raw))) as end:
                end.shutdown(socket.SHUT_RDWR)


class Watched:
    """Around a few statements of ours; or, with `ours=False`, one of a step's. `limit` cuts without asking."""

    __slots__ = ("db", "denials", "limit", "ours", "since")

    def __init__(self, db: Any, *, ours: bool = True, limit: float | None = None) -> None:
        self.db, self.ours, self.limit = db, ours, limit
        self.denials = 0

    def __enter__(self) -> None:
        if self.db.vendor in _AT_WORK:
            if self.db.connection is None:
                _connect(self.db)
            self.since = time.monotonic()
            _watchdog.add(self)
            if self.ours:
                self.db.execute_wrappers.insert(0, self)

    def __exit__(self, *exception: object) -> None:
        _watchdog.discard(self)
        if self in self.db.execute_wrappers:
            self.db.execute_wrappers.remove(self)

    def __call__(self, execute: Callable[..., Any], *args: Any) -> Any:
        """Each statement has the time to itself, as many quick ones are no silence."""
        self.since, self.denials = time.monotonic(), 0
        return execute(*args)


def _watch_statement(execute: Callable[..., Any], sql: str, params: Any, many: bool, context: dict[str, Any]) -> Any:
    db = context["connection"]
    if many or isinstance(db.execute_wrappers[0], Watched):
        return execute(sql, params, many, context)
    with Watched(db, ours=False):
        return execute(sql, params, many, context)


@contextmanager
def each_statement_watched(db: Any) -> Iterator[None]:
    # Not `execute_wrapper`, which in the end takes off whichever wrapper was added last.
    db.execute_wrappers.insert(0, _watch_statement)
    try:
        yield
    finally:
        db.execute_wrappers.remove(_watch_statement)


def _connect(db: Any) -> None:
    """With a deadline, if the project has set none. Other threads share its settings."""
    settings = db.settings_dict
    if "connect_timeout" not in settings["OPTIONS"] and "PGCONNECT_TIMEOUT" not in os.environ:
        db.settings_dict = {**settings, "OPTIONS": {**settings["OPTIONS"], "connect_timeout": int(_longest_wait())}}
    try:
        db.ensure_connection()
    finally:
        db.settings_dict = settings


def _longest_wait() -> float:
    """For a server that cannot even be asked."""
    return max(config().LEASE.total_seconds(), 2 * CONNECT_TIMEOUT)


class _ConnectionWatchdog:
    """One thread that lives while there is something to watch."""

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
                threading.Thread(target=self._run, name="sagas-silence", daemon=True).start()

    def discard(self, watched: Watched) -> None:
        with self._lock:
            self._watched.discard(watched)

    def _cut(self, watched: Watched) -> None:
        with self._lock:
            if watched in self._watched:
                self._watched.discard(watched)
                abort(watched.db.connection)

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
                    self._cut(each)
            slow = [each for each in watched if each.limit is None and now - each.since > PATIENCE]
            if slow and now >= self._next_question:
                self._next_question = float("inf")
                threading.Thread(target=self._ask, args=[slow], name="sagas-silence", daemon=True).start()

    def _ask(self, slow: list[Watched]) -> None:
        try:
            twin = copy_of(slow[0].db)
            twin.settings_dict["OPTIONS"].pop("assume_role", None)  # Another role cannot see the statements.
            with closing(twin), Watched(twin, limit=PATIENCE), twin.cursor() as cursor:
                cursor.execute(_AT_WORK[twin.vendor])
                at_work = [statement for (statement,) in cursor.fetchall()]
        except Exception:
            at_work = None
        for each in slow:
            if time.monotonic() - each.since <= PATIENCE:
                continue  # It has gone on to another statement.
            if at_work is None:
                silent = each.ours and time.monotonic() - each.since > _longest_wait()
            else:
                # Twice, as the answer to the statement may have been on its way.
                busy = any(not each.ours or "sagas_" in text or text in ("", "COMMIT") for text in at_work)
                each.denials = 0 if busy else each.denials + 1
                silent = each.denials > 1
            if silent:
                self._cut(each)
        self._next_question = time.monotonic() + _BETWEEN_QUESTIONS


_watchdog = _ConnectionWatchdog()
