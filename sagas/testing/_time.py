"""Moves saga time forward, for as long as the test's data lives.

Neither `TestCase` nor `TransactionTestCase` announces its end, but both wipe the database. A rollback drops the
`on_commit` callbacks, so each jump in time is kept as such a callback. A flush sends `post_migrate`.
"""

from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models.signals import post_migrate
from django.dispatch import receiver

from sagas import _clock
from sagas.db import database


@dataclass(eq=False)
class Jump:
    #: How far saga time is ahead after this jump and all the earlier ones.
    total: timedelta
    #: If the jump was made inside a transaction, this is that transaction's connection.
    db: BaseDatabaseWrapper | None

    def __call__(self) -> None:
        """Does nothing. A jump is callable only so that it can be an `on_commit` callback."""

    def holds(self) -> bool:
        return self.db is None or any(entry[1] is self for entry in reversed(self.db.run_on_commit))


_jumps: list[Jump] = []


def _offset() -> timedelta:
    while _jumps and not _jumps[-1].holds():  # A rollback drops the latest jumps first.
        _jumps.pop()
    return _jumps[-1].total if _jumps else timedelta()


def move_on(length: timedelta) -> None:
    if length > timedelta():
        db = database.connection()
        _jumps.append(Jump(_offset() + length, db if db.in_atomic_block else None))
        db.on_commit(_jumps[-1])
        _clock.offset = _offset


@receiver(post_migrate)
def _flushed(**kwargs: Any) -> None:
    _jumps.clear()
