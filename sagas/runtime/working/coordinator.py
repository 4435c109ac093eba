"""The thread that does the bookkeeping for all the sagas of a process, on a connection of its own.

Each round it renews the worn leases in one statement, writes every checkpoint that is ready in one commit, and claims
as many sagas as there are free slots. It never waits to fill a batch, and never for a row's lock.
"""

import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar
from uuid import UUID

from django.db import Error

from sagas import _clock
from sagas._conf import config
from sagas.models import SagaInstance
from sagas.runtime.driving import leases, trees
from sagas.runtime.driving.books import Books, DedicatedBooks
from sagas.runtime.driving.leases import Lease
from sagas.runtime.logs import logger
from sagas.runtime.working.turnstile import Ticket, Turnstile
from sagas.store import database, pauses
from sagas.store import sagas as store
from sagas.store.change import Change, Write

T = TypeVar("T")

#: Characters of context in one commit, well under what MySQL takes in a packet by default.
_BATCH_TEXT = 2_000_000
_AFTER_TROUBLE = 0.25
#: Seconds after which a write that came too early is offered again, if no other comes first.
_AFTER_TOO_EARLY = 0.005


class Intake(Protocol):
    """What the coordinator claims for."""

    def wait_time(self) -> float:
        """The seconds until it wants to claim."""

    def claim(self, call: Callable[[Callable[[], Any]], Any], held: list[UUID]) -> None: ...


class _Request:
    __slots__ = ("done", "error", "next", "result", "what")

    def __init__(self, what: Any) -> None:
        self.what = what
        self.result: Any = None
        self.error: BaseException | None = None
        #: Is woken by this one's asker.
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


class Coordinator(Books):
    """`write_lock` is SQLite's, which atomic steps take too. `troubled` is told when the database fails."""

    def __init__(self, write_lock: Turnstile | None, troubled: Callable[[], None]) -> None:
        self._own = DedicatedBooks()
        self._write_lock, self._troubled = write_lock, troubled
        self._reads: deque[_Request] = deque()
        self._calls: deque[_Request] = deque()
        self._writes: deque[_Request] = deque()
        self._early: deque[_Request] = deque()
        self._ends: deque[_Request] = deque()
        self._leases: set[Lease] = set()
        self._bell = threading.Event()
        self._renew_at = self._quiet_until = 0.0
        self._closed = False
        #: The monotonic time at which it was last seen to get on.
        self.alive_at = time.monotonic()

    # For other threads.

    def ring(self) -> None:
        if not self._bell.is_set():
            self._bell.set()

    def _ask(self, line: deque[_Request], what: Any) -> Any:
        line.append(request := _Request(what))
        self.ring()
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

    def write(self, row: SagaInstance, change: Change) -> bool:
        return bool(self._ask(self._writes, (row, change)))

    def end_child(self, row: SagaInstance, change: Change) -> bool:
        return bool(self._ask(self._ends, (row, change)))

    def keep(self, lease: Lease) -> None:
        self._leases.add(lease)

    def drop(self, lease: Lease) -> None:
        self._leases.discard(lease)

    def close(self) -> None:
        self._closed = True
        self.ring()

    # Its own thread.

    def run(self, intake: Intake) -> None:
        while not self._closed:
            self._bell.clear()
            self.alive_at = time.monotonic()
            try:
                self._round(intake)
            except Exception as error:
                self._fail_all(error)
            if not (self._writes or self._ends):
                own_work = min(intake.wait_time(), self._renew_at - time.monotonic() if self._leases else leases.tick())
                own_work = min(own_work, _AFTER_TOO_EARLY) if self._early else own_work
                self._bell.wait(max(own_work, self._quiet_until - time.monotonic(), 0))
        self._own.close()

    def _round(self, intake: Intake) -> None:
        self._serve(self._reads)
        is_quiet = time.monotonic() < self._quiet_until
        renews = not is_quiet and time.monotonic() >= self._renew_at
        is_asked = self._writes or self._early or self._ends or self._calls
        if not (is_asked or (renews and self._leases) or (not is_quiet and intake.wait_time() <= 0)):
            return
        ticket = self._take_write_lock()
        try:
            if renews:
                if worn := leases.worn(self._leases.copy()):
                    self._own.call(partial(leases.renew, worn))
                self._renew_at = time.monotonic() + leases.tick()
            if not is_quiet and pauses.is_stale(pauses.LIFE / 2):
                self._own.call(pauses.refresh)  # So that no slot has to ask.
            while self._early:
                self._writes.appendleft(self._early.pop())
            self._write(self._writes, store.write_many, _next_batch(self._writes))
            self._end_children()
            self._serve(self._calls)
            if not is_quiet and intake.wait_time() <= 0:
                intake.claim(self._own.call, self._lapsing())
        finally:
            if ticket is not None:
                ticket.leave()

    def _lapsing(self) -> list[UUID]:
        """This process must not claim what it is still driving."""
        soon = _clock.now() + config().LEASE / 2
        return [lease.saga_id for lease in self._leases.copy() if lease.until < soon]

    def _take_write_lock(self) -> Ticket | None:
        if self._write_lock is None:
            return None
        ticket = self._write_lock.join(first=True)
        try:
            while not ticket.admitted.wait(0.01):
                self.alive_at = time.monotonic()
                self._serve(self._reads)  # The step that has the lock may be asking.
        except BaseException:
            ticket.leave()
            raise
        return ticket

    def _serve(self, line: deque[_Request]) -> None:
        for _ in range(len(line)):
            request = line.popleft()
            try:
                request.answer(self._own.call(request.what))
            except Exception as error:
                request.answer(error=error)
                if database.is_worth_repeating(error):
                    raise

    def _end_children(self) -> None:
        """One commit for each parent. Those that have not had their turn stay in the line, for `_fail_all`."""
        families = defaultdict(list)
        for request in _next_batch(self._ends):
            families[request.what[0].parent_id].append(request)
        try:
            while families:
                self._write(self._ends, trees.end_together, families.pop(next(iter(families))))
        finally:
            for siblings in families.values():
                self._ends.extend(siblings)

    def _write(
        self, line: deque[_Request], write: Callable[[Sequence[Write]], list[bool]], batch: list[_Request]
    ) -> None:
        if not batch:
            return
        try:
            verdicts = self._own.call(partial(write, [request.what for request in batch]))
        except Exception as error:
            is_trouble = database.is_worth_repeating(error)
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
        """Each thread wakes the next. All at once, they would spend more on contending for the GIL than on work."""
        first = None
        for request, verdict in reversed(list(zip(batch, verdicts, strict=True))):
            if not verdict and (passage := request.what[1].passage) is not None and passage.is_early:
                passage.is_early = False
                self._early.appendleft(request)
            else:
                request.result, request.next, first = verdict, first, request
        if first is not None:
            first.done.release()

    def _fail_all(self, error: Exception) -> None:
        """Each asker tries again in its own time. One by one, each would wait for the same dead server."""
        self._quiet_until = time.monotonic() + _AFTER_TROUBLE
        if not (isinstance(error, Error) and database.is_worth_repeating(error)):
            logger.error("The coordinator could not claim or renew: %s", str(error).partition("\n")[0])
            self._quiet_until += 1
            return
        self._troubled()
        for line in self._reads, self._calls, self._writes, self._early, self._ends:
            for _ in range(len(line)):
                line.popleft().answer(error=error)
