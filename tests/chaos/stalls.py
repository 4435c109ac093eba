"""Measures when a worker process did not run at all, because the run froze it or the machine was overloaded."""

import threading
import time

from tests.chaos import ledger

#: Seconds. The thread wakes this often, and records each time that it wakes over twice this late.
_INTERVAL = 0.05


def start_recording():
    threading.Thread(target=_record, name="chaos-stalls", daemon=True).start()


def _record():
    last = time.monotonic()
    while True:
        time.sleep(_INTERVAL)
        due, last = last + _INTERVAL, time.monotonic()
        if last - due > 2 * _INTERVAL:
            ledger.append(ledger.RUN, "stalled", since=due, until=last)


def seconds_within(stalls, start, end):
    """How much of the time from `start` to `end` these ledger entries of one process cover."""
    return sum(max(min(each["until"], end) - max(each["since"], start), 0) for each in stalls)
