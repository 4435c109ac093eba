"""Running the hot statements on PostgreSQL as prepared statements, straight through libpq.

Parsing and planning a checkpoint cost the server more than running it, and a cursor costs the client more
than the engine does. Statements are named after their text, so behind a pooler that hands us another
session a name is either missing or right. An ordinary cursor is used whenever there is a reason for one.
"""

import hashlib
import itertools
import re
import time
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import timedelta
from functools import cache
from typing import Any
from uuid import UUID

from django.db.backends.base.base import BaseDatabaseWrapper

# The statement is missing, or a column has changed its type. Either way, nothing was run.
_UNUSABLE = (b"26000", b"0A000")
_ALREADY_PREPARED = b"42P05"
#: A connection that lives for one request would only lose by preparing.
_PREPARE_AT_USE = 3
#: Seconds. A plan that was made for a tiny table scans all of it, and must not outlast a burst of starts.
_PLAN_LIFE = 1.0
_PRINTERS: dict[type, Callable[[Any], bytes | None]] = {
    str: str.encode,
    type(None): lambda _: None,
    int: b"%d".__mod__,
    timedelta: lambda duration: b"%.6f s" % duration.total_seconds(),
    UUID: lambda uuid: b"%032x" % uuid.int,
}


class _Session:
    def __init__(self, connection: Any) -> None:
        from psycopg.adapt import Transformer

        self.connection = connection
        self.loader = Transformer(connection)
        self.uses: Counter[bytes] = Counter()
        self.prepared: set[bytes] = set()
        self.planned_at = time.monotonic()
        self.usable = True


def execute(db: BaseDatabaseWrapper, statement: str, values: Sequence[Any]) -> tuple[int, Any]:
    """The number of rows that it touched, and the first row that it returned, if any."""
    db.ensure_connection()
    # In a transaction, a missing statement would spoil it. Only psycopg 3 has `pgconn`.
    if db.autocommit and not (db.queries_logged or db.execute_wrappers) and hasattr(db.connection, "pgconn"):
        with db.wrap_database_errors:
            if (answer := _execute_prepared(_session_of(db), statement, values)) is not None:
                return answer
    with db.cursor() as cursor:
        cursor.execute(statement, values)
        return cursor.rowcount, cursor.fetchone() if cursor.description else None


def _session_of(db: BaseDatabaseWrapper) -> _Session:
    session: _Session | None = getattr(db, "_sagas_session", None)
    if session is None or session.connection is not db.connection:
        session = db._sagas_session = _Session(db.connection)  # type: ignore[attr-defined]
    return session


def _execute_prepared(session: _Session, statement: str, values: Sequence[Any]) -> tuple[int, Any] | None:
    connection = session.connection
    name, text = _name_and_text(statement)
    uses = session.uses[name] = session.uses[name] + 1
    if uses < _PREPARE_AT_USE or not session.usable:
        return None
    if name not in session.prepared:
        _check(connection, connection.pgconn.prepare(name, text), _ALREADY_PREPARED)
        session.prepared.add(name)
    # An insert has no plan to go stale, and its connection is the caller's, with plans of its own.
    if time.monotonic() - session.planned_at > _PLAN_LIFE and b"WHERE" in text:
        _check(connection, connection.pgconn.exec_(b"DISCARD PLANS"))
        session.planned_at = time.monotonic()
    result = connection.pgconn.exec_prepared(name, _as_text(values))
    if not _check(connection, result, *_UNUSABLE):
        session.usable = False
        return None
    if not result.ntuples:
        return result.command_tuples, None
    session.loader.set_pgresult(result)
    return result.command_tuples, session.loader.load_row(0, tuple)


@cache
def _name_and_text(statement: str) -> tuple[bytes, bytes]:
    numbers = itertools.count(1)
    text = re.sub("%s", lambda match: f"${next(numbers)}", statement).encode()
    return b"sagas_" + hashlib.sha256(text).hexdigest()[:24].encode(), text


def _as_text(values: Sequence[Any]) -> list[bytes | None]:
    """Text, numbers, booleans, UUIDs and aware times all print as PostgreSQL reads them."""
    return [_PRINTERS.get(type(value), _print)(value) for value in values]


def _print(value: Any) -> bytes:
    return str(value).encode()


def _check(connection: Any, result: Any, *tolerated: bytes) -> bool:
    """Raises what psycopg would have, or returns False for a tolerated error."""
    if not result.error_message:
        return True
    import psycopg

    if connection.broken:
        raise psycopg.OperationalError(result.error_message.decode(errors="replace"))
    if result.error_field(psycopg.pq.DiagnosticField.SQLSTATE) not in tolerated:
        raise psycopg.errors.error_from_result(result)
    return False
