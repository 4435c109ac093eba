"""The state of a worker process, and the part of it that the supervisor can read."""

import mmap
import os
import signal
import struct
import threading
import time

from sagas._conf import config
from sagas.runtime.logs import logger

_SIZE = struct.calcsize("2d")


class Heartbeat:
    """Memory that a worker process shares with its supervisor, because a hung process cannot report that it is hung."""

    def __init__(self, descriptor: int = -1) -> None:
        if descriptor >= 0:
            os.ftruncate(descriptor, _SIZE)
        self._values = memoryview(mmap.mmap(descriptor, _SIZE)).cast("d")

    @property
    def hung_at(self) -> float:
        """The monotonic time after which the process counts as hung, or 0."""
        return self._values[0]

    @hung_at.setter
    def hung_at(self, moment: float) -> None:
        self._values[0] = moment

    @property
    def retiring(self) -> bool:
        return bool(self._values[1])

    @retiring.setter
    def retiring(self, value: bool) -> None:
        self._values[1] = float(value)


class ProcessState:
    def __init__(self, heartbeat: Heartbeat | None = None) -> None:
        self.heartbeat = heartbeat or Heartbeat()
        #: The process takes no more work, because it has been told to stop or is retiring.
        self.closing = False
        #: `rqsuspend` has told all workers to take no work for now.
        self.suspended = False

    def is_closing(self) -> bool:
        return self.closing

    def gives_up(self, waited: float) -> bool:
        """Says whether to stop waiting for the database, after `waited` seconds."""
        return self.closing and waited > (config().LEASE.total_seconds() if self.heartbeat.retiring else 1)

    def expect_within(self, seconds: float | None) -> None:
        self.heartbeat.hung_at = 0.0 if seconds is None else time.monotonic() + seconds

    def retire(self, why: str) -> None:
        """Stops the process as SIGTERM would, and has the supervisor start a replacement meanwhile."""
        logger.error("This worker process is retiring, as %s.", why)
        self.heartbeat.retiring = True
        if not self.closing:
            self.closing = True
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
