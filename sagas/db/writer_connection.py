"""The connection on which a worker claims sagas and writes checkpoints. No step can wait for it or spoil it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from django.db import ProgrammingError, connections

from sagas.db import database
from sagas.db.cancelling import copy_of

#: Seconds. A plan that was made for a tiny table scans all of it, and must not outlast a burst of starts.
_PLAN_LIFE = 1.0


class WriterConnection:
    def __init__(self, *, is_copy: bool = True) -> None:
        """Without `is_copy` it is this thread's usual connection, which steps leave alone as they have their own."""
        usual: Any = database.connection()
        self.db, self.is_copy = usual, is_copy
        self._prepares = is_copy and usual.vendor == "postgresql" and usual.Database.__name__ == "psycopg"
        if is_copy:
            self.db = copy_of(usual, **({"server_side_binding": True} if self._prepares else {}))
            self.db.sagas_own = True
            self.db.inc_thread_sharing()
        self._session: Any = None
        self._planned_at = 0.0

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Inside the block, this thread's queries go through this connection."""
        alias = self.db.alias
        usual, connections[alias] = connections[alias], self.db
        try:
            yield
        except ProgrammingError:
            # A prepared statement keeps the types of its parameters, which an altered column may no longer accept.
            if self._prepares and not self.db.in_atomic_block:
                database.disconnect(self.db)
            raise
        finally:
            connections[alias] = usual

    def prepare_statements(self) -> None:
        """Have psycopg prepare the statements, as parsing and planning a checkpoint cost more than running it."""
        if self.is_copy:
            self.db.queries_log.clear()  # With DEBUG on, it would keep thousands of batches.
        if not self._prepares:
            return
        db = self.db
        if self._session is not db.connection:
            with db.cursor() as cursor:
                cursor.execute("SELECT pg_backend_pid()")
                # A pooler makes up the id that it gives its client, and may hand each statement to another session.
                is_direct = cursor.fetchone()[0] == db.connection.info.backend_pid
            db.connection.prepare_threshold = 2 if is_direct else None
            self._session, self._planned_at = db.connection, time.monotonic()
        elif time.monotonic() - self._planned_at > _PLAN_LIFE and db.connection.prepare_threshold is not None:
            with db.cursor() as cursor:
                cursor.execute("DISCARD PLANS")
            self._planned_at = time.monotonic()
