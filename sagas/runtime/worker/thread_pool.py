"""The threads of a process that runs many attempts at once. Each thread runs one saga at a time."""

import bisect
import itertools
import threading
import time
from collections.abc import Callable
from queue import SimpleQueue  # noqa: TID251 - It is read with no timeout.
from typing import Generic, TypeVar

from sagas._conf import config
from sagas.runtime.logs import logger

T = TypeVar("T")


class ThreadPool(Generic[T]):
    """Starts threads as they are needed, up to `size`.

    `set_up` is called on each new thread, and returns the function that handles that thread's items. `freed` is called
    whenever there may be room for more work.
    """

    def __init__(self, size: int, set_up: Callable[[], Callable[[T], None]], freed: Callable[[], None]) -> None:
        self._size, self._set_up, self._freed = size, set_up, freed
        self._work: SimpleQueue[T | None] = SimpleQueue()
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._threads = 0
        #: The number of threads that are working or reserved.
        self.busy = 0
        #: The attempts that wait to run alone, with the next one first.
        self._line: list[tuple[int, int]] = []
        self._numbers = itertools.count()
        self._one_runs_alone = False

    def has_room(self) -> bool:
        return self.busy < self._size and not (self._line or self._one_runs_alone)

    def reserve(self) -> int:
        """Reserves all free threads until `submit` is called, and returns their number."""
        with self._lock:
            free = self._size - self.busy if self.has_room() else 0
            self.busy += free
        return free

    def submit(self, reserved: int, items: list[T]) -> None:
        with self._lock:
            self.busy -= reserved - len(items)
            self._changed.notify_all()
        for item in items:
            self._work.put(item)
        while self._threads < min(self.busy, self._size):
            try:
                threading.Thread(target=self._run, name=f"sagas-{self._threads}", daemon=True).start()
            except RuntimeError as error:
                logger.error("The concurrency is lowered to %d, as no more threads start: %s", self._threads, error)
                self._size = max(self._threads, 1)
                break
            self._threads += 1

    def _run(self) -> None:
        work = self._set_up()
        while (item := self._work.get()) is not None:
            try:
                work(item)
            finally:
                del item
                with self._lock:
                    self.busy -= 1
                    if self._line:
                        self._changed.notify_all()
                self._freed()

    def has_attempt_waiting_to_run_alone(self) -> bool:
        """Says whether an attempt waits to run alone, in which case the other threads must hand their sagas back."""
        return bool(self._line)

    def wait_until_alone(self, recoveries: int, is_closing: Callable[[], bool]) -> bool:
        """Waits until no other attempt runs in this process. Returns False if it gives up.

        The attempt with the fewest recoveries goes first, as it is the least likely to crash. All but the next in line
        give up after a lease, so that other workers can take their sagas.
        """
        place, patience = (recoveries, next(self._numbers)), time.monotonic() + config().LEASE.total_seconds()
        with self._lock:
            bisect.insort(self._line, place)
            self._changed.notify_all()
            try:
                while not is_closing() and (self._line[0] == place or time.monotonic() < patience):
                    if self._line[0] == place and not self._one_runs_alone and self.busy == len(self._line):
                        self._one_runs_alone = True
                        return True
                    self._changed.wait(0.5)
                return False
            finally:
                self._line.remove(place)

    def stop_running_alone(self) -> None:
        with self._lock:
            self._one_runs_alone = False
        self._freed()

    def close(self) -> None:
        for _ in range(self._threads):
            self._work.put(None)
