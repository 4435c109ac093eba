"""Stops a statement or a session on the database server, from any thread.

Closing the socket is not enough. A server that waits for a row's lock does not notice that, and commits the statement
once the lock is free. That could be after the step's undo has run.
"""

import logging
import os
import socket
import threading
import time
from collections import ChainMap
from contextlib import closing, suppress
from typing import Any

CONNECT_TIMEOUT = 4
#: Seconds for which the end of a session is waited for.
_PATIENCE = 5.0
_STATEMENT_UNDER_WAY = 1


def raw_connection(db: Any) -> Any:
    """Returns the driver's connection. Unlike `db.connection`, this does not pin a shared one."""
    return vars(db).get("connection")


def copy_of(db: Any, **options: Any) -> Any:
    """Returns another wrapper for the same database, which bypasses Django's pool."""
    own = {name: value for name, value in db.settings_dict["OPTIONS"].items() if name != "pool"} | options
    if db.vendor in ("postgresql", "mysql"):
        own.setdefault("connect_timeout", CONNECT_TIMEOUT)
    # The other settings are read from the original each time, so a password that is rotated in place takes effect.
    return type(db)(ChainMap({"OPTIONS": own}, db.settings_dict), db.alias)


def note_identity(raw: Any) -> None:
    """mysqlclient answers no question while a statement is under way, so these facts are noted beforehand."""
    if hasattr(raw, "thread_id") and not hasattr(raw, "sagas_thread_id"):
        raw.sagas_thread_id = raw.thread_id()
        raw.sagas_descriptor = raw.fileno() if hasattr(raw, "fileno") else None


def cancel_statement(db: Any) -> None:
    """Asks the server to stop whatever the connection is doing. It returns at once, and never raises."""
    if (raw := raw_connection(db)) is not None:
        _in_background(db, raw, "QUERY")


def end_session(db: Any, raw: Any = None) -> None:
    """Returns once the session can commit nothing more, or after a few seconds if the server does not answer."""
    raw = raw_connection(db) if raw is None else raw
    if raw is None:
        return
    if db.vendor == "mysql":
        _in_background(db, raw, "CONNECTION").join(_PATIENCE)
    elif db.vendor == "postgresql":
        with suppress(Exception):
            _await_backend_exit(db, raw)
    abort(raw)


def close(db: Any, raw: Any) -> None:
    """Closes a driver's connection. A timeout may have interrupted psycopg in the middle of a statement."""
    with suppress(Exception):
        if db.vendor == "postgresql" and not raw.closed and raw.info.transaction_status == _STATEMENT_UNDER_WAY:
            end_session(db, raw)
        raw.close()


def abort(raw: Any) -> None:
    """Cuts the connection off on our side, so that a thread that waits on it gets an error and can write no more."""
    with suppress(Exception):
        if hasattr(raw, "interrupt"):  # SQLite
            # Closing it under a thread that is using it would crash the process. A statement that is under way
            # ends with an error or with no rows, because the rollback can overwrite its error.
            raw.interrupt()
            raw.execute("PRAGMA query_only = ON")
            raw.rollback()
        else:
            with _socket_of(raw) as end:
                end.shutdown(socket.SHUT_RDWR)


def _socket_of(raw: Any) -> socket.socket:
    try:
        descriptor = raw.fileno()
    except raw.ProgrammingError as error:
        if "in use" not in str(error):
            raise
        descriptor = raw.sagas_descriptor
    return socket.socket(fileno=os.dup(descriptor))


def _await_backend_exit(db: Any, raw: Any) -> None:
    """PostgreSQL hangs up only after it has rolled back. Unlike `pg_terminate_backend`, this works through a pooler."""
    give_up_at, cancel = time.monotonic() + _PATIENCE, _in_background(db, raw, "QUERY")
    with _socket_of(raw) as end:
        cancel.join(1)
        end.shutdown(socket.SHUT_WR)
        while time.monotonic() < give_up_at:
            try:
                if not end.recv(65536, socket.MSG_DONTWAIT):
                    return
            except BlockingIOError:
                time.sleep(0.01)
    logging.getLogger("sagas").warning("The database did not confirm that a timed-out statement has ended.")


def _in_background(db: Any, raw: Any, what: str) -> threading.Thread:
    """A cancellation needs a new connection, which hangs if the server has gone silent."""

    def cancel() -> None:
        with suppress(Exception):
            if db.vendor == "mysql":
                with closing(copy_of(db)) as other, other.cursor() as cursor:
                    cursor.execute(f"KILL {what} {int(raw.sagas_thread_id)}")
            elif db.vendor == "sqlite":
                raw.interrupt()
            else:
                getattr(raw, "cancel_safe", raw.cancel)()

    thread = threading.Thread(target=cancel, name="sagas-cancel", daemon=True)
    thread.start()
    return thread
