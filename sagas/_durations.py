"""Validates durations, which users may give as a timedelta or as a number of seconds."""

from datetime import UTC, datetime, timedelta
from typing import TypeAlias

from sagas.errors import SagaError

Duration: TypeAlias = timedelta | float

# A hundred years is long enough for any business process, and short enough that no date overflows.
LONGEST = timedelta(days=36_500)
#: A later time, such as `datetime.max`, overflows in some time zones, so it is taken to mean this one.
LATEST = datetime(9999, 1, 1, tzinfo=UTC)


def to_timedelta(value: object, label: str, error: type[SagaError], *, positive: bool = False) -> timedelta:
    if isinstance(value, bool) or not isinstance(value, timedelta | int | float):
        raise error(f"{label} must be a timedelta or a number of seconds, not {value!r}.")
    seconds = value.total_seconds() if isinstance(value, timedelta) else value
    if not 0 <= seconds <= LONGEST.total_seconds() or (positive and seconds == 0):
        least = "more than zero" if positive else "zero or more"
        raise error(f"{label} must be {least}, and at most 100 years, not {value!r}.")
    return value if isinstance(value, timedelta) else timedelta(seconds=value)
