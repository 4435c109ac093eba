"""An append-only file of every call that reached a provider. It takes no lock, so a frozen writer stops nobody."""

import json
import os
from collections import defaultdict


def append(key, kind, **facts):
    descriptor = os.open(os.environ["CHAOS_LEDGER"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    try:
        os.write(descriptor, (json.dumps({"key": key, "kind": kind, **facts}) + "\n").encode())
    finally:
        os.close(descriptor)


def by_saga():
    entries = defaultdict(list)
    with open(os.environ["CHAOS_LEDGER"]) as file:
        for entry in map(json.loads, file):
            entries[entry["key"]].append(entry)
    return entries
