"""Tells the database's troubles, which pass, from errors that a statement or a step is to blame for."""

from django.db import Error, InterfaceError, OperationalError
from django.db.backends.base.base import BaseDatabaseWrapper

from sagas import _internals
from sagas._tracebacks import causes
from sagas.models.routing import write_alias

# These codes stand for a lost connection, a deadlock or serialization failure, too many connections, a lock timeout, a
# shutdown, and a primary that has become a standby.
_POSTGRESQL_TROUBLE = ("08", "40", "53300", "55P03", "57P", "25006", "25P03")
_MYSQL_LOST = {2002, 2003, 2005, 2006, 2013, 2026, 2055}
_MYSQL_READ_ONLY = {1290, 1792, 1836}
_MYSQL_TROUBLE = {1040, 1047, 1053, 1203, 1205, 1213, 1226, 1927, 4031, *_MYSQL_LOST, *_MYSQL_READ_ONLY}


def sqlstate(error: BaseException) -> str | None:
    """Returns PostgreSQL's code for the error, from either driver."""
    return getattr(error.__cause__, "sqlstate", None) or getattr(error.__cause__, "pgcode", None)


def is_trouble(error: BaseException, outer: BaseException | None = None) -> bool:
    """Says whether a lost connection, a deadlock or a lock timeout on the sagas' database lies behind the error."""
    for each in causes(error, outer):
        db = _internals.connection_that_raised(each) if isinstance(each, Error) else None
        if db is not None and db.alias == write_alias() and _is_transient(each, db):
            return True
    return False


def is_worth_repeating(error: Exception) -> bool:
    """Our own statements are also repeated after a statement timeout, a full disk or a migration."""
    overloaded = (
        (sqlstate(error) or "").startswith(("53", "57014", "58"))
        or error.args[:1] in [(1021,), (1114,), (1317,), (1969,), (3024,)]
        or getattr(error.__cause__, "sqlite_errorname", "").startswith(("SQLITE_FULL", "SQLITE_IOERR"))
    )
    return overloaded or is_outdated_statement(error) or is_trouble(error)


def is_outdated_statement(error: BaseException) -> bool:
    """Says whether PostgreSQL refused a prepared statement because a column that it returns has changed its type."""
    # The code is shared with other errors, and the message is in the server's language.
    function = getattr(getattr(error.__cause__, "diag", None), "source_function", None)
    return sqlstate(error) == "0A000" and function == "RevalidateCachedQuery"


def is_refusal(error: BaseException) -> bool:
    """Says whether the error came from a server that takes no writes, such as a standby."""
    return any(
        sqlstate(each) == "25006" or (each.args and type(each.args[0]) is int and each.args[0] in _MYSQL_READ_ONLY)
        for each in causes(error)
        if isinstance(each, Error)
    )


def _is_transient(error: BaseException, db: BaseDatabaseWrapper) -> bool:
    if isinstance(error, InterfaceError):
        return True
    if db.vendor == "postgresql":
        code = sqlstate(error)
        return code.startswith(_POSTGRESQL_TROUBLE) if code else isinstance(error, OperationalError)
    if db.vendor == "mysql":
        return bool(error.args) and error.args[0] in _MYSQL_TROUBLE
    return getattr(error.__cause__, "sqlite_errorname", "").startswith(("SQLITE_BUSY", "SQLITE_LOCKED"))
