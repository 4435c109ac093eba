"""A semaphore that serves its waiters in order, and whose permits any thread can release."""

import threading
from collections import deque


class FairSemaphore:
    def __init__(self, permits: int) -> None:
        self._lock = threading.Lock()
        self._free = permits
        self._line: deque[Permit] = deque()

    def request(self, *, first: bool = False) -> "Permit":
        """Returns at once. Call the permit's `wait` before using it."""
        permit = Permit(self)
        with self._lock:
            if self._free:
                self._free -= 1
                permit.is_granted = True
            else:
                permit.signal.acquire()
                self._line.insert(0 if first else len(self._line), permit)
        return permit

    def release(self, permit: "Permit") -> None:
        with self._lock:
            if permit.is_released:
                return
            permit.is_released = True
            if not permit.is_granted:
                self._line.remove(permit)
                permit.signal.release()
            elif self._line:
                following = self._line.popleft()
                following.is_granted = True
                following.signal.release()
            else:
                self._free += 1


class Permit:
    __slots__ = ("_semaphore", "is_granted", "is_released", "signal")

    def __init__(self, semaphore: FairSemaphore) -> None:
        self._semaphore = semaphore
        self.is_granted = self.is_released = False
        #: This lock is held for as long as the permit stands in line.
        self.signal = threading.Lock()

    def wait(self, timeout: float = -1) -> bool:
        """Returns False if the timeout passed while the permit still stood in line."""
        return self.is_granted or self.is_released or self.signal.acquire(timeout=timeout)

    def release(self) -> None:
        """Gives the permit back, or leaves the line if it was not granted yet. A second call does nothing."""
        self._semaphore.release(self)
