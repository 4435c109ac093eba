"""A payment provider with no idempotency keys. Its ledger is an append-only file that all processes share.

It carries out every request that it accepts, so a repeated call charges or refunds again. It keeps one promise: a
request shows in its search within `EXPIRY + LAG` of being sent, or has no effect.
"""

import json
import os
import threading
import time
from collections import defaultdict
from uuid import uuid4

#: Seconds. The search shows an entry only after `LAG`, and a request that is older than `EXPIRY` is dropped.
LAG, EXPIRY = 0.5, 0.5


def _path():
    return f"{os.environ['CHAOS_LEDGER']} of payments"


def append(kind, **facts):
    """Adds a "charge", a "refund" of a charge or a "bounce" of a refund, and returns the entry's id."""
    entry = {"id": uuid4().hex, "kind": kind, "at": time.monotonic(), **facts}
    with open(_path(), "ab", buffering=0) as file:
        file.write(json.dumps(entry).encode() + b"\n")
    return entry["id"]


def request(kind, sent_at, **facts):
    if time.monotonic() > sent_at + EXPIRY:
        raise ConnectionError("The request has expired.")
    return append(kind, **facts)


class Reader:
    """Follows the ledger."""

    def __init__(self):
        self._position, self._lock = 0, threading.Lock()
        self.by_saga = defaultdict(list)

    def read(self):
        """Returns the entries that are new."""
        with self._lock, open(_path(), "a+b") as file:
            file.seek(self._position)
            lines = [line for line in file.read().splitlines(keepends=True) if line.endswith(b"\n")]
            self._position += sum(map(len, lines))
            entries = list(map(json.loads, lines))
            for entry in entries:
                self.by_saga[entry["saga"]].append(entry)
        return entries

    def search(self, saga, execute_key):
        """Returns the ids of the charges with this metadata that seem to stand. A bounce shows at once."""
        self.read()
        shown = [each for each in self.by_saga[saga] if each["kind"] == "bounce" or each["at"] + LAG < time.monotonic()]
        return [each["id"] for each in standing(shown) if each["execute_key"] == execute_key]


def refunds_in_effect(entries):
    bounced = {each["refund"] for each in entries if each["kind"] == "bounce"}
    return [each for each in entries if each["kind"] == "refund" and each["id"] not in bounced]


def standing(entries):
    refunded = {each["charge"] for each in refunds_in_effect(entries)}
    return [each for each in entries if each["kind"] == "charge" and each["id"] not in refunded]
