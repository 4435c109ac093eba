"""A semaphore that is fair, unless one asks to go first, and whose places any thread can give back."""

import threading
from collections import deque


class Turnstile:
    def __init__(self, places: int) -> None:
        self._lock = threading.Lock()
        self._free = places
        self._line: deque[Ticket] = deque()

    def join(self, *, first: bool = False) -> "Ticket":
        ticket = Ticket(self)
        with self._lock:
            if self._free:
                self._free -= 1
                ticket.admitted.set()
            else:
                self._line.insert(0 if first else len(self._line), ticket)
        return ticket

    def leave(self, ticket: "Ticket") -> None:
        with self._lock:
            if ticket.spent:
                return
            ticket.spent = True
            if not ticket.admitted.is_set():
                self._line.remove(ticket)
            elif self._line:
                self._line.popleft().admitted.set()
            else:
                self._free += 1


class Ticket:
    def __init__(self, turnstile: Turnstile) -> None:
        self._turnstile = turnstile
        self.admitted = threading.Event()
        self.spent = False

    def leave(self) -> None:
        """A second call does nothing."""
        self._turnstile.leave(self)
