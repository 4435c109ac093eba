"""Whether due work is being worked off."""

from dataclasses import dataclass
from datetime import timedelta

from sagas import _clock
from sagas._conf import config, queue_names
from sagas._text import describe_exception
from sagas.definition import registry
from sagas.runtime.intake.waking import count_workers
from sagas.store import sagas as store


@dataclass(frozen=True)
class QueueHealth:
    name: str
    #: How long its longest due saga or event has waited.
    lag: timedelta
    #: None if Redis could not be asked.
    workers: int | None
    redis_error: str

    @property
    def overdue(self) -> bool:
        return self.lag > config().OVERDUE_AFTER

    @property
    def unattended(self) -> bool:
        """Work is due, and no worker is known to listen. A worker's entry in Redis can lapse briefly."""
        return not self.workers and self.lag > 2 * config().SWEEP_INTERVAL


def saga_queues() -> list[str]:
    """The queues that the sagas in this code use."""
    used = {queue for blueprint in registry.blueprints.values() for queue in blueprint.queues()}
    return sorted(used or {config().QUEUE})


def queue_lags() -> dict[str, timedelta]:
    now, used = _clock.now(), saga_queues()
    lags = {
        queue: max([timedelta(), *(now - moment for moment in times if moment is not None)])
        for queue, times in store.next_due(sorted({*queue_names(), *used})).items()
    }
    return {queue: lag for queue, lag in lags.items() if lag or queue in used}


def queue_health() -> list[QueueHealth]:
    found = []
    for queue, lag in queue_lags().items():
        try:
            found.append(QueueHealth(queue, lag, count_workers(queue), ""))
        except Exception as error:
            found.append(QueueHealth(queue, lag, None, describe_exception(error)))
    return found
