"""The parent process of `sagas worker`: it keeps the workers and one sweeper alive.

It touches neither Redis nor the database, so no outage can keep it from passing on a signal.
"""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

from sagas.runtime.driving import leases
from sagas.runtime.logs import logger
from sagas.runtime.working.sweep import watch
from sagas.runtime.working.worker import STOP_SIGNALS, work
from sagas.store import database

_FORK = multiprocessing.get_context("fork")
_TICK = 0.25
#: A child that dies as soon as it starts is not replaced faster than this.
_RESPAWN_INTERVAL = 1.0


class _Child:
    """One place in the pool, filled by one process after another."""

    def __init__(self, name: str, target: Callable[[], None]) -> None:
        self.name = name
        self.target = target
        self.process: BaseProcess | None = None
        self.started = -_RESPAWN_INTERVAL
        #: Shared with the child, which cannot be relied on to notice that it is hung.
        self.hung_at = _FORK.RawValue("d", 0)

    def start(self) -> None:
        self.hung_at.value, self.started = 0, time.monotonic()
        # Blocked until the child has its own handlers.
        signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            self.process = _FORK.Process(target=self._main, args=[os.getpid()], name=self.name)
            self.process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)

    def _main(self, parent: int) -> None:
        for signum in STOP_SIGNALS:
            signal.signal(signum, signal.SIG_DFL)
        leases.report_deadline = partial(setattr, self.hung_at, "value")
        threading.Thread(target=_stop_when_orphaned, args=[parent], daemon=True).start()
        self.target()

    def tend(self, *, stopping: bool, burst: bool) -> bool:
        """Replace the process if it is dead or hung. False once this place is not to be filled again."""
        process = self.process
        if process is None:
            if not stopping and time.monotonic() - self.started >= _RESPAWN_INTERVAL:
                self.start()
            return not stopping
        if (status := process.exitcode) is not None:
            if status and not stopping:
                logger.error("The %s process %s died with status %s.", self.name, process.pid, status)
            process.close()
            self.process = None
            return not stopping and not (burst and status == 0)
        if 0 < self.hung_at.value < time.monotonic():
            logger.error("The worker process %s is hung past its step's timeout; killing it.", process.pid)
            self.hung_at.value = 0
            process.kill()
        return True


def _stop_when_orphaned(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os.kill(os.getpid(), signal.SIGTERM)


def _sweep() -> None:
    signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    watch()


def supervise(queues: Sequence[str], *, processes: int, burst: bool, log_level: str) -> None:
    """The first SIGTERM or SIGINT lets running attempts finish. Another, a second or more later, kills."""
    target = partial(work, queues, burst=burst, log_level=log_level)
    workers = [_Child("worker", target) for _ in range(processes)]
    children = workers if burst else [*workers, _Child("sweeper", _sweep)]
    signalled: list[float] = []

    def running() -> list[BaseProcess]:
        return [child.process for child in children if child.process is not None]

    for signum in STOP_SIGNALS:
        signal.signal(signum, lambda *args: signalled.append(time.monotonic()))
    database.close_before_fork()
    for child in children:
        child.start()
    told = False
    while children:
        wait([process.sentinel for process in running()], _TICK)
        if signalled:
            for process in running():
                if signalled[-1] - signalled[0] >= 1:
                    process.kill()
                elif not told:
                    process.terminate()
            told = True
        children = [child for child in children if child.tend(stopping=told, burst=burst)]
