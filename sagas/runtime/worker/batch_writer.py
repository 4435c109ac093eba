"""Writes the checkpoints of all the threads of a process, on one thread with a connection of its own.

In each round it renews the expiring leases in one statement, writes every checkpoint that is ready in one commit, and
claims as many sagas as there are free threads. It never waits for a row's lock.

A commit costs about the same for one checkpoint as for twenty. So while many sagas are running, the writer waits a few
milliseconds for more checkpoints. With few sagas it writes at once.
"""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar
from uuid import UUID

from django.db import Error

from sagas import _clock
from sagas._conf import config
from sagas.db import errors as db_errors
from sagas.db.semaphore import FairSemaphore, Permit
from sagas.db.writer_connection import WriterConnection
from sagas.engine.progress import Progress
from sagas.limits.pauses import paused_types
from sagas.models import SagaInstance
from sagas.models.checkpoint import Checkpoint, Write
from sagas.runtime.executor import leases
from sagas.runtime.executor.leases import Lease, LeaseRenewer
from sagas.runtime.executor.writers import DirectWriter
from sagas.runtime.logs import logger
from sagas.runtime.trees import commits
from sagas.runtime.worker.fetcher import Fetcher
from sagas.store import sagas as store
from sagas.store.trees import TreeStore

T = TypeVar("T")

#: A batch ends at this many characters of context, which is well under MySQL's default packet limit.
_BATCH_TEXT = 2_000_000
_AFTER_TROUBLE = 0.25
#: Seconds after which a write that came too early is offered again, if no other comes first.
_AFTER_TOO_EARLY = 0.005
#: The writer waits this many seconds at most for a batch to fill. A batch is full with this share of the running sagas.
_LONGEST_LINGER, _FULL_SHARE = 0.01, 1 / 8


class _Request:
    __slots__ = ("done", "error", "next", "result", "what")

    def __init__(self, what: Any) -> None:
        self.what = what
        self.result: Any = None
        self.error: BaseException | None = None
        #: The thread that made this request wakes the thread of the `next` one.
        self.next: _Request | None = None
        self.done = threading.Lock()
        self.done.acquire()

    def answer(self, result: Any = None, error: BaseException | None = None) -> None:
        self.result, self.error = result, error
        self.done.release()


def _next_batch(line: deque[_Request]) -> list[_Request]:
    batch: list[_Request] = []
    size = 0
    while line and size < _BATCH_TEXT:
        batch.append(request := line.popleft())
        size += len(request.what[1].columns.get("context_json", ""))
    return batch


