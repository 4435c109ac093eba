"""Sharing a queue that has fallen behind: begun sagas get three turns in four, and saga types take turns."""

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

#: While no saga waits longer than this, the order in which they fell due is fair to all.
_BEHIND = timedelta(seconds=0.25)
#: Seconds between two surveys, at least and at most, and for which a stream that was found empty is left alone.
_SURVEYS, _DOZE = (0.25, 1.0), 0.015
_TURNS = 4
#: New sagas with locks keep their order across types, unless one type has more than this many due.
_FEW = 100


@dataclass(slots=True)
class Share:
    stream: Stream
    since: datetime
    dozes_until: float = 0.0
    has_yielded: bool = False


class Fairness:
    """What a process knows of one queue. Only the thread that claims uses it."""

    def __init__(self, queue: str) -> None:
        self._queue = queue
        self._begun: deque[Share] = deque()
        self._new: deque[Share] = deque()
        # A forked job may make only one claim, so chance stands in for its memory.
        self._turn = random.randrange(_TURNS)
        self._is_behind = True
        self._survey_at = 0.0

    def shares(self, now: datetime) -> Iterator[Share]:
        """In the order in which they are to be claimed from. None, if the plain order will do."""
        if self._is_behind and time.monotonic() >= self._survey_at:
            self._survey(now)
        if not self._is_behind or len(self._begun) + len(self._new) < 2:
            return
        self._turn += 1
        for line in (self._begun, self._new) if self._turn % _TURNS else (self._new, self._begun):
            for _ in range(len(line)):
                line.rotate(-1)
                if line[-1].dozes_until <= time.monotonic():
                    yield line[-1]

    def note_share(self, share: Share, *, found_any: bool, is_spent: bool) -> None:
        share.has_yielded |= found_any
        if is_spent:
            share.dozes_until = time.monotonic() + _DOZE

    def note_plain(self, lag: timedelta) -> None:
        """After a claim in the plain order."""
        if lag > _BEHIND:
            self._is_behind = True

    def _survey(self, now: datetime) -> None:
        began, known = time.monotonic(), [*self._begun, *self._new]
        lively = {share.stream for share in known if share.has_yielded}
        firsts = {Stream((saga_type,), state): first for saga_type, state, first in store.streams(self._queue)}
        self._is_behind = any(first < now - _BEHIND for first in firsts.values())
        firsts = {stream: first for stream, first in firsts.items() if first <= now + _BEHIND or stream in lively}
        self._merge_lockers(firsts, now)
        place = {share.stream: number for number, share in enumerate(known)}
        order = sorted(firsts, key=lambda stream: place.get(stream, -random.random()))
        shares = [Share(stream, min(firsts[stream], now - _BEHIND)) for stream in order]
        self._new = deque(share for share in shares if share.stream.state == SagaState.PENDING)
        self._begun = deque(share for share in shares if share.stream.state != SagaState.PENDING)
        ended = time.monotonic()
        self._survey_at = ended + min(max(20 * (ended - began), _SURVEYS[0]), _SURVEYS[1]) * self._is_behind

    def _merge_lockers(self, firsts: dict[Stream, datetime], now: datetime) -> None:
        lockers = [
            stream
            for stream in firsts
            if stream.state == SagaState.PENDING
            and getattr(registry.blueprints.get(stream.types[0]), "has_locks", False)
        ]
        if len(lockers) > 1 and (
            few := [each for each in lockers if not store.has_more_due(self._queue, each, now, _FEW)]
        ):
            first = min(firsts.pop(each) for each in few)
            firsts[Stream(tuple(sorted(each.types[0] for each in few)), SagaState.PENDING.value)] = first


_of_queues: dict[str, Fairness] = {}


def fairness_of(queue: str) -> Fairness:
    return _of_queues.setdefault(queue, Fairness(queue))
