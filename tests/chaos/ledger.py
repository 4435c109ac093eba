"""An append-only file of every call that reached a provider. It takes no lock, so a frozen writer stops nobody."""

import json
import os
import time
from collections import defaultdict
from functools import cache

#: The key of the entries that are about no one saga.
RUN = ""


@cache
def _descriptor():
    return os.open(os.environ["CHAOS_LEDGER"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)


def append(key, kind, **facts):
    """A whole tree's entries have its root's key, and `part` is the rest of a descendant's."""
    root, _, part = key.partition("/")
    # All processes share the monotonic clock, whatever time of day they think it is.
    entry = {"key": root, "part": part, "kind": kind, "pid": os.getpid(), "at": time.monotonic(), **facts}
    os.write(_descriptor(), (json.dumps(entry) + "\n").encode())


def record(info, kind, **facts):
    """As `append`, with the saga's id. A restart, or a retry that replaces a child, gives one key to two sagas."""
    append(info.key, kind, saga=str(info.id), **facts)


def by_saga(restarted):
    """Each root's entries, under its key. Those of the sagas whose ids are in `restarted` are under "KEY again"."""
    entries = defaultdict(list)
    with open(os.environ["CHAOS_LEDGER"]) as file:
        for entry in map(json.loads, file):
            entries[entry["key"] + " again" * (entry.get("saga") in restarted)].append(entry)
    return entries
