"""Saga time. Only `sagas.testing` makes it differ from the real time."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta

offset: Callable[[], timedelta] | None = None


def now() -> datetime:
    real = datetime.now(UTC)
    return real if offset is None else real + offset()
