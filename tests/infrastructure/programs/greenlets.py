"""Under gevent, two greenlets start one key, and the first is inside a transaction."""

# ruff: noqa: E402

from gevent import monkey

monkey.patch_all()

import faulthandler
import json

import django
import gevent
from gevent.event import Event

django.setup()

from django.db import transaction

from tests.lab.sagas import Plain
from tests.support.database import sql
from tests.support.waiting import eventually

held = Event()


def first():
    with transaction.atomic():
        saga = Plain.start({}, key="shared")
        held.set()
        eventually(
            lambda: sql("SELECT 1 FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY(pg_blocking_pids(pid))")
        )
    return str(saga.pk)


def second():
    # A statement that a connection has run a few times may be sent in another way.
    for _ in range(10):
        Plain.start({})
    held.wait()
    return str(Plain.start({}, key="shared").pk)


faulthandler.dump_traceback_later(15, exit=True)
print(json.dumps([greenlet.get() for greenlet in [gevent.spawn(first), gevent.spawn(second)]]))
