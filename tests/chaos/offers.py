"""Faults that a worker brings on itself. The run leaves an offer, which one process at most can take."""

import os


def _path(name):
    return f"{os.environ['CHAOS_LEDGER']} {name}"


def make(name):
    open(_path(name), "w").close()


def stands(name):
    return os.path.exists(_path(name))


def take(name):
    try:
        os.unlink(_path(name))
    except FileNotFoundError:
        return False
    return True
