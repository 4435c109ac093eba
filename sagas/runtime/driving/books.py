"""Where the bookkeeping of claimed sagas is done."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

from django.db import Error

from sagas.models import SagaInstance
from sagas.runtime.driving import trees
from sagas.runtime.driving.leases import Lease, keeper
from sagas.runtime.logs import logger
from sagas.store import database
from sagas.store import sagas as store
from sagas.store.change import Change
from sagas.store.dedicated import Dedicated

T = TypeVar("T")


class Books:
    """On the caller's own thread and connection. Each method makes one try."""

    def call(self, function: Callable[[], T]) -> T:
        try:
            with database.guarded():
                self._before_statements()
                return function()
        except Error as error:
            logger.warning("The database is in trouble. %s", str(error).partition("\n")[0])
            raise

    def _before_statements(self) -> None:
        database.keep_time()

    def read(self, function: Callable[[], T]) -> T:
        """As `call`, for something that writes nothing."""
        return self.call(function)

    def write(self, row: SagaInstance, change: Change) -> bool:
        return self.call(partial(store.write, row, change))

    def end_child(self, row: SagaInstance, change: Change) -> bool:
        """As `write`, for a plain end."""
        return self.call(partial(trees.end_together, [(row, change)]))[0]

    def keep(self, lease: Lease) -> None:
        # Inside a test's transaction, no other connection can see the row to claim it or to renew its lease.
        if not database.connection().in_atomic_block:
            keeper.add(lease)

    def drop(self, lease: Lease) -> None:
        keeper.discard(lease)


class DedicatedBooks(Books):
    """On the caller's thread, but on a connection that no step uses."""

    def __init__(self) -> None:
        self._dedicated = Dedicated()

    def call(self, function: Callable[[], T]) -> T:
        with self._dedicated.in_place():
            return super().call(function)

    def _before_statements(self) -> None:
        self._dedicated.tend()
        super()._before_statements()

    def close(self) -> None:
        database.disconnect(self._dedicated.db)
