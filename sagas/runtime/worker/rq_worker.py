"""An RQ worker that runs jobs in its own process, outlives outages and stops promptly."""

import signal
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from contextvars import Context
from typing import Any

from django.conf import settings
from django.db import reset_queries
from django_rq.queues import get_queues
from django_rq.workers import get_exception_handlers
from redis.exceptions import RedisError
from rq import Queue, SimpleWorker, get_current_job
from rq.exceptions import StopRequested
from rq.job import Job
from rq.worker import WorkerStatus

from sagas.db import database
from sagas.runtime.attempts.event_loop import clear_running_loop
from sagas.runtime.attempts.isolation import isolated
from sagas.runtime.enqueue.redis import Subscription, connect
from sagas.runtime.enqueue.wakeups import JOB
from sagas.runtime.logs import logger
from sagas.runtime.worker.state import ProcessState

#: Redis is waited for this many seconds, which limits the time lost to a connection that has gone silent.
_DEQUEUE_TIMEOUT, _SOCKET_TIMEOUT = 2, 6
_WORKER_TTL = 45
#: This signal carries RQ's command to stop a job to the main thread. It is ignored by default, so no other code relies
#: on it.
STOP_JOB = signal.SIGURG


class JobStopped(BaseException):
    """Interrupts a job. It is not an `Exception`, so that a job's `except Exception` lets it through."""


class SagaWorker(SimpleWorker):
    log_result_lifespan = False
    max_connection_wait_time = 1.0
    dequeue_timeout = _DEQUEUE_TIMEOUT
    connection_timeout = _SOCKET_TIMEOUT

    process: ProcessState
    #: This function handles a wake-up job, given its queue and the job's id.
    serve: Callable[[str, str], None]
    #: Each wake-up starts with these context variables, so that it sees nothing that other jobs have left.
    variables: Context
    #: The job that is being run, and the one that is to be stopped.
    job: Job | None = None
    _to_stop: Job | None = None
    _checked_at = 0.0
    _ended = False

    def _install_signal_handlers(self) -> None:
        """Installs none. The process has its own handlers, because RQ's talk to Redis, which may be down."""

    def subscribe(self) -> None:
        """Listens for RQ's commands. RQ's own listener misses a silent connection, and can take a minute to exit."""
        commands = Subscription(self.connection, self.pubsub_channel_name)
        commands.open()
        threading.Thread(target=self._listen, args=[commands], name="sagas-commands", daemon=True).start()

    def _listen(self, commands: Subscription) -> None:
        while not self._ended:
            if message := commands.receive(1):
                try:
                    self.handle_payload(message)  # type: ignore[no-untyped-call]
                except Exception as error:
                    logger.warning("An RQ command failed: %r", error)
        commands.close()

    def set_state(self, state: str, pipeline: Any = None) -> None:
        if hasattr(self, "process"):
            self.process.suspended = state == WorkerStatus.SUSPENDED
        super().set_state(state, pipeline)

    def teardown(self) -> None:
        self._ended = True
        with suppress(RedisError):
            self.register_death()  # type: ignore[no-untyped-call]

    def dequeue_job_and_maintain_ttl(self, timeout: int | None, max_idle_time: int | None = None) -> Any:
        while True:
            if time.monotonic() - self._checked_at > _DEQUEUE_TIMEOUT:
                self._checked_at = time.monotonic()
                if not self.connection.hget(self.key, "birth"):
                    raise StopRequested  # Redis has forgotten this worker, so another takes its place.
            if (found := super().dequeue_job_and_maintain_ttl(timeout, timeout)) or timeout is None:
                return found

    def execute_job(self, job: Job, queue: Queue) -> None:
        self.job = job
        try:
            reset_queries()
            if _is_ours(job):
                job.serve_sagas = self.serve  # type: ignore[attr-defined]
                isolated(self.variables, super().execute_job, job, queue)
            else:
                database.drop_connections(only_broken=True)
                super().execute_job(job, queue)
            if clear_running_loop():
                self.process.retire(f"the job {job.id} left an event loop running")
            if self._to_stop is job and job.stopped_callback:
                job.stopped_callback(job, self.connection)
        finally:
            self.job = None
        if self.process.closing:
            raise StopRequested

    def kill_horse(self, sig: signal.Signals = signal.SIGKILL) -> None:
        """Interrupts the job, since this worker forks no "work horse" process that could be killed.

        A wake-up job is not interrupted, but ends with its time slice.
        """
        if (job := self.job) is not None and not _is_ours(job):
            self._to_stop = job
            signal.pthread_kill(threading.main_thread().ident or 0, STOP_JOB)

    def interrupt_job(self) -> None:
        """Raises `JobStopped` if the running job is the one to stop. The handler of `STOP_JOB` calls this."""
        if self._to_stop is not None and get_current_job() is self._to_stop:
            raise JobStopped


def _is_ours(job: Job) -> bool:
    try:
        return job.func_name == JOB
    except Exception:  # The job cannot be deserialized, which RQ is about to report.
        return False


def _serializer(queue: str) -> Any:
    queues: Any = settings.RQ_QUEUES
    return queues[queue].get("SERIALIZER")


def check_queues(queues: Sequence[str]) -> None:
    """Raises ValueError unless one worker can serve all these queues. No connection is made."""
    get_queues(*queues)  # type: ignore[no-untyped-call]
    if any(_serializer(queue) != _serializer(queues[0]) for queue in queues):
        raise ValueError("The serializers differ.")


def make_worker(
    names: Sequence[str], process: ProcessState, serve: Callable[[str, str], None], variables: Context
) -> SagaWorker:
    """Makes a worker with new Redis connections, which the caller must close."""
    redis = connect(names[0], _SOCKET_TIMEOUT)
    queues = get_queues(*names, connection=redis)  # type: ignore[no-untyped-call]
    worker = SagaWorker(
        queues,
        connection=redis,
        exception_handlers=get_exception_handlers() or None,  # type: ignore[no-untyped-call]
        job_class=queues[0].job_class,
        queue_class=type(queues[0]),
        serializer=_serializer(names[0]),
        worker_ttl=_WORKER_TTL,
    )
    worker.process, worker.serve, worker.variables = process, serve, variables
    return worker
