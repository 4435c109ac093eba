"""Starts worker processes. Each is a new interpreter that loads the project itself, so that they share no socket."""

import gc
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Sequence

from django.conf import ENVIRONMENT_VARIABLE
from django.db import connections

from sagas.runtime.worker.state import Heartbeat, ProcessState

#: These environment variables tell a process what has spawned it.
SUPERVISOR, RELOADER = "SAGAS_SUPERVISOR", "SAGAS_RELOADER"
#: A new process has this many seconds to load the project before it counts as hung.
_LOADING = 300


def command_line(arguments: Sequence[str] | None) -> list[str]:
    """Returns the command that starts a child process.

    Given arguments and a settings module, the command is `python -m django sagas` with those arguments. Otherwise it
    repeats this process's own command line, as Django's reloader does.
    """
    if arguments is not None and os.environ.get(ENVIRONMENT_VARIABLE):
        return [sys.executable, "-m", "django", "sagas", *arguments]
    # The script may have changed the working directory, so that its relative path no longer leads to it.
    script = getattr(sys.modules["__main__"], "__file__", None) or sys.argv[0]
    moved = not os.path.exists(sys.argv[0]) and os.path.exists(script)
    return [sys.executable, *(script if moved and each == sys.argv[0] else each for each in sys.orig_argv[1:])]


def spawn(command: Sequence[str], by: str = SUPERVISOR) -> tuple["subprocess.Popen[bytes]", Heartbeat]:
    path = list(sys.path) if list(command[1:3]) == ["-m", "django"] else [os.environ.get("PYTHONPATH", "")]
    # OpenTelemetry's launcher takes its hook off the path once it has run.
    if "opentelemetry" in (hook := getattr(sys.modules.get("sitecustomize"), "__file__", None) or ""):
        path.insert(0, os.path.dirname(hook))
    with tempfile.TemporaryFile() as file:
        heartbeat = Heartbeat(file.fileno())
        heartbeat.hung_at = time.monotonic() + _LOADING
        # The database names are passed on, because under a test runner they differ from those in the settings file.
        names = {alias: os.fspath(given["NAME"] or "") for alias, given in connections.settings.items()}
        environment = {**os.environ, by: json.dumps([os.getpid(), file.fileno(), names])}
        if any(path):
            environment["PYTHONPATH"] = os.pathsep.join(filter(None, path))
        return subprocess.Popen(command, env=environment, pass_fds=[file.fileno()]), heartbeat


def is_spawned(by: str = SUPERVISOR) -> bool:
    return by in os.environ


def attach_to_parent(by: str = SUPERVISOR) -> ProcessState:
    """Sets up a spawned process to share its parent's heartbeat and databases, and to stop if the parent dies."""
    parent, descriptor, names = json.loads(os.environ.pop(by))
    heartbeat = Heartbeat(descriptor)
    os.close(descriptor)
    for alias, name in names.items():
        if os.fspath(connections.settings[alias]["NAME"] or "") != name:
            connections[alias].close()
            connections.settings[alias]["NAME"] = name
    threading.Thread(target=_stop_when_orphaned, args=[parent], name="sagas-orphan", daemon=True).start()
    gc.freeze()  # The project's own objects need not be searched for garbage again and again.
    return ProcessState(heartbeat)


def _stop_when_orphaned(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
