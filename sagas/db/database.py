"""The connection to the sagas' database.

There are two ways to guard it. Use `guarded()` around our own statements, and `atomic()` or `short_transaction()` for
a transaction. After an error, each of them drops a connection that is broken, so that the next try connects anew.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

from django.core import mail
from django.db import Error, connections, transaction
from django.db.backends.base.base import BaseDatabaseWrapper

from sagas import _clock, _internals
from sagas._tracebacks import causes
from sagas.db.errors import is_outdated_statement, is_refusal
from sagas.db.watchdog import CONNECT_TIMEOUT, PATIENCE, Watched
from sagas.errors import InsideTransaction
from sagas.models.routing import write_alias

#: The server's time in seconds, and whether it refuses writes.
_STANDING = {
    "postgresql": "SELECT extract(epoch FROM clock_timestamp()), current_setting('transaction_read_only') = 'on'",
    "mysql": """
        SELECT TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) / 1e6, CONCAT(@@read_only) IN ('1', 'ON')
    """,
    "sqlite": "SELECT (julianday('now') - 2440587.5) * 86400, 0",
}
#: Seconds after which the server ends a transaction of ours whose process has frozen or been cut off.
_ABANDONED_AFTER = 5


def connection() -> BaseDatabaseWrapper:
    return connections[write_alias()]


@contextmanager
def atomic(*, savepoint: bool = True) -> Iterator[None]:
    db = connection()
    try:
        with transaction.atomic(using=db.alias, savepoint=savepoint):
            yield
    except Error as error:
        if not db.in_atomic_block:  # No connection can be replaced inside a transaction.
            _reconnect_after(db, error)
        elif is_refusal(error):
            db.close_at = 0  # Django closes it at the end of the request.
        raise


@contextmanager
def short_transaction(*, savepoint: bool = False) -> Iterator[None]:
    """A transaction with no user code in it. Its locks do not outlast a process that goes silent."""
    db = connection()
    if db.in_atomic_block:
        with atomic(savepoint=savepoint):
            yield
        return
    try:
        with atomic():
            limit_idling(db)
            yield
    finally:
        allow_idling(db)


def limit_idling(db: Any) -> None:
    """For the rest of the transaction; on MariaDB, until `allow_idling`."""
    if db.vendor == "postgresql":
        _run(db, f"SET LOCAL idle_in_transaction_session_timeout = '{_ABANDONED_AFTER}s'")
    elif db.vendor == "mysql" and db.mysql_is_mariadb and getattr(db, "sagas_idles_briefly", None) is not db.connection:
        _run(db, f"SET SESSION idle_transaction_timeout = {_ABANDONED_AFTER}")
        if getattr(db, "sagas_own", False):
            db.sagas_idles_briefly = db.connection


def allow_idling(db: Any) -> None:
    stays = getattr(db, "sagas_own", False)
    if db.vendor == "mysql" and db.connection is not None and not stays and db.mysql_is_mariadb:
        with suppress(Error):
            _run(db, "SET SESSION idle_transaction_timeout = DEFAULT")


def _run(db: BaseDatabaseWrapper, statement: str) -> None:
    with db.cursor() as cursor:
        cursor.execute(statement)


@contextmanager
def guarded() -> Iterator[None]:
    """For our own statements. A connection that is silent, broken or a standby's fails once, and is not used again."""
    db = connection()
    try:
        with Watched(db):
            yield
    except Error as error:
        _reconnect_after(db, error)
        raise


def _reconnect_after(db: BaseDatabaseWrapper, error: Error) -> None:
    if db.connection is None:
        return
    needs_new_session = is_refusal(error) or is_outdated_statement(error)
    if db.in_atomic_block:
        if needs_new_session:
            db.close_at = 0  # Django closes it at the end of the request.
    elif needs_new_session or not _is_usable(db):
        disconnect(db)


def _is_usable(db: BaseDatabaseWrapper) -> bool:
    with Watched(db, limit=PATIENCE):
        return db.is_usable()


def disconnect(db: Any) -> None:
    """For good: Django's pool would hand the connection out again, and the others that it has to that server."""
    db.errors_occurred = True
    if db.connection is not None and db.settings_dict["OPTIONS"].get("pool"):
        db.connection.close()
        getattr(db.pool, "drain", db.pool.check)()
    with suppress(Error):
        db.close()


def is_writable() -> bool:
    """Asks the server, and sets saga time by its clock if it is. If it is not, the next query connects anew."""
    db = connection()
    with guarded(), db.cursor() as cursor:
        asked_at = time.monotonic()
        cursor.execute(_STANDING.get(db.vendor, _STANDING["sqlite"]))
        seconds, read_only = cursor.fetchone()
    if read_only:
        if not db.in_atomic_block:
            disconnect(db)
    elif not _in_tests():
        _clock.follow(datetime.fromtimestamp(float(seconds), UTC), asked_at)
    return not read_only


def _in_tests() -> bool:
    """There people freeze the time, and count queries."""
    return hasattr(mail, "outbox")


def sync_clock() -> None:
    """Called ahead of whatever sets a lease or a timer. It costs a query every few seconds."""
    if _clock.is_stale() and not _in_tests():
        is_writable()


def connect_promptly() -> None:
    """For a process of ours, which tries again: a new connection that gets no answer is soon given up."""
    db = connection()
    if db.vendor in ("postgresql", "mysql"):
        db.settings_dict["OPTIONS"].setdefault("connect_timeout", CONNECT_TIMEOUT)


def refuse_inside_transaction(what: str, remedy: str) -> None:
    """As `atomic(durable=True)` does, this overlooks the transaction of a test case."""
    db = connection()
    if db.atomic_blocks and not _internals.is_test_case_block(db.atomic_blocks[-1]):
        raise InsideTransaction(f"{what} cannot be called inside atomic(). {remedy}")


@contextmanager
def as_if_autocommit() -> Iterator[None]:
    """For a test's transaction: what the block wrote stays if it raises, and a failed query breaks nothing."""
    raised = None
    with atomic():
        try:
            yield
        except BaseException as error:
            raised = error
            if any(isinstance(each, Error) for each in causes(error)):
                connection().set_rollback(True)
    if raised is not None:
        raise raised


def drop_connections(*, only_broken: bool) -> None:
    """The next query connects anew. Connections inside a transaction are left to its owner."""
    for db in connections.all(initialized_only=True):
        if db.connection is not None and not db.in_atomic_block and not (only_broken and _is_usable(db)):
            disconnect(db)
