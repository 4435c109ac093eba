"""The arithmetic of a gate's rate. Attempts begin one interval apart, and `next_at` is when the next one may."""

from datetime import datetime, timedelta

#: A worker can be this late for its turn without the rate falling. A burst can make up no more lost time than this.
_TOLERANCE = timedelta(seconds=0.06)


def first_turn(next_at: datetime | None, interval: timedelta, now: datetime) -> datetime:
    if next_at is None or next_at < now - _TOLERANCE:
        return now - _TOLERANCE // interval * interval
    return next_at


def turns_until(moment: datetime, first: datetime, interval: timedelta) -> int:
    return max((moment - first) // interval + 1, 0)
