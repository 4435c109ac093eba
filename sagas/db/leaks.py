"""Finds and rolls back transactions that user code has left open. Inside one, no checkpoint would ever be committed.

That needs no carelessness. A timeout can interrupt Django's own `atomic()` while it is being entered or left.
"""

from contextlib import suppress
from typing import Any, NamedTuple

from django.db import Error, connections

from sagas import _internals
from sagas.db import sessions
from sagas.db.cancelling import raw_connection
from sagas.db.wrapper import PooledWrapper

LEFT_OPEN = "It left a database transaction open, which was rolled back."


class TransactionLeftOpen(Exception):
    """Work that an async step gave to another thread has left a transaction open there, which was rolled back."""


class Depth(NamedTuple):
    """How far a connection is inside a transaction."""

    blocks: int = 0
    savepoints: int = 0
    in_atomic_block: bool = False
    autocommit: bool = True
    #: The transaction was begun in SQL. This is known only in workers.
    is_raw: bool = False


def open_transactions() -> dict[str, Depth]:
    own, found = sessions.current(), {}
    # Asking Django for the connections twice an attempt would take a twentieth of a worker's time.
    for db in connections.all(initialized_only=True) if own is None else own.all_wrappers:
        is_manual = raw_connection(db) is not None and db.autocommit != db.settings_dict["AUTOCOMMIT"]
        is_raw = isinstance(db, PooledWrapper) and db.has_raw_transaction()
        if is_manual or is_raw or db.in_atomic_block or db.atomic_blocks:
            found[db.alias] = Depth(
                len(db.atomic_blocks), len(db.savepoint_ids), db.in_atomic_block, db.autocommit, is_raw
            )
    return found


def discard_since(before: dict[str, Depth]) -> bool:
    """Rolls back whatever has been opened since and not closed. Returns True if there was anything."""
    leaked = [alias for alias, depth in open_transactions().items() if depth != before.get(alias)]
    for alias in leaked:
        db: Any = connections[alias]
        depth = before.get(alias, Depth())
        del db.atomic_blocks[depth.blocks :], db.savepoint_ids[depth.savepoints :]
        db.needs_rollback = db.in_atomic_block = depth.in_atomic_block  # The transaction around it does the rest.
        if not db.in_atomic_block:
            db.errors_occurred = True  # No pool may use this connection again.
            with suppress(Error):
                db.close()
            db.connection, db.closed_in_transaction = None, False
    return bool(leaked)


def discard_all() -> None:
    """Call this at the start of a job, when nothing should be open but a test case's own transaction."""
    in_tests = {
        alias: depth
        for alias, depth in open_transactions().items()
        if any(map(_internals.is_test_case_block, connections[alias].atomic_blocks))
    }
    discard_since(in_tests)
