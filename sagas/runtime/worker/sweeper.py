"""Wakes the queues that have due work. Any number of sweeps can run at once."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, Queue
from typing import Any

from django.conf import settings
from django.db import Error, OperationalError, reset_queries

from sagas import _clock
from sagas._conf import config, queue_names
from sagas.db import database
from sagas.definition import registry
from sagas.limits import maintenance
from sagas.runtime.enqueue.notify import send_notices
from sagas.runtime.enqueue.redis import Subscription, connect
from sagas.runtime.enqueue.wakeups import TIMERS, enqueue_bulk_job, wake, wake_or_raise
from sagas.runtime.logs import logger
from sagas.store import bulk
from sagas.store import sagas as store

_SHORTEST_PAUSE = 0.01


def sweep(send: Callable[[str], None] = wake) -> tuple[list[str], float]:
    """Wakes each queue that has due work. Returns those queues, and the seconds until the next sweep is needed."""
    if _clock.is_stale() and not database.is_writable():
        raise OperationalError("The database is read-only, so it may be a standby that lags or is cut off.")
    with database.guarded():
        looks = list(maintenance.check_due_barriers(store.write_many))
    for notices, _ in looks:
        send_notices(notices)
    now = _clock.now()
    with database.guarded():
        first = store.next_due(queue_names())
        due = [queue for queue, times in first.items() if any(moment and moment <= now for moment in times)]
        ahead = first | store.next_due(due, after=now)
        actions = bulk.take_due(now)
    for action_id, queue in actions:
        enqueue_bulk_job(queue if queue in first else config().QUEUE, str(action_id))
    for queue in due:
        send(queue)
    moments = [now + config().SWEEP_INTERVAL, *(moment for times in ahead.values() for moment in times if moment)]
    if any(has_more for _, has_more in looks):
        moments.append(now)
    return due, max((min(moments) - _clock.now()).total_seconds(), 0)


def sweep_once() -> list[str]:
    """Sweeps once, and returns the queues that it woke. A failed wake-up raises, because no later sweep follows."""
    return sweep(wake_or_raise)[0]


class Sweeper:
    """Sweeps every `SWEEP_INTERVAL`, and sooner if work falls due before then.

    Each sweep reads the next due time from the database. Due times that are set between sweeps arrive through Redis.
    """

    def __init__(self) -> None:
        self._timers: Queue[float] = Queue()
        #: The next sweep begins by this monotonic time, unless the sweeper is hung.
        self.expected_by = time.monotonic()

    def run(self) -> None:
        database.connect_promptly()
        for queue in _one_for_each_redis():
            threading.Thread(target=self._listen, args=[queue], name="sagas-timers", daemon=True).start()
        while True:
            began, pause = time.monotonic(), config().SWEEP_INTERVAL.total_seconds()
            reset_queries()
            try:
                pause = sweep()[1]
            except Exception as error:
                logger.warning("Could not sweep for due sagas: %s", error, exc_info=not isinstance(error, Error))
                database.drop_connections(only_broken=False)
                pause = min(pause, 1)
            self.expected_by = until = time.monotonic() + pause
            while (left := max(until, began + _SHORTEST_PAUSE) - time.monotonic()) > 0:
                with suppress(Empty):
                    until = min(until, self._timers.get(timeout=left))

    def _listen(self, queue: str) -> None:
        timers = Subscription(connect(queue, 3), TIMERS)
        while True:
            if message := timers.receive(3):
                with suppress(ValueError):
                    self._timers.put(time.monotonic() + float(message["data"]))


def _one_for_each_redis() -> list[str]:
    """Returns one of the sagas' queues for each distinct Redis configuration, so that each gets one listener."""
    configured: Any = settings.RQ_QUEUES
    used = [queue for queue in registry.queues() if queue in configured]
    return list({repr(configured[queue]): queue for queue in used}.values())
