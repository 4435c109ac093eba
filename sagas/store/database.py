"""The connection to the sagas' database, and telling its troubles from a step's failures."""

import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress

from django.db import Error, InterfaceError, OperationalError, connections, transaction
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.utils import DatabaseErrorWrapper

from sagas.errors import InsideTransaction
from sagas.models.routing import write_alias

# Lost connection, deadlock or serialization failure, out of connections, lock timeout, shutdown, and a
# primary that has become a standby.
_POSTGRESQL_TROUBLE = ("08", "40", "53300", "55P03", "57P", "25006", "25P03")
_MYSQL_TROUBLE = {1040, 1053, 1205, 1213, 1290, 1927, 2002, 2003, 2006, 2013, 2026, 2055, 4031}


def connection() -> BaseDatabaseWrapper:
    return connections[write_alias()]


def atomic(*, savepoint: bool = True) -> AbstractContextManager[None]:
    return transaction.atomic(using=write_alias(), savepoint=savepoint)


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


def causes(error: BaseException, outer: BaseException | None = None) -> Iterator[BaseException]:
    """The exception, and all that led to it. `outer` is one that was being handled before any of this."""
    seen, frontier = {id(outer)}, [error]
    while frontier:
        each = frontier.pop()
        if id(each) not in seen:
            seen.add(id(each))
            yield each
            frontier.extend(link for link in (each.__cause__, each.__context__) if link is not None)
            if isinstance(each, BaseExceptionGroup):
                frontier.extend(each.exceptions)


def is_trouble(error: BaseException, outer: BaseException | None = None) -> bool:
    """Whether a lost connection, a deadlock or a lock timeout on the sagas' database lies behind it."""
    return any(
        isinstance(each, Error) and (db := _raised_by(each)) and db.alias == write_alias() and _passes(each, db)
        for each in causes(error, outer)
    )


def is_worth_repeating(error: Error) -> bool:
    """For our own statements, which are never to blame for a statement timeout or a full disk."""
    overloaded = (sqlstate(error) or "").startswith(("53", "57014")) or error.args[:1] in [(1969,), (3024,)]
    return overloaded or is_trouble(error)


def _raised_by(error: Error) -> BaseDatabaseWrapper | None:
    # Django's errors do not name their connection, but each is raised by a wrapper that holds it.
    for frame, _ in reversed(list(traceback.walk_tb(error.__traceback__))):
        if frame.f_code is DatabaseErrorWrapper.__exit__.__code__:
            db: BaseDatabaseWrapper = frame.f_locals["self"].wrapper
            return db
    return None


def sqlstate(error: Error) -> str | None:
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
        if db.connection is not None and not db.in_atomic_block and not (only_broken and db.is_usable()):
            with suppress(Error):
                db.close()


def close_before_fork() -> None:
    for db in connections.all(initialized_only=True):
        db.close()
        if close_pool := getattr(db, "close_pool", None):
            close_pool()
