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
#: A sweep that is late, or a killed process that has not exited, needs a restart after a lease plus this many seconds.
_GRACE = 60


class _Process:
    def __init__(self, command: Sequence[str]) -> None:
        self.popen, self.heartbeat = spawn(command)
        self.killed_at: float | None = None

    def has_ended(self, *, stopping: bool) -> bool:
        """Says whether the process has exited, and kills it if it is hung."""
        if (status := self.popen.poll()) is not None:
            if status and not stopping:
                logger.error("The worker process %s died with status %s.", self.popen.pid, status)
            return True
        if self.killed_at is None and 0 < self.heartbeat.hung_at < time.monotonic():
            logger.error("The worker process %s is hung past its step's timeout; killing it.", self.popen.pid)
            self.killed_at = time.monotonic()
            self.popen.kill()
        return False


class _ProcessKeeper:
    """Keeps one worker process running, by replacing it when it dies or retires.

    A retiring process may overlap with its replacement, but there are never more than two.
    """

    def __init__(self, command: Sequence[str]) -> None:
        self._command = command
        self._started = -_RESPAWN_INTERVAL
        self._done = False
        self.processes: list[_Process] = []

    def maintain(self, *, stopping: bool, burst: bool) -> bool:
        """Starts a process if one is needed. Returns False once none is left and none will be started."""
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
    """Keeps the worker processes running until they are told to stop, or until a burst is over.

    The first SIGTERM or SIGINT lets running attempts finish. Another one, a second or more later, kills the workers.
    The `heartbeat` file stops being touched when something is wrong that needs a restart.
    """
    signalled: list[float] = []
    usual = {signum: signal.signal(signum, lambda *args: signalled.append(time.monotonic())) for signum in STOP_SIGNALS}
    keepers, sweeper = [_ProcessKeeper(command) for _ in range(processes)], Sweeper()
    if not burst:
        threading.Thread(target=sweeper.run, name="sagas-sweep", daemon=True).start()
    told, beat_at = False, 0.0
    try:
        while keepers := [keeper for keeper in keepers if keeper.maintain(stopping=told, burst=burst)]:
            running = [process for keeper in keepers for process in keeper.processes]
            if heartbeat and time.monotonic() >= beat_at:
                beat_at = time.monotonic() + 1
                killed = [process.killed_at for process in running if process.killed_at is not None]
                _beat(heartbeat, killed if burst else [*killed, sweeper.expected_by])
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
    if all(time.monotonic() - moment < config().LEASE.total_seconds() + _GRACE for moment in expected_by):
        try:
            file.touch()
        except OSError as error:
            logger.warning("Could not touch the heartbeat file: %s", error)
