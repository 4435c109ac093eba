"""The database connections that the steps of one worker process share.

Django's pool and psycopg's exist only for PostgreSQL with psycopg 3, and limit each database by itself. This one serves
every backend. One permit covers all databases, so that two attempts can never wait for each other.
"""

import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from sagas.db.semaphore import FairSemaphore

DEFAULT_CONNECTIONS = 20
#: Seconds. A connection that has been idle so briefly needs no test before it is used, and an idle worker holds none.
_LONGEST_IDLE = 2.0
#: Seconds. Connections are replaced, so that they follow a name to another server even if the old one still answers.
_LONGEST_LIFE = 300.0
_TICK = 0.25


@dataclass(slots=True)
class PooledConnection:
    #: The driver's own connection.
    raw: Any
    #: Django's wrapper works this out only when it makes a connection, so it is kept for the next wrapper.
    isolation_level: Any
    #: Django has set the session up, and nothing has reset it since.
    is_set_up: bool = False
    opened_at: float = field(default_factory=time.monotonic)
    returned_at: float = 0.0


class ConnectionPool:
    def __init__(self, size: int) -> None:
        self.permits = FairSemaphore(size)
        #: A thread that works for an attempt may take this permit while the attempt's own thread holds another one.
        self.spare = FairSemaphore(1)
        #: Each of these is called a few times a second, for as long as it is in the set.
        self.checks: set[Callable[[], None]] = set()
        self._lock = threading.Lock()
        self._idle: dict[str, list[PooledConnection]] = defaultdict(list)
        self._distrusted_before = 0.0
        self._is_maintained = False

    def take(self, alias: str) -> PooledConnection | None:
        with self._lock:
            return idle.pop() if (idle := self._idle[alias]) else None

    def put(self, alias: str, connection: PooledConnection) -> bool:
        """Returns False if the connection is too old to keep. The caller then closes it."""
        connection.returned_at = now = time.monotonic()
        with self._lock:
            if is_wanted := connection.opened_at > max(self._distrusted_before, now - _LONGEST_LIFE):
                self._idle[alias].append(connection)
        return is_wanted

    def distrust(self) -> None:
        """One connection has met trouble, so none of those that are open now is used again."""
        self._distrusted_before = time.monotonic()
        self._close_idle(0)

    def add_check(self, check: Callable[[], None]) -> None:
        with self._lock:
            self.checks.add(check)
            if not self._is_maintained:
                self._is_maintained = True
                threading.Thread(target=self._maintain, name="sagas-pool", daemon=True).start()

    def _maintain(self) -> None:
        while True:
            time.sleep(_TICK)
            self._close_idle(_LONGEST_IDLE)
            for check in self.checks.copy():
                check()
            with self._lock:
                if not (self.checks or any(self._idle.values())):
                    self._is_maintained = False
                    return

    def _close_idle(self, older_than: float) -> None:
        stale, limit = [], time.monotonic() - older_than
        with self._lock:
            for idle in self._idle.values():
                while idle and idle[0].returned_at <= limit:
                    stale.append(idle.pop(0))
        for connection in stale:
            with suppress(Exception):
                connection.raw.close()
