"""The connection to the sagas' database, and telling its troubles from a step's failures."""

import time
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

from django.core import mail
from django.db import Error, InterfaceError, OperationalError, connections, transaction
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.utils import DatabaseErrorWrapper

from sagas import _clock
from sagas._discretion import causes
from sagas.errors import InsideTransaction
from sagas.models.routing import write_alias
from sagas.store.silence import CONNECT_TIMEOUT, PATIENCE, Watched

# Lost connection, deadlock or serialization failure, out of connections, lock timeout, shutdown, and a
# primary that has become a standby.
_POSTGRESQL_TROUBLE = ("08", "40", "53300", "55P03", "57P", "25006", "25P03")
_MYSQL_READ_ONLY = {1290, 1792, 1836}
_MYSQL_TROUBLE = {1040, 1047, 1053, 1205, 1213, 1927, 2002, 2003, 2005, 2006, 2013, 2026, 2055, 4031, *_MYSQL_READ_ONLY}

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


def atomic(*, savepoint: bool = True) -> AbstractContextManager[None]:
    return transaction.atomic(using=write_alias(), savepoint=savepoint)


@contextmanager
def brief(*, savepoint: bool = False) -> Iterator[None]:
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
        mend(db, error)
        raise


@contextmanager
def mending() -> Iterator[None]:
    """Around a transaction that is guarded only in part, as no connection can be replaced inside one."""
    try:
        yield
    except Error as error:
        mend(connection(), error)
        raise


def mend(db: BaseDatabaseWrapper, error: Error) -> None:
    if db.connection is None:
        return
    needs_new_session = is_refusal(error) or _is_outdated_statement(error)
    if db.in_atomic_block:
        if needs_new_session:
            db.close_at = 0  # Django closes it at the end of the request.
    elif needs_new_session or not _is_usable(db):
        disconnect(db)


def _is_outdated_statement(error: BaseException) -> bool:
    """Whether PostgreSQL refused a prepared statement, because a column that it returns has changed its type."""
    # The code is shared with other errors, and the message is in the server's language.
    function = getattr(getattr(error.__cause__, "diag", None), "source_function", None)
    return sqlstate(error) == "0A000" and function == "RevalidateCachedQuery"


def is_refusal(error: BaseException) -> bool:
    """Whether a server that takes no writes lies behind it."""
    return any(
        sqlstate(each) == "25006" or (each.args and type(each.args[0]) is int and each.args[0] in _MYSQL_READ_ONLY)
        for each in causes(error)
        if isinstance(each, Error)
    )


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


def keep_time() -> None:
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
    if db.atomic_blocks and not db.atomic_blocks[-1]._from_testcase:  # type: ignore[attr-defined]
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


def is_trouble(error: BaseException, outer: BaseException | None = None) -> bool:
    """Whether a lost connection, a deadlock or a lock timeout on the sagas' database lies behind it."""
    return any(
        isinstance(each, Error) and (db := _raised_by(each)) and db.alias == write_alias() and _passes(each, db)
        for each in causes(error, outer)
    )


def is_worth_repeating(error: Exception) -> bool:
    """For our own statements, which are never to blame for a statement timeout, a full disk or a migration."""
    overloaded = (
        (sqlstate(error) or "").startswith(("53", "57014", "58"))
        or error.args[:1] in [(1021,), (1114,), (1317,), (1969,), (3024,)]
        or getattr(error.__cause__, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR"))
    )
    return overloaded or _is_outdated_statement(error) or is_trouble(error)


def _raised_by(error: Error) -> BaseDatabaseWrapper | None:
    # Django's errors do not name their connection, but each is raised by a wrapper that holds it.
    for frame, _ in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_code is DatabaseErrorWrapper.__exit__.__code__:
            db: BaseDatabaseWrapper = frame.f_locals["self"].wrapper
            return db
    return None


def sqlstate(error: BaseException) -> str | None:
    """PostgreSQL's code for the error, from either driver."""
    return getattr(error.__cause__, "sqlstate", None) or getattr(error.__cause__, "pgcode", None)


def _passes(error: Error, db: BaseDatabaseWrapper) -> bool:
    if isinstance(error, InterfaceError):
        return True
    if db.vendor == "postgresql":
        code = sqlstate(error)
        return code.startswith(_POSTGRESQL_TROUBLE) if code else isinstance(error, OperationalError)
    if db.vendor == "mysql":
        return bool(error.args) and error.args[0] in _MYSQL_TROUBLE
    return getattr(error.__cause__, "sqlite_errorname", "").startswith(("SQLITE_BUSY", "SQLITE_LOCKED"))


def drop_connections(*, only_broken: bool) -> None:
    """The next query connects anew. Connections inside a transaction are left to its owner."""
    for db in connections.all(initialized_only=True):
        if db.connection is not None and not db.in_atomic_block and not (only_broken and _is_usable(db)):
            disconnect(db)
