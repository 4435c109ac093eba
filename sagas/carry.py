"""Carriers for `SAGAS["CARRY"]`.

A carrier captures something from the code that starts a saga, and restores it around the saga's own code.
"""

from contextlib import AbstractContextManager
from datetime import timedelta
from datetime import timezone as fixed_offset
from zoneinfo import ZoneInfo

from django.utils import timezone, translation

__all__ = ["language", "time_zone"]


class _Language:
    name = "language"

    def capture(self) -> str | None:
        return translation.get_language()

    def restore(self, value: str | None) -> AbstractContextManager[None]:
        return translation.override(value)


class _TimeZone:
    """Carries the current time zone as its name, or as a number of seconds if it is a fixed offset."""

    name = "time_zone"

    def capture(self) -> str | float:
        zone = timezone.get_current_timezone()
        if isinstance(zone, fixed_offset):
            return zone.utcoffset(None).total_seconds()
        return ZoneInfo(str(zone)).key

    def restore(self, value: str | float) -> AbstractContextManager[None]:
        return timezone.override(value if isinstance(value, str) else fixed_offset(timedelta(seconds=value)))


language = _Language()
time_zone = _TimeZone()
