"""`sagas worker --reload`, which runs a process above the supervisor and replaces it whenever the code changes.

Django's `run_with_reloader` would end at the first syntax error, as only `runserver` gets past a failed
`django.setup()`, and it stops its child by killing it. So this process drives Django's watcher itself.
"""

import os
import signal
import site
import subprocess
import sysconfig
from collections.abc import Callable, Iterator, Sequence
from os import PathLike
from pathlib import Path

from django.utils import autoreload

from sagas.runtime.worker import spawning
from sagas.runtime.worker.process import STOP_SIGNALS


class _Watcher(autoreload.StatReloader):
    SLEEP_TIME = 0.5  # type: ignore[assignment]

    def __init__(self) -> None:
        super().__init__()
        self.changed: PathLike[str] | str | None = None

    def notify_file_changed(self, path: PathLike[str] | str) -> None:
        self.changed = path

    def find_new_sources(self) -> set[Path]:
        """Watches any new source files.

        Workers import modules that this process never does, or that are added later.
        """
        new = set(_sources()) - self.extra_files
        self.extra_files |= new
        return new


def _sources() -> Iterator[Path]:
    """Yields every importable source file, except those of the standard library and of installed packages."""
    installed = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    for root in autoreload.sys_path_directories():
        if not any(root.is_relative_to(Path(each).resolve()) for each in installed):
            for directory, below, files in os.walk(root):
                is_foreign = "pyvenv.cfg" in files
                below[:] = [name for name in below if name.isidentifier() and name != "node_modules" and not is_foreign]
                yield from (Path(directory, name) for name in files if name.endswith(".py") and name[0] != ".")


class Reloader:
    def __init__(self, command: Sequence[str], say: Callable[[str], None]) -> None:
        self._command, self._say = command, say
        self._watcher = _Watcher()
        self._ticks = self._watcher.tick()
        self._supervisor: subprocess.Popen[bytes] | None = None
        self._stopping = self._told = False

    def run(self) -> None:
        """Runs until SIGTERM or SIGINT, and passes the signal on to the supervisor."""
        usual = {signum: signal.signal(signum, self._on_stop) for signum in STOP_SIGNALS}
        try:
            # Receivers of this signal add templates, translations and the like to the watched files.
            autoreload.autoreload_started.send(sender=self._watcher)
            while not self._stopping:
                self._watcher.find_new_sources()
                next(self._ticks)  # Any change after this scan is noticed, even while the workers load.
                self._watcher.changed = None
                self._run_until_change()
        finally:
            for signum, handler in usual.items():
                signal.signal(signum, handler)

    def _run_until_change(self) -> None:
        watcher, has_ended = self._watcher, False
        self._supervisor, self._told = spawning.spawn(self._command, spawning.RELOADER)[0], False
        try:
            while not (self._stopping or watcher.changed):
                if has_ended:
                    watcher.changed = min(watcher.find_new_sources(), default=None)
                elif has_ended := self._supervisor.poll() is not None:
                    self._say("The workers have stopped. They start again when a file changes.")
                next(self._ticks)
            if not self._stopping:
                self._say(f"{watcher.changed} changed. Reloading once the attempts under way have ended.")
        finally:
            self._tell()
            self._supervisor.wait()

    def _tell(self, *, again: bool = False) -> None:
        """Tells the supervisor to stop. Telling it again makes it kill its workers."""
        if self._supervisor is not None and (again or not self._told):
            self._told = True
            self._supervisor.terminate()

    def _on_stop(self, signum: int, frame: object) -> None:
        again, self._stopping = self._stopping, True
        self._tell(again=again)
