"""Claims sagas for the free threads of the pool.

A queue is claimed from, in turn with the others, from the moment of a wake-up until it is found empty. The main
thread calls `fetch_from`. Everything else runs on the batch writer's thread.
"""

import math
import time
from collections import deque
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from queue import Queue
from typing import Any, NamedTuple
from uuid import UUID

from sagas.models.checkpoint import Claim
from sagas.runtime.attempts.records import WorkerId
from sagas.runtime.executor.claims import Claimer
from sagas.runtime.worker.thread_pool import ThreadPool

#: Seconds. A queue that had work is looked at again after a pause, because that costs far less than another job. The
#: more work it had, the longer the pause, because sagas that are claimed together go on to share their commits.
_PAUSE_A_SAGA, _LONGEST_PAUSE = 0.006, 0.08


class FetchResult(Enum):
    #: Every thread is busy, and more sagas may be due.
    POOL_FULL = auto()
    QUEUE_EMPTY = auto()


class Assignment(NamedTuple):
    claim: Claim
    queue: str
    worker_id: WorkerId


class _ActiveQueue:
    def __init__(self, name: str, worker_id: WorkerId) -> None:
        self.name, self.worker_id = name, worker_id
        self.claimer = Claimer(name, worker_id.worker, shared=True, fair=True)
        self.results: Queue[FetchResult] = Queue()
        self.next_at = 0.0
        self.has_reported_full = False


class Fetcher:
    def __init__(self, pool: ThreadPool[Assignment], takes_no_work: Callable[[], bool]) -> None:
        self._pool, self._takes_no_work = pool, takes_no_work
        self._woken: deque[_ActiveQueue] = deque()
        self._queues: dict[str, _ActiveQueue] = {}

    def fetch_from(self, name: str, worker_id: WorkerId) -> Queue[FetchResult]:
        self._woken.append(queue := _ActiveQueue(name, worker_id))
        return queue.results

    def is_idle(self) -> bool:
        return not (self._woken or self._queues)

    def wait_time(self) -> float:
        """Returns the seconds until the next claim should be made."""
        while self._woken:
            queue = self._woken[0]
            if known := self._queues.get(queue.name):
                queue.claimer = known.claimer  # It may still be owed the answer to a claim.
                queue.claimer.rewind()
            self._queues[queue.name] = queue
            self._woken.popleft()
        if not self._queues or self._takes_no_work():
            return math.inf
        if self._pool.has_room():
            return min(queue.next_at for queue in self._queues.values()) - time.monotonic()
        for queue in self._queues.values():
            if not queue.has_reported_full:
                queue.has_reported_full = True
                queue.results.put(FetchResult.POOL_FULL)
        return math.inf

    def claim(self, call: Callable[[Callable[[], Any]], Any], held: list[UUID]) -> None:
        """Claims from the next queue in turn. `call` runs the query, and `held` are sagas that must not be claimed."""
        queue = next(each for each in self._queues.values() if each.next_at <= time.monotonic())
        self._queues[queue.name] = self._queues.pop(queue.name)
        claims: list[Claim] = []
        free = self._pool.reserve()
        try:
            # This is asked again, because a closing process waits only for threads that were reserved before.
            if not free or self._takes_no_work():
                return
            claims = call(partial(queue.claimer.claim, free, held))
        finally:
            self._pool.submit(free, [Assignment(claim, queue.name, queue.worker_id) for claim in claims])
        pause = 0 if len(claims) == free else min(len(claims) * _PAUSE_A_SAGA, _LONGEST_PAUSE)
        queue.next_at = time.monotonic() + pause
        if not claims:
            del self._queues[queue.name]
            queue.results.put(FetchResult.QUEUE_EMPTY)
