"""Saga ids: version 7 UUIDs (RFC 9562), which sort by the time at which they were made."""

import secrets
from datetime import UTC, datetime, timedelta
from uuid import UUID

from sagas import _clock

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def id_at(moment: datetime, random_bits: int = 0) -> UUID:
    """Returns an id for the given moment. Without random bits, it is the lowest id that can have been made then."""
    millis, micros = divmod(max((moment - _EPOCH) // timedelta(microseconds=1), 0), 1000)
    return UUID(int=millis << 80 | 7 << 76 | micros * 4 << 64 | 2 << 62 | random_bits)


def new_id() -> UUID:
    return id_at(_clock.now(), secrets.randbits(62))
