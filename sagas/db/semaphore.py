"""A semaphore that serves its waiters in order, and whose permits any thread can release."""

import threading
from collections import deque


class FairSemaphore:
    def __init__(self, permits: int) -> None:
        self._lock = threading.Lock()
        self._free = permits
        self._line: deque[Permit] = deque()

    def request(self, *, first: bool = False) -> "Permit":
        """Returns at once. Wait for the permit's `granted` before using it."""
        permit = Permit(self)
        with self._lock:
            if self._free:
                self._free -= 1
                permit.granted.set()
            else:
                self._line.insert(0 if first else len(self._line), permit)
        return permit

    def release(self, permit: "Permit") -> None:
        with self._lock:
            if permit.is_released:
                return
            permit.is_released = True
            if not permit.granted.is_set():
                self._line.remove(permit)
            elif self._line:
                self._line.popleft().granted.set()
            else:
                self._free += 1


class Permit:
    def __init__(self, semaphore: FairSemaphore) -> None:
        self._semaphore = semaphore
        self.granted = threading.Event()
        self.is_released = False

    def release(self) -> None:
        """Gives the permit back, or leaves the line if it was not granted yet. A second call does nothing."""
        self._semaphore.release(self)
