"""Where an executor's queries and checkpoints run. The threaded worker has a third writer, which writes in batches."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeVar

from django.db import Error

from sagas.db import database
from sagas.db.writer_connection import WriterConnection
from sagas.engine.progress import Progress
from sagas.models import SagaInstance
from sagas.models.checkpoint import Checkpoint
from sagas.runtime.executor.leases import Lease, LeaseRenewer, background_renewer
from sagas.runtime.logs import logger
from sagas.runtime.trees import commits
from sagas.store import sagas as store
from sagas.store.trees import TreeStore

T = TypeVar("T")


class CheckpointWriter(Protocol):
    """Each method makes one try, and raises if the database is away."""

    tree_store: TreeStore

    def write(self, row: SagaInstance, before: Progress, checkpoint: Checkpoint) -> bool:
        """Returns False, with nothing written, if the row is locked or has changed since it was read."""

    def call(self, function: Callable[[], T]) -> T:
        """Runs other queries of ours on the writer's connection."""

    def read(self, function: Callable[[], T]) -> T:
        """Does the same as `call` for queries that write nothing, which need not wait for SQLite's write lock."""

    def add_lease(self, lease: Lease) -> None:
        """Keeps the lease renewed until `discard_lease`."""

    def discard_lease(self, lease: Lease) -> None: ...


class DirectWriter:
    """Writes on the calling thread. It uses that thread's usual connection, unless it is given one of its own."""

    tree_store = TreeStore(wait=False)

    def __init__(self, connection: WriterConnection | None = None, renewer: LeaseRenewer = background_renewer) -> None:
        self._connection, self._renewer = connection, renewer

    def write(self, row: SagaInstance, before: Progress, checkpoint: Checkpoint) -> bool:
        if commits.concerns_others(before, checkpoint):
            return self.call(partial(commits.write_in_tree, self.tree_store, row, before, checkpoint))
        return self.call(partial(store.write, row, checkpoint))

    def call(self, function: Callable[[], T]) -> T:
        if self._connection is None:
            return self._guarded(function)
        with self._connection.in_place():
            return self._guarded(function)

    read = call

    def _guarded(self, function: Callable[[], T]) -> T:
        try:
            with database.guarded():
                if self._connection is not None:
                    self._connection.prepare_statements()
                database.sync_clock()
                return function()
        except Error as error:
            logger.warning("The database is in trouble. %s", str(error).partition("\n")[0])
            raise

    def add_lease(self, lease: Lease) -> None:
        # Inside a test's transaction, no other connection can see the row to claim it or to renew its lease.
        if not database.connection().in_atomic_block:
            self._renewer.add(lease)

    def discard_lease(self, lease: Lease) -> None:
        self._renewer.discard(lease)

    def close(self) -> None:
        if self._connection is not None and self._connection.is_copy:
            database.disconnect(self._connection.db)
