"""An RQ worker that runs jobs in its own process, outlives outages and stops promptly."""

import signal
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from django.conf import settings
from django.db import reset_queries
from django_rq.queues import get_queues
from django_rq.workers import get_worker
from redis.exceptions import RedisError
from rq import Queue, SimpleWorker, Worker
from rq.exceptions import StopRequested
from rq.job import Job
from rq.worker import DequeueStrategy

from sagas.runtime import jobs
from sagas.runtime.intake.waking import is_wake_up
from sagas.runtime.logs import logger
from sagas.runtime.working.sweep import sweep
from sagas.store import database

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)
#: RQ waits this long less 15 s for each job, which bounds the time lost to a dead connection.
_WORKER_TTL = 45


class _Stop(BaseException):
    """Breaks out of whatever an idle worker is waiting for, past RQ's handlers."""


class _State:
    stopping = False
    busy = False


class SagaWorker(SimpleWorker):
    pubsub_thread: Any
    log_result_lifespan = False
    max_connection_wait_time = 1.0

    def _install_signal_handlers(self) -> None:
        """`work` has its own. RQ's talk to Redis, which may be down."""

    def subscribe(self) -> None:
        self.pubsub = self.connection.pubsub()
        self.pubsub.subscribe(**{self.pubsub_channel_name: self.handle_payload})
        # RQ polls once a minute, and with some versions of redis-py its exit waits for that.
        self.pubsub_thread = self.pubsub.run_in_thread(
            sleep_time=0.5, daemon=True, exception_handler=lambda *args: time.sleep(1)
        )

    def teardown(self) -> None:
        if self.pubsub_thread is not None:
            self.pubsub_thread._running.clear()  # It closes its connection as it ends; nothing waits for it.
        if self.scheduler:
            self.stop_scheduler()  # type: ignore[no-untyped-call]
        with suppress(RedisError):
            self.register_death()  # type: ignore[no-untyped-call]

    def execute_job(self, job: Job, queue: Queue) -> None:
        _State.busy = True
        try:
            reset_queries()
            if not is_wake_up(job.id):
                database.drop_connections(only_broken=True)
            super().execute_job(job, queue)
        finally:
            _State.busy = False
        if _State.stopping:
            raise StopRequested


def _on_signal(signum: int, frame: object) -> None:
    first, _State.stopping = not _State.stopping, True
    if first and not _State.busy:
        # If Redis hangs, the goodbye to it must not.
        signal.signal(signal.SIGALRM, _give_up)
        signal.setitimer(signal.ITIMER_REAL, 0.8, 0.2)
        raise StopRequested


def _give_up(signum: int, frame: object) -> None:
    if not _State.busy:
        raise _Stop


def _serializer(queue: str) -> Any:
    queues: Any = settings.RQ_QUEUES
    return queues[queue].get("SERIALIZER")


def check_queues(queues: Sequence[str]) -> None:
    """Raises ValueError unless one worker can serve them all. Connects to nothing."""
    get_queues(*queues)  # type: ignore[no-untyped-call]
    if any(_serializer(queue) != _serializer(queues[0]) for queue in queues):
        raise ValueError("The serializers differ.")


def make_worker(queues: Sequence[str]) -> Worker:
    options: Any = {"worker_class": SagaWorker, "worker_ttl": _WORKER_TTL, "serializer": _serializer(queues[0])}
    return get_worker(*queues, **options)


def work(queues: Sequence[str], *, burst: bool, log_level: str) -> None:
    """Until SIGTERM or SIGINT; in a burst, until nothing is due."""
    _State.stopping = False
    jobs.is_stopping = lambda: _State.stopping
    handlers: dict[int, Any] = {signum: signal.signal(signum, _on_signal) for signum in STOP_SIGNALS}
    try:
        with suppress(StopRequested, _Stop):
            signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
            (_burst if burst else _serve)(queues, log_level)
    finally:
        if _State.stopping:
            signal.setitimer(signal.ITIMER_REAL, 0)
        jobs.is_stopping = None
        for signum, handler in handlers.items():
            signal.signal(signum, handler)


def _serve(queues: Sequence[str], log_level: str) -> None:
    while not _State.stopping:
        try:
            make_worker(queues).work(logging_level=log_level, dequeue_strategy=DequeueStrategy.ROUND_ROBIN)
        except RedisError as error:
            logger.warning("The worker cannot reach Redis, and will try again: %s", error)
        if not _State.stopping:
            time.sleep(1)


def _burst(queues: Sequence[str], log_level: str) -> None:
    while not _State.stopping:
        due = set(sweep()[0]) & set(queues)
        worked = make_worker(queues).work(
            burst=True, logging_level=log_level, dequeue_strategy=DequeueStrategy.ROUND_ROBIN
        )
        if not due and not worked:
            return
        if not worked:
            time.sleep(0.1)  # Another worker has the wake-up, or its marker has yet to expire.
