"""Waking the queues that have due work. Any number of sweeps can run at once."""

import time

from django.db import Error

from sagas import _clock
from sagas._conf import config, queue_names
from sagas.runtime.intake.waking import impatient_queue, wake
from sagas.runtime.logs import logger
from sagas.store import database
from sagas.store import sagas as store

_SHORTEST_PAUSE = 0.02


def sweep() -> tuple[list[str], float]:
    """Returns the queues that it woke, and the seconds until the next sweep should be."""
    now, pause = _clock.now(), config().SWEEP_INTERVAL
    woken = []
    for queue, times in store.next_due(queue_names()).items():
        due = [moment for moment in times if moment is not None]
        if due and min(due) <= now:
            wake(queue)
            woken.append(queue)
        pause = min([pause, *(moment - now for moment in due if moment > now)])
    return woken, max(pause.total_seconds(), _SHORTEST_PAUSE)


def sweep_once() -> list[str]:
    """The queues that it woke. Raises if Redis is down, as no later sweep will make up for that."""
    woken = sweep()[0]
    for queue in woken:
        impatient_queue(queue).connection.ping()
    return woken


def watch() -> None:
    while True:
        try:
            pause = sweep()[1]
        except Error as error:
            logger.warning("Could not sweep for due sagas: %s", error)
            database.drop_connections(only_broken=False)
            pause = config().SWEEP_INTERVAL.total_seconds()
        time.sleep(pause)
