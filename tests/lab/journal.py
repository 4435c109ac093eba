"""A file for each saga key, in which steps note their calls, whichever process runs them."""

import hashlib
import json
import os
from pathlib import Path

from tests.support.waiting import eventually


def _path(key):
    return Path(os.environ["LAB_JOURNAL"], hashlib.md5(key.encode()).hexdigest())


def note(key, action, **facts):
    with _path(key).open("a") as file:
        file.write(json.dumps({"action": action, "pid": os.getpid(), **facts}) + "\n")


def calls(key, action=None):
    lines = _path(key).read_text().split("\n")[:-1] if _path(key).exists() else []
    return [call for call in map(json.loads, lines) if action in (None, call["action"])]


def ran(key):
    return [call["action"] for call in calls(key)]


def reached(key, action, times=1):
    """Waits for the call, and returns it."""
    return eventually(lambda: calls(key, action)[times - 1 :])[0]


def release(key):
    """Lets a step that was told to `hold` go on."""
    note(f"{key} gate", "open")


def await_release(key):
    eventually(lambda: calls(f"{key} gate"), timeout=100, pause=0.1 if key == "all" else 0.02)
