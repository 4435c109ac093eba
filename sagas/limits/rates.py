"""A gate's rate: attempts begin one interval apart, and `next_at` is when the next one may."""

from datetime import datetime, timedelta

#: Workers come this late for their turn without the rate falling. It is also the most that a burst can make up.
_FORGIVEN = timedelta(seconds=0.06)


def first_turn(next_at: datetime | None, interval: timedelta, now: datetime) -> datetime:
    if next_at is None or next_at < now - _FORGIVEN:
        return now - _FORGIVEN // interval * interval
    return next_at


def turns_until(moment: datetime, first: datetime, interval: timedelta) -> int:
    return max((moment - first) // interval + 1, 0)
