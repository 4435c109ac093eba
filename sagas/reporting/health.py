"""Measures whether each queue's workers keep up with the work that is due."""

from dataclasses import dataclass
from datetime import timedelta

from sagas import _clock
from sagas._conf import config, queue_names
from sagas._text import describe_exception
from sagas.db import database
from sagas.definition import registry
from sagas.runtime.enqueue.wakeups import count_workers, wake_or_raise
from sagas.store import sagas as store


@dataclass(frozen=True)
class QueueHealth:
    name: str
    #: The longest time that a due saga or event of this queue has been waiting.
    lag: timedelta
    #: The number of workers that listen, or None if Redis could not be asked.
    workers: int | None
    redis_error: str
    #: Work has been due for longer than a lease, and no worker listens or holds a saga.
    deserted: bool = False

    @property
    def overdue(self) -> bool:
        return self.lag > config().OVERDUE_AFTER

    @property
    def unattended(self) -> bool:
        """Work is due, and no worker is known to listen. A worker's entry in Redis can lapse briefly."""
        return not self.workers and self.lag > 2 * config().SWEEP_INTERVAL


def queue_lags() -> dict[str, timedelta]:
    database.sync_clock()
    now, used = _clock.now(), registry.queues()
    lags = {
        queue: max([timedelta(), *(now - moment for moment in times if moment is not None)])
        for queue, times in store.next_due(sorted({*queue_names(), *used})).items()
    }
    return {queue: lag for queue, lag in lags.items() if lag or queue in used}


def queue_health(*, try_waking: bool = False) -> list[QueueHealth]:
    """Examines each queue. `try_waking` sends a real wake-up, because a Redis that answers may still refuse one."""
    found = []
    for queue, lag in queue_lags().items():
        try:
            if try_waking:
                wake_or_raise(queue)
            workers = count_workers(queue)
        except Exception as error:
            found.append(QueueHealth(queue, lag, None, describe_exception(error)))
        else:
            deserted = not workers and lag > config().LEASE and not store.has_leases(queue, _clock.now())
            found.append(QueueHealth(queue, lag, workers, "", deserted))
    return found
