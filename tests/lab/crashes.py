"""Importing this makes a process kill itself at one boundary of each saga's life.

The boundaries are before and after each commit and each enqueue. A saga's key ends in the number of its
fatal one, or in its name. A child counts with its root, whose key it has in front of a slash.
"""

import os
import signal
import threading

from django.db import transaction

from sagas.runtime.enqueue import wakeups
from sagas.store import sagas as store
from tests.lab import journal

here = threading.local()


def boundary(name, key=None):
    if key := key or getattr(here, "key", None):
        key = key.partition("/")[0]
        log = f"{key} boundaries"
        journal.note(log, name)
        fatal = key.rpartition("-")[2]
        if fatal == str(len(journal.calls(log))) or (fatal == name and not journal.calls(f"{key} crashes")):
            journal.note(f"{key} crashes", name)
            os.kill(os.getpid(), signal.SIGKILL)


def claim(*args, real=store.claim):
    claims = real(*args)
    here.key = claims[0].row.key if claims else None
    for each in claims:
        boundary("after claim", each.row.key)
    return claims


def write_many(writes, *, wait=False, real=store.write_many):
    def each(name):
        for row, _ in writes:
            boundary(name, row.key)

    each("before commit")
    written = real(writes, wait=wait)
    if transaction.get_connection().in_atomic_block:
        each("inside commit")
    transaction.on_commit(lambda: each("after commit"))
    return written


def insert(rows, real=store.insert):
    if rows[0].parent_id:
        stored = real(rows)
        boundary("after children", rows[0].key)
        return stored
    here.key = rows[0].key
    with transaction.atomic():
        stored = real(rows)
        boundary("before commit")
    boundary("after commit")
    return stored


def enqueue(queue, real=wakeups._enqueue, **options):
    boundary("before enqueue")
    real(queue, **options)
    boundary("after enqueue")


store.claim, store.write_many, store.insert, wakeups._enqueue = claim, write_many, insert, enqueue
