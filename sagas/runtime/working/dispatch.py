"""Which queues the coordinator claims from, and when."""

import math
import time
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from queue import Queue
from typing import Any, NamedTuple
from uuid import UUID

from sagas.runtime.calling.subject import Runner
from sagas.runtime.driving.claiming import Claimer
from sagas.runtime.working.slots import Slots
from sagas.store.change import Claim

#: Seconds. A queue that had work is looked at again after a pause, since that costs far less than another job. The
#: more it had, the longer the pause: sagas that are claimed together go on to share their commits.
_PAUSE_A_SAGA, _LONGEST_PAUSE = 0.006, 0.08


class News(Enum):
    #: Every slot is taken, and more may be due.
    CROWDED = auto()
    EMPTY = auto()


class Assignment(NamedTuple):
    claim: Claim
    queue: str
    runner: Runner


class _Source:
    def __init__(self, queue: str, runner: Runner) -> None:
        self.queue, self.runner = queue, runner
        self.claimer = Claimer(queue, runner.worker, shared=True, fair=True)
        self.news: Queue[News] = Queue()
        self.next_at = 0.0
        self.crowded = False


class Dispatch:
    """A queue is claimed from, in turn with the others, from a wake-up until it is found empty."""

    def __init__(self, slots: Slots[Assignment], is_closing: Callable[[], bool]) -> None:
        self._slots, self._is_closing = slots, is_closing
        self._woken: deque[_Source] = deque()
        self._sources: dict[str, _Source] = {}

    def look(self, queue: str, runner: Runner) -> Queue[News]:
        """For the job's thread. All else is for the coordinator's."""
        self._woken.append(source := _Source(queue, runner))
        return source.news

    def is_idle(self) -> bool:
        return not (self._woken or self._sources)

    def wait_time(self) -> float:
        while self._woken:
            source = self._woken[0]
            if known := self._sources.get(source.queue):
                source.claimer = known.claimer  # It may be owed the answer to a claim.
                source.claimer.rewind()
            self._sources[source.queue] = source
            self._woken.popleft()
        if not self._sources or self._is_closing():
            return math.inf
        if self._slots.has_room():
            return min(source.next_at for source in self._sources.values()) - time.monotonic()
        for source in self._sources.values():
            if not source.crowded:
                source.crowded = True
                source.news.put(News.CROWDED)
        return math.inf

    def claim(self, call: Callable[[Callable[[], Any]], Any], held: list[UUID]) -> None:
        source = next(each for each in self._sources.values() if each.next_at <= time.monotonic())
        self._sources[source.queue] = self._sources.pop(source.queue)
        claims: list[Claim] = []
        free = self._slots.reserve()
        try:
            # Asked again, since a process that is closing waits only for slots that were taken before.
            if not free or self._is_closing():
                return
            claims = call(partial(source.claimer.claim, free, held))
        finally:
            self._slots.fill(free, [Assignment(claim, source.queue, source.runner) for claim in claims])
        pause = 0 if len(claims) == free else min(len(claims) * _PAUSE_A_SAGA, _LONGEST_PAUSE)
        source.next_at = time.monotonic() + pause
        if not claims:
            del self._sources[source.queue]
            source.news.put(News.EMPTY)
