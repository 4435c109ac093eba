"""How a process serves wake-ups at a concurrency above 1: slots, their coordinator and their warden."""

import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty

from sagas._conf import config
from sagas.runtime.driving import leases
from sagas.runtime.driving.books import Books
from sagas.runtime.intake.waking import wake
from sagas.runtime.logs import logger
from sagas.runtime.working.coordinator import Coordinator
from sagas.runtime.working.dispatch import Assignment, Dispatch, News
from sagas.runtime.working.duty import Duty, PostedSlice
from sagas.runtime.working.lending import Lender
from sagas.runtime.working.post import Post
from sagas.runtime.working.seat import Seat, WriteLock
from sagas.runtime.working.slots import Slots
from sagas.runtime.working.warden import Warden
from sagas.store import database

_POLL = 0.05
#: Seconds. Every thread that waits for the GIL wakes this often to ask for it, and with hundreds of them the usual
#: 5 ms costs a third of the process. It is put back for a while if steps that compute keep the warden waiting.
_SWITCH_INTERVAL, _CALM_AFTER = 0.1, 60.0
#: Seconds. Longer than any statement of the coordinator's can rightly take, whatever the settings.
_LEAST_PATIENCE = 60.0


class Crew(Duty):
    def __init__(self, post: Post, concurrency: int, connections: int) -> None:
        super().__init__(post, Books())
        self._lender = Lender(connections)
        self._write_lock = WriteLock() if database.connection().vendor == "sqlite" else None
        self._coordinator = Coordinator(self._write_lock.writers if self._write_lock else None, self._lender.distrust)
        self._slots = Slots(concurrency, self._new_seat, self._on_room)
        self._dispatch = Dispatch(self._slots, post.is_closing)
        self._warden = Warden(post)
        self._seats: list[Seat] = []
        self._closed = threading.Event()
        self._bookkeeper = threading.Thread(target=self._coordinator.run, args=[self._dispatch], name="sagas-books")
        self._watcher = threading.Thread(target=self._watch, name="sagas-warden")
        for thread in self._bookkeeper, self._watcher:
            thread.daemon = True
            thread.start()

    def _new_seat(self) -> Callable[[Assignment], None]:
        self._seats.append(seat := Seat(self.post, self._coordinator, self._slots, self._lender, self._write_lock))
        return seat.work

    def _on_room(self) -> None:
        if not self._dispatch.is_idle():
            self._coordinator.ring()

    def _watch(self) -> None:
        usual, tick, calm_at = sys.getswitchinterval(), min(leases.tick(), 0.25), 0.0
        while True:
            began = time.monotonic()
            sys.setswitchinterval(usual if began < calm_at else max(usual, _SWITCH_INTERVAL))
            if self._closed.wait(tick):
                sys.setswitchinterval(usual)
                return
            if time.monotonic() - began > 5 * tick:
                calm_at = time.monotonic() + _CALM_AFTER
            try:
                self._lender.close_idle()
                longest = self._warden.look(list(self._seats))
            except Exception:
                logger.exception("The warden failed.")
                continue
            # If this thread or the coordinator stops, as under C code that keeps the GIL, the supervisor steps in.
            patience = max(longest, _LEAST_PATIENCE + config().LEASE.total_seconds())
            self.post.board.hung_at = self._coordinator.alive_at + patience

    def serve(self, queue: str, job_id: str) -> None:
        """The job lasts while the queue has work, for a slice at most. The attempts outlast it."""
        shift = PostedSlice(self, queue, job_id)
        news = self._dispatch.look(queue, shift.runner)
        self._coordinator.ring()
        if shift.due_now()[1] and shift.match_events():
            news = self._dispatch.look(queue, shift.runner)
            self._coordinator.ring()
        while not shift.is_over():
            with suppress(Empty):
                if news.get(timeout=_POLL) is News.EMPTY:
                    return
                wake(queue)  # For a process that has room.
        wake(queue)

    def is_idle(self) -> bool:
        return self._dispatch.is_idle() and not self._slots.busy

    def close(self) -> None:
        self.post.closing = True
        while self._slots.busy > sum(seat.is_stuck() for seat in self._seats) or self._warden.is_recording():
            time.sleep(_POLL / 5)
        self._closed.set()
        self._watcher.join(1)
        self._slots.close()
        self._lender.close_idle(0)
        # The leases of stuck attempts are renewed for as long as the process lasts.
        if not any(seat.is_stuck() for seat in self._seats):
            self._coordinator.close()
            self._bookkeeper.join(1)
