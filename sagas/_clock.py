"""Saga time: the database's, once this process has asked it. Only `sagas.testing` makes it differ from that."""

import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

offset: Callable[[], timedelta] | None = None

#: Seconds. A smaller difference from this machine's clock is taken for an error of measurement.
_TOLERANCE = 0.02
_ASK_EVERY = 5.0

#: The database's time less the monotonic clock, so that nothing follows a jump of this machine's own time.
_anchor: float | None = None
_asked_at = _own_anchor = 0.0


def now() -> datetime:
    real = datetime.now(UTC) if _anchor is None else datetime.fromtimestamp(time.monotonic() + _anchor, UTC)
    return real if offset is None else real + offset()


def is_stale() -> bool:
    """Also after a jump between this machine's two clocks, which may mean that it was suspended."""
    moment = time.monotonic()
    return _anchor is None or moment - _asked_at > _ASK_EVERY or abs(time.time() - moment - _own_anchor) > 0.25


def follow(theirs: datetime, asked_at: float) -> None:
    """`theirs` was read between the monotonic time `asked_at` and now."""
    global _anchor, _asked_at, _own_anchor
    _asked_at = time.monotonic()
    _own_anchor = time.time() - time.monotonic()
    least, most = theirs.timestamp() - _asked_at, theirs.timestamp() - asked_at
    # A slow answer says little, so a belief that fits it stands.
    beliefs = [each for each in (_own_anchor, _anchor) if each and least - _TOLERANCE <= each <= most + _TOLERANCE]
    if _anchor is not None and _anchor in beliefs and most - least > _TOLERANCE:
        return
    _anchor = beliefs[0] if beliefs else (least + most) / 2