class BatchWriter:
    """Does the database work that the pool's threads ask for, while they wait for the answer.

    `write_lock` is the lock for writing to SQLite, which atomic steps take too. `on_outage` is called when the database
    fails.
    """

    tree_store = TreeStore(wait=False)

    def __init__(self, write_lock: FairSemaphore | None, on_outage: Callable[[], None]) -> None:
        self._direct = DirectWriter(WriterConnection())
        self._renewer = LeaseRenewer(in_background=False)
        self._write_lock, self._on_outage = write_lock, on_outage
        self._reads: deque[_Request] = deque()
        self._calls: deque[_Request] = deque()
        self._writes: deque[_Request] = deque()
        #: These writes asked for locks before a saga that is ahead of them, and are offered again in the next round.
        self._early: deque[_Request] = deque()
        #: These are the last checkpoints of children. Siblings share one commit, so that their parent advances once.
        self._ends: deque[_Request] = deque()
        self._has_work = threading.Event()
        self._renew_at = self._quiet_until = 0.0
        self._closed = self._is_lingering = False
        #: The monotonic time at which the writer's thread last showed that it is not hung.
        self.alive_at = time.monotonic()

    # Other threads call these methods.

    def write(self, row: SagaInstance, before: Progress, checkpoint: Checkpoint) -> bool:
        if not commits.concerns_others(before, checkpoint):
            return bool(self._ask(self._writes, (row, checkpoint)))
        if commits.is_plain_end(before, checkpoint):
            return bool(self._ask(self._ends, (row, checkpoint)))
        return self.call(partial(commits.write_in_tree, self.tree_store, row, before, checkpoint))

    def wake(self) -> None:
        if not self._has_work.is_set():
            self._has_work.set()

    def _ask(self, line: deque[_Request], what: Any) -> Any:
        line.append(request := _Request(what))
        if line is not self._writes or not self._is_lingering or self._is_batch_full():
            self.wake()
        request.done.acquire()
        if request.next is not None:
            request.next.done.release()
        if request.error is not None:
            raise request.error
        return request.result

    def call(self, function: Callable[[], T]) -> T:
        result: T = self._ask(self._calls, function)
        return result

    def read(self, function: Callable[[], T]) -> T:
        result: T = self._ask(self._reads, function)
        return result

    def add_lease(self, lease: Lease) -> None:
        self._renewer.add(lease)

    def discard_lease(self, lease: Lease) -> None:
        self._renewer.discard(lease)

    def close(self) -> None:
        self._closed = True
        self.wake()

    # The methods below run on the writer's own thread.

    def run(self, fetcher: Fetcher) -> None:
        while not self._closed:
            self._has_work.clear()
            self.alive_at = time.monotonic()
            if self._writes and not (self._is_batch_full() or self._reads or self._calls or self._ends):
                self._is_lingering = True
                self._has_work.wait(_LONGEST_LINGER)
                self._is_lingering = False
                self._has_work.clear()
            try:
                self._round(fetcher)
            except Exception as error:
                self._fail_all(error)
            if not (self._writes or self._ends):
                own_work = min(
                    fetcher.wait_time(),
                    self._renew_at - time.monotonic() if self._renewer.leases else leases.renewal_interval(),
                )
                own_work = min(own_work, _AFTER_TOO_EARLY) if self._early else own_work
                self._has_work.wait(max(own_work, self._quiet_until - time.monotonic(), 0))
        self._direct.close()

    def _is_batch_full(self) -> bool:
        return len(self._writes) >= len(self._renewer.leases) * _FULL_SHARE

    def _round(self, fetcher: Fetcher) -> None:
        self._serve(self._reads)
        is_quiet = time.monotonic() < self._quiet_until
        renews = not is_quiet and time.monotonic() >= self._renew_at
        is_asked = self._writes or self._early or self._ends or self._calls
        if not (is_asked or (renews and self._renewer.leases) or (not is_quiet and fetcher.wait_time() <= 0)):
            return
        permit = self._take_write_lock()
        try:
            if renews:
                self._renewer.renew_expiring(self._direct.call)
                self._renew_at = time.monotonic() + leases.renewal_interval()
            if not is_quiet and paused_types.is_stale(0.5):
                self._direct.call(paused_types.refresh)  # Refreshing here saves each executor the query.
            while self._early:
                self._writes.appendleft(self._early.pop())
            self._write(self._writes, store.write_many, _next_batch(self._writes))
            self._end_children()
            self._serve(self._calls)
            if not is_quiet and fetcher.wait_time() <= 0:
                fetcher.claim(self._direct.call, self._still_running())
        finally:
            if permit is not None:
                permit.release()

    def _still_running(self) -> list[UUID]:
        """Lists the sagas that run here on a lease that ends soon, so that this process does not claim them again."""
        soon = _clock.now() + config().LEASE / 2
        return [lease.saga_id for lease in self._renewer.leases.copy() if lease.until < soon]

    def _take_write_lock(self) -> Permit | None:
        if self._write_lock is None:
            return None
        permit = self._write_lock.request(first=True)
        try:
            while not permit.wait(0.01):
                self.alive_at = time.monotonic()
                self._serve(self._reads)  # The step that holds the lock may be waiting for a read.
        except BaseException:
            permit.release()
            raise
        return permit

    def _serve(self, line: deque[_Request]) -> None:
        for _ in range(len(line)):
            request = line.popleft()
            try:
                request.answer(self._direct.call(request.what))
            except Exception as error:
                request.answer(error=error)
                if db_errors.is_worth_repeating(error):
                    raise

    def _end_children(self) -> None:
        """Writes one commit for each parent. After an error, unwritten requests go back in line for `_fail_all`."""
        by_parent = defaultdict(list)
        for request in _next_batch(self._ends):
            by_parent[request.what[0].parent_id].append(request)
        try:
            while by_parent:
                self._write(self._ends, commits.end_together, by_parent.pop(next(iter(by_parent))))
        finally:
            for siblings in by_parent.values():
                self._ends.extend(siblings)

    def _write(
        self, line: deque[_Request], write: Callable[[Sequence[Write]], list[bool]], batch: list[_Request]
    ) -> None:
        if not batch:
            return
        try:
            verdicts = self._direct.call(partial(write, [request.what for request in batch]))
        except Exception as error:
            is_trouble = db_errors.is_worth_repeating(error)
            if is_trouble or len(batch) == 1:
                for request in batch:
                    request.answer(error=error)
                if is_trouble:
                    raise
                return
        else:
            self._answer(batch, verdicts)
            return
        # Some value cannot be stored. Halving finds it, and lets the others through.
        half = len(batch) // 2
        line.extendleft(reversed(batch[half:]))
        self._write(line, write, batch[:half])

    def _answer(self, batch: list[_Request], verdicts: list[bool]) -> None:
        """Wakes the first thread, and each thread then wakes the next.

        If all were woken at once, they would spend more time contending for the GIL than working.
        """
        first = None
        for request, verdict in reversed(list(zip(batch, verdicts, strict=True))):
            if not verdict and (admission := request.what[1].admission) is not None and admission.is_early:
                admission.is_early = False
                self._early.appendleft(request)
            else:
                request.result, request.next, first = verdict, first, request
        if first is not None:
            first.done.release()

    def _fail_all(self, error: Exception) -> None:
        """Fails every waiting request after a database outage, and each thread then retries by itself.

        If the requests were tried one by one, each would wait for the same dead server.
        """
        self._quiet_until = time.monotonic() + _AFTER_TROUBLE
        if not (isinstance(error, Error) and db_errors.is_worth_repeating(error)):
            logger.error("The batch writer could not claim or renew: %s", str(error).partition("\n")[0])
            self._quiet_until += 1
            return
        self._on_outage()
        for line in self._reads, self._calls, self._writes, self._early, self._ends:
            for _ in range(len(line)):
                line.popleft().answer(error=error)
