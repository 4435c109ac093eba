"""The parent process of `sagas worker`: it keeps the worker processes alive, and sweeps on a thread.

Its main thread touches neither Redis nor the database, so no outage can keep it from passing on a signal.
"""

import signal
import threading
import time
from collections.abc import Sequence
from pathlib import Path

from sagas._conf import config
from sagas.runtime.logs import logger
from sagas.runtime.worker.process import STOP_SIGNALS
from sagas.runtime.worker.spawning import spawn
from sagas.runtime.worker.sweeper import Sweeper

_TICK = 0.1
#: A process that dies as soon as it starts is not replaced faster than this.
_RESPAWN_INTERVAL = 1.0
#: Seconds beyond a lease after which a sweep, or a process that was killed, is past hope.
_PAST_HOPE = 60


class _Process:
    def __init__(self, command: Sequence[str]) -> None:
        self.popen, self.heartbeat = spawn(command)
        self.killed_at: float | None = None

    def has_ended(self, *, stopping: bool) -> bool:
        """Kills it if it is hung."""
        if (status := self.popen.poll()) is not None:
            if status and not stopping:
                logger.error("The worker process %s died with status %s.", self.popen.pid, status)
            return True
        if self.killed_at is None and 0 < self.heartbeat.hung_at < time.monotonic():
            logger.error("The worker process %s is hung past its step's timeout; killing it.", self.popen.pid)
            self.killed_at = time.monotonic()
            self.popen.kill()
        return False


class _Slot:
    """One place in the pool, filled by one process after another. It never holds more than two."""

    def __init__(self, command: Sequence[str]) -> None:
        self._command = command
        self._started = -_RESPAWN_INTERVAL
        self._done = False
        self.processes: list[_Process] = []

    def tend(self, *, stopping: bool, burst: bool) -> bool:
        """False once it is empty, and not to be filled again."""
        for process in list(self.processes):
            if process.has_ended(stopping=stopping):
                self.processes.remove(process)
                self._done |= burst and process.popen.returncode == 0 and not process.heartbeat.retiring
        is_vacant = len(self.processes) < 2 and all(process.heartbeat.retiring for process in self.processes)
        if stopping or self._done:
            return bool(self.processes)
        if is_vacant and time.monotonic() - self._started >= _RESPAWN_INTERVAL:
            self._started = time.monotonic()
            try:
                self.processes.append(_Process(self._command))
            except OSError as error:
                logger.error("A worker process could not be started: %s", error)
        return True


def supervise(command: Sequence[str], *, processes: int, burst: bool, heartbeat: Path | None) -> None:
    """The first SIGTERM or SIGINT lets running attempts finish. Another, a second or more later, kills.

    `heartbeat` is touched for as long as nothing is wrong that this process cannot mend by itself.
    """
    signalled: list[float] = []
    usual = {signum: signal.signal(signum, lambda *args: signalled.append(time.monotonic())) for signum in STOP_SIGNALS}
    places, watch = [_Slot(command) for _ in range(processes)], Sweeper()
    if not burst:
        threading.Thread(target=watch.run, name="sagas-sweep", daemon=True).start()
    told, beat_at = False, 0.0
    try:
        while places := [place for place in places if place.tend(stopping=told, burst=burst)]:
            running = [process for place in places for process in place.processes]
            if heartbeat and time.monotonic() >= beat_at:
                beat_at = time.monotonic() + 1
                killed = [process.killed_at for process in running if process.killed_at is not None]
                _beat(heartbeat, killed if burst else [*killed, watch.expected_by])
            time.sleep(_TICK)
            if signalled:
                for process in running:
                    if signalled[-1] - signalled[0] >= 1:
                        process.popen.kill()
                    elif not told:
                        process.popen.terminate()
                told = True
    finally:
        for signum, handler in usual.items():
            signal.signal(signum, handler)


def _beat(file: Path, expected_by: list[float]) -> None:
    if all(time.monotonic() - moment < config().LEASE.total_seconds() + _PAST_HOPE for moment in expected_by):
        try:
            file.touch()
        except OSError as error:
            logger.warning("Could not touch the heartbeat file: %s", error)
