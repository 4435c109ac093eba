"""Which saga types are paused, as this process last read it. Reading that for each attempt would cost a query."""

import time

from sagas.db.database import connection
from sagas.models.limits import TYPE, Barrier

#: The seconds for which a reading may be acted on. Whoever pauses a type waits this long before returning.
LIFE = 0.1


class PausedTypes:
    def __init__(self, life: float = LIFE) -> None:
        self.names: frozenset[str] = frozenset()
        self._life = life
        self._read_at = float("-inf")

    def is_stale(self, share_of_life: float = 1.0) -> bool:
        return time.monotonic() - self._read_at > self._life * share_of_life

    def refresh(self) -> None:
        if self.is_stale(0.5):
            began = time.monotonic()
            with connection().cursor() as cursor:
                cursor.execute(f"SELECT name FROM {Barrier._meta.db_table} WHERE paused_at IS NOT NULL")
                names = [name for (name,) in cursor.fetchall()]
            self.names = frozenset(name.removeprefix(TYPE) for name in names if name.startswith(TYPE))
            self._read_at = began

    def forget(self) -> None:
        self.names, self._read_at = frozenset(), float("-inf")


#: The threads of a process share one reading.
paused_types = PausedTypes()
