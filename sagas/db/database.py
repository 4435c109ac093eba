"""The connection to the sagas' database.

There are two ways to guard it. Use `guarded()` around our own statements, and `atomic()` or `short_transaction()` for
a transaction. After an error, each of them drops a connection that is broken, so that the next try connects anew.
"""

import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from datetime import UTC, datetime
from typing import Any

from django.db import Error, connections, transaction
from django.db.backends.base.base import BaseDatabaseWrapper

from sagas import _clock, _internals
from sagas._tracebacks import causes
from sagas.db import cancelling
from sagas.db.cancelling import CONNECT_TIMEOUT, raw_connection
from sagas.db.errors import is_outdated_statement, is_refusal
from sagas.db.watchdog import PATIENCE, Watched
from sagas.db.wrapper import PooledWrapper
from sagas.errors import InsideTransaction
from sagas.models.routing import write_alias

#: These statements return the server's time in seconds, and whether it refuses writes.
_TIME_AND_READ_ONLY = {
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


def trusted(db: BaseDatabaseWrapper) -> AbstractContextManager[None]:
    """Our own statements leave nothing on a session, so inside this block they do not pin a shared connection."""
    return db.trusted() if isinstance(db, PooledWrapper) else nullcontext()


@contextmanager
def short_transaction(*, savepoint: bool = False) -> Iterator[None]:
    """A transaction with no user code in it. The server ends it, and frees its locks, if this process goes silent."""
    db = connection()
    if db.in_atomic_block:
        with trusted(db), atomic(savepoint=savepoint):
            yield
        return
    with trusted(db):
        try:
            with atomic():
                limit_idling(db)
                yield
        finally:
            allow_idling(db)


def limit_idling(db: Any, *, check_constraints: bool = False) -> None:
    """The limit lasts for the rest of the transaction. On MariaDB it lasts until `allow_idling`.

    With `check_constraints`, PostgreSQL also checks its deferred constraints, in the same round trip.
    """
    if db.vendor == "postgresql":
        first = "SET CONSTRAINTS ALL IMMEDIATE; " if check_constraints else ""
        _run(db, f"{first}SET LOCAL idle_in_transaction_session_timeout = '{_ABANDONED_AFTER}s'")
    elif db.vendor == "mysql" and db.mysql_is_mariadb and getattr(db, "sagas_limited", None) is not raw_connection(db):
        _run(db, f"SET SESSION idle_transaction_timeout = {_ABANDONED_AFTER}")
        if getattr(db, "sagas_own", False):  # Nobody else uses the writer's connection, so it keeps the limit.
            db.sagas_limited = raw_connection(db)


def allow_idling(db: Any) -> None:
    stays = getattr(db, "sagas_own", False)
    if db.vendor == "mysql" and raw_connection(db) is not None and not stays and db.mysql_is_mariadb:
        with suppress(Error):
            _run(db, "SET SESSION idle_transaction_timeout = DEFAULT")


def _run(db: BaseDatabaseWrapper, statement: str) -> None:
    with trusted(db), db.cursor() as cursor:
        cursor.execute(statement)


@contextmanager
def guarded() -> Iterator[None]:
    """Enter this around our own statements. A connection that is silent, broken or a standby's fails only once."""
    db = connection()
    with trusted(db):
        try:
            with Watched(db):
                yield
        except Error as error:
            _reconnect_after(db, error)
            raise


def _reconnect_after(db: BaseDatabaseWrapper, error: Error) -> None:
    if raw_connection(db) is None:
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
    """Closes the connection for good. Django's pool would hand it out again, and its others to the same server."""
    db.errors_occurred = True
    if (raw := raw_connection(db)) is not None and not isinstance(db, PooledWrapper):
        if db.vendor == "postgresql":
            cancelling.close(db, raw)
        if pool := getattr(db, "pool", None):
            getattr(pool, "drain", pool.check)()
    with suppress(Error):
        db.close()


def is_writable() -> bool:
    """Asks the server, and sets saga time by its clock if it is. If it is not, the next query connects anew."""
    db = connection()
    with guarded(), db.cursor() as cursor:
        asked_at = time.monotonic()
        cursor.execute(_TIME_AND_READ_ONLY.get(db.vendor, _TIME_AND_READ_ONLY["sqlite"]))
        seconds, read_only = cursor.fetchone()
    if read_only:
        if not db.in_atomic_block:
            disconnect(db)
    elif not _internals.is_under_test_runner():
        _clock.follow(datetime.fromtimestamp(float(seconds), UTC), asked_at)
    return not read_only


def sync_clock() -> None:
    """Call this before setting a lease or a timer. It costs a query every few seconds.

    It does nothing under a test runner, because tests freeze the time and count queries.
    """
    if _clock.is_stale() and not _internals.is_under_test_runner():
        is_writable()


def connect_promptly() -> None:
    """Has this process give up a new connection soon if it gets no answer. Only workers do so, as they try again."""
    db = connection()
    if db.vendor in ("postgresql", "mysql"):
        db.settings_dict["OPTIONS"].setdefault("connect_timeout", CONNECT_TIMEOUT)


def refuse_inside_transaction(what: str, remedy: str) -> None:
    """As `atomic(durable=True)` does, this overlooks the transaction of a test case."""
    db = connection()
    if db.atomic_blocks and not _internals.is_test_case_block(db.atomic_blocks[-1]):
        if db.settings_dict["ATOMIC_REQUESTS"]:
            remedy += (
                " ATOMIC_REQUESTS puts each view in a transaction, unless it has @transaction.non_atomic_requests."
            )
        raise InsideTransaction(f"{what} cannot be called inside atomic(). {remedy}")


@contextmanager
def as_if_autocommit() -> Iterator[None]:
    """Imitates autocommit inside a test's transaction: writes stay if the block raises, and errors break nothing."""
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
        if raw_connection(db) is not None and not db.in_atomic_block and not (only_broken and _is_usable(db)):
            disconnect(db)
