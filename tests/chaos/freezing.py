"""A freeze in the middle of a step: the run offers one, and the first worker to see the offer stops itself."""

import os
import signal
import time
from pathlib import Path


def _offer():
    return Path(os.environ["CHAOS_LEDGER"]).with_name("freeze")


def _take():
    try:
        _offer().unlink()
    except FileNotFoundError:
        return False
    return True


def offer():
    """False if no step ran in time, and the offer has been withdrawn."""
    _offer().touch()
    deadline = time.monotonic() + 0.3
    while _offer().exists() and time.monotonic() < deadline:
        time.sleep(0.005)
    return not _take()


def accept():
    if _take():
        os.kill(os.getpid(), signal.SIGSTOP)
