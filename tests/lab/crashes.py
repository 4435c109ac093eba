"""Importing this makes a process kill itself at one boundary of each saga's life.

The boundaries are before and after each commit and each enqueue. A saga's key ends in the number of its
fatal one.
"""

import os
import signal

from django.db import transaction

from sagas.runtime.intake import waking
from sagas.store import sagas as store
from tests.lab import journal

current = None


def boundary(name):
    if current is not None:
        log = f"{current} boundaries"
        journal.note(log, name)
        if len(journal.calls(log)) == int(current.rpartition("-")[2]):
            journal.note(f"{current} crashes", name)
            os.kill(os.getpid(), signal.SIGKILL)


def claim(*args, real=store.claim):
    global current
    claimed = real(*args)
    current = claimed[0].key if claimed else None
    boundary("after claim")
    return claimed


def write(row, change, real=store.write):
    boundary("before commit")
    written = real(row, change)
    if transaction.get_connection().in_atomic_block:
        boundary("inside commit")
    transaction.on_commit(lambda: boundary("after commit"))
    return written


def insert(row, real=store.insert):
    global current
    current = row.key
    with transaction.atomic():
        stored = real(row)
        boundary("before commit")
    boundary("after commit")
    return stored


def enqueue(queue, real=waking._enqueue):
    boundary("before enqueue")
    real(queue)
    boundary("after enqueue")


store.claim, store.write, store.insert, waking._enqueue = claim, write, insert, enqueue
