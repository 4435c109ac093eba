"""Shares the workers fairly between the sagas of a queue that has fallen behind.

The due sagas are split into streams by type and state. Sagas that have begun get three claims in four, and new sagas
get the fourth. Within each of the two kinds, the streams take turns. A survey finds out which streams exist.
"""

import random
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta

from sagas.definition import registry
from sagas.definition.states import SagaState
from sagas.models.checkpoint import Stream
from sagas.store import sagas as store

#: While no saga has been due for longer than this, it is fair to claim them in the order in which they fell due.
_BEHIND = timedelta(seconds=0.25)
#: The least and the most seconds between two surveys, and the seconds for which an empty stream is skipped.
_SURVEYS, _SKIP_EMPTY_FOR = (0.25, 1.0), 0.015
_TURNS = 4
#: New sagas with locks keep their order across types, unless one type has more than this many due.
_FEW = 100


@dataclass(slots=True)
class Share:
    stream: Stream
    since: datetime
    skipped_until: float = 0.0
    has_yielded: bool = False


class Fairness:
    """What a process knows about the streams of one queue. Only the thread that claims uses it."""

    def __init__(self, queue: str) -> None:
        self._queue = queue
        self._begun: deque[Share] = deque()
        self._new: deque[Share] = deque()
        # The first turn is random, because a forked job may make only one claim and remembers no earlier ones.
        self._turn = random.randrange(_TURNS)
        self._is_behind = True
        self._survey_at = 0.0

    def shares(self, now: datetime) -> Iterator[Share]:
        """Yields the shares in the order in which to claim from them, or nothing if the order of due times is fair."""
        if self._is_behind and time.monotonic() >= self._survey_at:
            self._survey(now)
        if not self._is_behind or len(self._begun) + len(self._new) < 2:
            return
        self._turn += 1
        for line in (self._begun, self._new) if self._turn % _TURNS else (self._new, self._begun):
            for _ in range(len(line)):
                line.rotate(-1)
                if line[-1].skipped_until <= time.monotonic():
                    yield line[-1]

    def note_share(self, share: Share, *, found_any: bool, is_spent: bool) -> None:
        share.has_yielded |= found_any
        if is_spent:
            share.skipped_until = time.monotonic() + _SKIP_EMPTY_FOR

    def note_plain(self, lag: timedelta) -> None:
        """Notes how long a saga had been due when it was claimed in the plain order of due times."""
        if lag > _BEHIND:
            self._is_behind = True

    def _survey(self, now: datetime) -> None:
        began, known = time.monotonic(), [*self._begun, *self._new]
        productive = {share.stream for share in known if share.has_yielded}
        firsts = {Stream((saga_type,), state): first for saga_type, state, first in store.streams(self._queue)}
        self._is_behind = any(first < now - _BEHIND for first in firsts.values())
        firsts = {stream: first for stream, first in firsts.items() if first <= now + _BEHIND or stream in productive}
        self._merge_streams_with_locks(firsts, now)
        place = {share.stream: number for number, share in enumerate(known)}
        order = sorted(firsts, key=lambda stream: place.get(stream, -random.random()))
        shares = [Share(stream, min(firsts[stream], now - _BEHIND)) for stream in order]
        self._new = deque(share for share in shares if share.stream.state == SagaState.PENDING)
        self._begun = deque(share for share in shares if share.stream.state != SagaState.PENDING)
        ended = time.monotonic()
        self._survey_at = ended + min(max(20 * (ended - began), _SURVEYS[0]), _SURVEYS[1]) * self._is_behind

    def _merge_streams_with_locks(self, firsts: dict[Stream, datetime], now: datetime) -> None:
        with_locks = [
            stream
            for stream in firsts
            if stream.state == SagaState.PENDING
            and getattr(registry.blueprints.get(stream.types[0]), "has_locks", False)
        ]
        if len(with_locks) > 1 and (
            few := [each for each in with_locks if not store.has_more_due(self._queue, each, now, _FEW)]
        ):
            first = min(firsts.pop(each) for each in few)
            firsts[Stream(tuple(sorted(each.types[0] for each in few)), SagaState.PENDING.value)] = first


_of_queues: dict[str, Fairness] = {}


def fairness_of(queue: str) -> Fairness:
    return _of_queues.setdefault(queue, Fairness(queue))
