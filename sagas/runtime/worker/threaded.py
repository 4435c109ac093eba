"""The worker at a concurrency above 1.

It has four kinds of thread:

- The main thread runs RQ's loop. For a wake-up, it points the fetcher at that queue and matches new events.
- The writer's thread writes checkpoints in batches, renews leases, and lets the fetcher claim sagas.
- Each pool thread runs one executor at a time, and waits for each checkpoint before it goes on.
- The watchdog's thread finds stuck attempts, and shows the supervisor that the process is alive.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from queue import Empty
from typing import Any

from sagas._conf import config
from sagas.db import database, leaks
from sagas.db.pool import ConnectionPool
from sagas.db.semaphore import FairSemaphore, Permit
from sagas.db.sessions import Sessions
from sagas.engine.progress import Progress
from sagas.runtime.attempts.event_loop import clear_running_loop
from sagas.runtime.attempts.isolation import snapshot
from sagas.runtime.enqueue.wakeups import wake
from sagas.runtime.executor import leases
from sagas.runtime.executor.executor import SagaExecutor
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.runtime.jobs import WakeUp
from sagas.runtime.logs import log, logger
from sagas.runtime.worker.batch_writer import BatchWriter
from sagas.runtime.worker.fetcher import Assignment, Fetcher, FetchResult
from sagas.runtime.worker.state import ProcessState
from sagas.runtime.worker.thread_pool import ThreadPool
from sagas.runtime.worker.watchdog import StepWatchdog

_POLL = 0.05
#: Seconds. No statement of the writer's can rightly take this long, whatever the settings.
_LEAST_PATIENCE = 60.0


class SqliteTurns:
    """SQLite has one write lock, and the threads of a process take turns at it."""

    def __init__(self) -> None:
        #: The batch writer or an atomic step holds this while it writes.
        self.writers = FairSemaphore(1)
        #: Atomic steps line up here before they pass a pause or a gate, so that none has a long wait afterwards.
        self.atomic_steps = FairSemaphore(1)


class ThreadedWorker:
    def __init__(self, state: ProcessState, concurrency: int, connections: int) -> None:
        self.state = state
        self.connections = ConnectionPool(connections)
        self.sqlite = SqliteTurns() if database.connection().vendor == "sqlite" else None
        self.writer = BatchWriter(self.sqlite.writers if self.sqlite else None, self.connections.distrust)
        self.pool = ThreadPool(concurrency, self._set_up_thread, self._on_free_thread)
        self._fetcher = Fetcher(self.pool, lambda: state.closing or state.suspended)
        self._watchdog = StepWatchdog(state)
        self._threads: list[WorkerThread] = []
        self._closed = threading.Event()
        self._writing = threading.Thread(target=self.writer.run, args=[self._fetcher], name="sagas-writer", daemon=True)
        self._watching = threading.Thread(target=self._watch, name="sagas-watchdog", daemon=True)
        self._writing.start()
        self._watching.start()

    def serve(self, queue: str, job_id: str) -> None:
        """The job lasts while the queue has work, for one slice of time at most. The attempts outlast it."""
        job = WakeUp(queue, job_id, process=self.state)
        results = self._fetcher.fetch_from(queue, job.policy.worker_id)
        self.writer.wake()
        if job.due_now()[1] and job.match_events():
            results = self._fetcher.fetch_from(queue, job.policy.worker_id)
            self.writer.wake()
        while not job.policy.should_release():
            with suppress(Empty):
                if results.get(timeout=_POLL) is FetchResult.QUEUE_EMPTY:
                    return
                wake(queue)  # Another process may have free threads.
        wake(queue)

    def is_idle(self) -> bool:
        return self._fetcher.is_idle() and not self.pool.busy

    def close(self) -> None:
        """Returns once every attempt that can be waited for has ended."""
        self.state.closing = True
        while self.pool.busy > sum(thread.is_stuck() for thread in self._threads) or self._watchdog.is_recording():
            time.sleep(_POLL / 5)
        self._closed.set()
        self._watching.join(1)
        self.pool.close()
        self.connections.distrust()
        # The leases of stuck attempts are renewed for as long as the process lasts.
        if not any(thread.is_stuck() for thread in self._threads):
            self.writer.close()
            self._writing.join(1)

    def _set_up_thread(self) -> Callable[[Assignment], None]:
        self._threads.append(thread := WorkerThread(self))
        return thread.run

    def _on_free_thread(self) -> None:
        if not self._fetcher.is_idle():
            self.writer.wake()

    def _watch(self) -> None:
        while not self._closed.wait(min(leases.renewal_interval(), 0.25)):
            try:
                longest = self._watchdog.check(list(self._threads))
            except Exception:
                logger.exception("The watchdog failed.")
                continue
            # If this thread or the writer's stops, as under C code that keeps the GIL, the supervisor steps in.
            patience = max(longest, _LEAST_PATIENCE + config().LEASE.total_seconds())
            self.state.heartbeat.hung_at = self.writer.alive_at + patience


class WorkerThread:
    """One thread of the pool. It runs executors, and is the `SharedThread` of their policy."""

    def __init__(self, worker: ThreadedWorker) -> None:
        self._pool, self._state, self._sqlite = worker.pool, worker.state, worker.sqlite
        self._sessions = Sessions(worker.connections)
        self._sessions.install()
        self._policy = ExecutionPolicy(
            writer=worker.writer,
            variables=snapshot(),
            escapes=(),
            process=worker.state,
            thread=self,
            sessions=self._sessions,
        )
        self._write_permit: Permit | None = None
        self._line_permit: Permit | None = None
        self.executor: SagaExecutor | None = None
        #: The executor in which the watchdog found this thread stuck.
        self.stuck_in: SagaExecutor | None = None

    def run(self, assignment: Assignment) -> None:
        self._policy.queue, self._policy.worker_id = assignment.queue, assignment.worker_id
        try:
            self.executor = SagaExecutor(assignment.claim, self._policy)
            self.executor.run()
        except BaseException as error:
            # The lease is no longer renewed, so the saga is recovered as it would be after a crash.
            if self.executor is None:
                logger.error("The saga %s cannot be read: %r", assignment.claim.row.id, error)
            else:
                saga = self.executor.saga
                log(logging.ERROR, saga.row, saga.progress, "dropped by its worker", error=error)
            clear_running_loop()
            leaks.discard_all()
        finally:
            self.executor = None
            self._give_back()

    def is_stuck(self) -> bool:
        return self.stuck_in is not None and self.stuck_in is self.executor

    def revoke(self) -> None:
        """The watchdog takes back what a stuck attempt holds, so that it blocks nobody and cannot write later."""
        self._sessions.revoke()
        for permit in self._write_permit, self._line_permit:
            if permit is not None:
                permit.release()

    def must_yield(self) -> bool:
        return self._pool.has_attempt_waiting_to_run_alone()

    @contextmanager
    def running_alone(self, p: Progress) -> Iterator[bool]:
        self._give_back()
        with self._off_the_clock():
            is_alone = self._pool.wait_until_alone(p.action.recoveries, self._state.is_closing)
        try:
            yield is_alone
        finally:
            if is_alone:
                self._pool.stop_running_alone()

    def reserve_connection(self) -> None:
        if self._sqlite is not None and self._line_permit is None:
            self._sessions.end()
            self._line_permit = self._sqlite.atomic_steps.request()
            with self._off_the_clock():
                self._line_permit.wait()
        self._sessions.reserve()

    def _give_back(self) -> None:
        self._sessions.end()
        self.end_reservation()

    @contextmanager
    def write_turn(self) -> Iterator[None]:
        if self._sqlite is None:
            yield
            return
        # The connection comes first, so that the batch writer never waits behind a step that waits for one.
        self._sessions.reserve()
        self._write_permit = self._sqlite.writers.request()
        try:
            with self._off_the_clock():
                self._write_permit.wait()
            yield
        finally:
            self._write_permit.release()
            self.end_reservation()

    def end_reservation(self) -> None:
        if self._line_permit is not None:
            self._line_permit.release()
            self._line_permit = None

    def _off_the_clock(self) -> AbstractContextManager[Any]:
        """Time that is spent waiting for other threads does not count toward an attempt's timeout."""
        return nullcontext() if self.executor is None else self.executor.lease.watch.paused()
