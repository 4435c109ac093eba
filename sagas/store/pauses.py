"""Which saga types are paused, as this process last read it."""

import time

from sagas.models.holds import TYPE, Barrier
from sagas.store.database import connection

#: Seconds for which a reading may be acted on. Whoever pauses a type waits this out.
LIFE = 0.1

paused: frozenset[str] = frozenset()
_read_at = float("-inf")


def is_stale(life: float = LIFE) -> bool:
    return time.monotonic() - _read_at > life


def refresh() -> None:
    global paused, _read_at
    if is_stale(LIFE / 2):
        began = time.monotonic()
        with connection().cursor() as cursor:
            cursor.execute(f"SELECT name FROM {Barrier._meta.db_table} WHERE paused_at IS NOT NULL")
            paused = frozenset(name.removeprefix(TYPE) for (name,) in cursor.fetchall() if name.startswith(TYPE))
        _read_at = began


def forget() -> None:
    global paused, _read_at
    paused, _read_at = frozenset(), float("-inf")
