"""The main thread of a worker process: RQ's loop, and the signals that end it."""

import os
import signal
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from redis.exceptions import RedisError
from rq.exceptions import StopRequested
from rq.worker import DequeueStrategy

from sagas._conf import config
from sagas.db import database
from sagas.runtime.attempts import tracing
from sagas.runtime.attempts.isolation import snapshot
from sagas.runtime.logs import logger
from sagas.runtime.worker.rq_worker import STOP_JOB, SagaWorker, make_worker
from sagas.runtime.worker.serial import SerialWorker
from sagas.runtime.worker.state import ProcessState
from sagas.runtime.worker.sweeper import sweep
from sagas.runtime.worker.threaded import ThreadedWorker

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


@dataclass(frozen=True)
class WorkerOptions:
    queues: Sequence[str]
    concurrency: int
    connections: int
    burst: bool
    log_level: str


class _Stop(BaseException):
    """Breaks out of whatever an idle worker is waiting for, past RQ's handlers."""


def work(options: WorkerOptions, state: ProcessState) -> None:
    """Until SIGTERM or SIGINT; in a burst, until nothing is due."""
    database.connect_promptly()
    state.expect_within(None)
    # Inside a test's transaction, no other connection would see the sagas.
    is_serial = options.concurrency == 1 or database.connection().in_atomic_block
    worker = (
        SerialWorker(state, options.connections)
        if is_serial
        else ThreadedWorker(state, options.concurrency, options.connections)
    )
    main = _MainLoop(options, state, worker)
    with _handling({**dict.fromkeys(STOP_SIGNALS, main.on_stop), STOP_JOB: main.on_stop_job}):
        try:
            main.run()
        finally:
            worker.close()
            # Nor may an exit handler, or a thread that a step left behind, keep the process for ever.
            state.expect_within(config().LEASE.total_seconds() + 10)
            tracing.flush()


@contextmanager
def _handling(handlers: dict[signal.Signals, Any]) -> Iterator[None]:
    usual = {signum: signal.signal(signum, handler) for signum, handler in handlers.items()}

    def restore() -> None:
        while usual:
            signal.signal(*usual.popitem())

    os.register_at_fork(after_in_child=restore)  # A process that a step forks is an ordinary one.
    try:
        yield
    finally:
        restore()


class _MainLoop:
    def __init__(self, options: WorkerOptions, state: ProcessState, worker: SerialWorker | ThreadedWorker) -> None:
        self._options, self._state, self._worker = options, state, worker
        self._variables = snapshot()
        self._pid = os.getpid()
        self._rq_worker: SagaWorker | None = None
        self._serving = self._interrupted = False

    def _is_waiting(self) -> bool:
        return self._serving and (self._rq_worker is None or self._rq_worker.job is None)

    def on_stop(self, signum: int, frame: object) -> None:
        if os.getpid() != self._pid:  # A step's child, that has not yet got its usual handlers back.
            signal.signal(signum, signal.SIG_DFL)
            signal.raise_signal(signum)
        self._state.closing = True
        if self._is_waiting() and not self._interrupted:
            self._interrupted = True
            # If Redis hangs, the goodbye to it must not.
            signal.signal(signal.SIGALRM, self._give_up)
            signal.setitimer(signal.ITIMER_REAL, 0.8, 0.2)
            raise StopRequested

    def _give_up(self, signum: int, frame: object) -> None:
        if self._is_waiting():
            raise _Stop

    def on_stop_job(self, signum: int, frame: object) -> None:
        if self._rq_worker is not None:
            self._rq_worker.interrupt_job()

    def run(self) -> None:
        with suppress(StopRequested, _Stop):
            try:
                self._serving = True
                self._burst() if self._options.burst else self._serve()
            finally:
                self._serving = False
        if self._interrupted:
            signal.setitimer(signal.ITIMER_REAL, 0)

    def _work(self) -> bool:
        self._rq_worker = rq_worker = make_worker(
            self._options.queues, self._state, self._worker.serve, self._variables
        )
        try:
            strategy, options = DequeueStrategy.ROUND_ROBIN, self._options
            return rq_worker.work(burst=options.burst, logging_level=options.log_level, dequeue_strategy=strategy)
        finally:
            rq_worker.connection.connection_pool.disconnect(inuse_connections=False)

    def _serve(self) -> None:
        while not self._state.closing:
            try:
                self._work()
            except RedisError as error:
                logger.warning("The worker cannot reach Redis, and will try again: %s", error)
            if not self._state.closing:
                time.sleep(0.5)

    def _burst(self) -> None:
        while not self._state.closing:
            was_idle = self._worker.is_idle()
            due = set(sweep()[0]) & set(self._options.queues)
            if not self._work():
                if was_idle and not due:
                    return
                time.sleep(0.1)  # Attempts are under way, or another worker has the wake-up.
