"""Counters that all the processes of a run share. Each is the length of a file, so it needs no lock."""

import os


def _path(name):
    return f"{os.environ['CHAOS_LEDGER']} count of {name}"


def increment(name):
    """Returns the new count."""
    with open(_path(name), "ab", buffering=0) as file:
        file.write(b".")
        return file.tell()


def read(name):
    try:
        return os.path.getsize(_path(name))
    except FileNotFoundError:
        return 0
