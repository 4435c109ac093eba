"""Transactions that user code leaves open. Inside one, no claim or checkpoint would ever be committed.

It takes no carelessness: a timeout can interrupt Django's own `atomic()` halfway in or out.
"""

import threading
from contextlib import suppress
from typing import Any, TypeAlias

from django.db import Error, connections
from django.db.backends.signals import connection_created
from django.dispatch import receiver

from sagas import _internals

#: For each connection inside a transaction: its atomic blocks, its savepoints, and Django's two flags.
Depths: TypeAlias = dict[str, tuple[int, int, bool, bool]]


class _Known(threading.local):
    """This thread's connections. Asking Django for them twice an attempt takes a twentieth of the worker's time."""

    connections: list[Any] | None = None


_known = _Known()


@receiver(connection_created)
def _forget(**kwargs: Any) -> None:
    _known.connections = None


def open_transactions() -> Depths:
    if (known := _known.connections) is None:
        known = _known.connections = list(connections.all(initialized_only=True))
    found = {}
    for db in known:
        manual = db.connection is not None and db.autocommit != db.settings_dict["AUTOCOMMIT"]
        if manual or db.in_atomic_block or db.atomic_blocks:
            found[db.alias] = len(db.atomic_blocks), len(db.savepoint_ids), db.in_atomic_block, db.autocommit
    return found


def discard_since(before: Depths) -> bool:
    """Roll back whatever has been opened since, and not closed. True if there was any."""
    leaked = [alias for alias, depth in open_transactions().items() if depth != before.get(alias)]
    for alias in leaked:
        db: Any = connections[alias]
        blocks, savepoints, db.in_atomic_block, _ = before.get(alias, (0, 0, False, True))
        del db.atomic_blocks[blocks:], db.savepoint_ids[savepoints:]
        db.needs_rollback = db.in_atomic_block  # The transaction around it does the rest.
        if not db.in_atomic_block:
            db.errors_occurred = True  # So that it is not lent to another attempt.
            with suppress(Error):
                db.close()
            db.connection, db.closed_in_transaction = None, False
    return bool(leaked)


def discard_all() -> None:
    """For the start of a job, when nothing should be open but a test case's own transaction."""
    in_tests = {
        alias: depth
        for alias, depth in open_transactions().items()
        if any(map(_internals.is_test_case_block, connections[alias].atomic_blocks))
    }
    discard_since(in_tests)
