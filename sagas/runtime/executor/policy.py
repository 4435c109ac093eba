"""What differs between the places that run sagas: a worker's threads, an RQ job, `run()` and `drain()`.

They all use the same executor, and hand it an `ExecutionPolicy` with their own collaborators.
"""

import math
import os
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import Context, copy_context
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import Any, Protocol, TypeVar

from django.db import Error

from sagas._conf import config
from sagas.db import database
from sagas.db import errors as db_errors
from sagas.db.sessions import Sessions
from sagas.definition.names import MAX_NAME_LENGTH
from sagas.engine.actions import Stalled
from sagas.engine.progress import Progress
from sagas.limits import pauses
from sagas.runtime.attempts.attempt import Attempt
from sagas.runtime.attempts.records import AttemptResult, WorkerId
from sagas.runtime.executor import leases
from sagas.runtime.executor.leases import Lease
from sagas.runtime.executor.writers import CheckpointWriter, DirectWriter

T = TypeVar("T")


def this_process(job_id: str = "") -> WorkerId:
    return WorkerId(f"{socket.gethostname()}:{os.getpid()}"[-MAX_NAME_LENGTH:], job_id[:MAX_NAME_LENGTH])


class WorkerProcess(Protocol):
    """A process of `sagas worker`, which a supervisor watches and can replace."""

    #: The process has been told to stop, and takes no more work.
    closing: bool
    #: `rqsuspend` has told all workers to take no work for now.
    suspended: bool

    def gives_up(self, waited: float) -> bool:
        """Says whether to stop waiting for the database after this many seconds."""

    def expect_within(self, seconds: float | None) -> None:
        """Tells the supervisor when the process is to count as hung."""

    def retire(self, why: str) -> None:
        """Has the process replaced, because user code has left it in a state that may harm later work."""


class SharedThread(Protocol):
    """A thread that shares its process and its database connections with other attempts."""

    def must_yield(self) -> bool:
        """Says whether another attempt is waiting to run alone."""

    def running_alone(self, p: Progress) -> AbstractContextManager[bool]:
        """Waits until no other attempt runs, and keeps it so. It gives False if the saga should be handed back."""

    def reserve_connection(self) -> None:
        """Waits until an atomic step could begin its transaction at once. That holds until `end_reservation`."""

    def end_reservation(self) -> None: ...

    def write_turn(self) -> AbstractContextManager[None]:
        """Waits for this thread's turn at SQLite's one write lock."""


@dataclass
class ExecutionPolicy:
    """The collaborators and limits of an executor. A caller of `run()` or `drain()` uses the default values."""

    worker_id: WorkerId = field(default_factory=this_process)
    #: Only the steps of this queue are run. None runs those of every queue.
    queue: str | None = None
    writer: CheckpointWriter = field(default_factory=DirectWriter)
    #: Each attempt starts with these context variables.
    variables: Context = field(default_factory=copy_context)
    #: These exceptions belong to the caller, and are never taken for an attempt's outcome.
    escapes: tuple[type[BaseException], ...] = (KeyboardInterrupt,)
    #: After this monotonic time, sagas are handed back at their next checkpoint.
    ends_at: float = math.inf
    process: WorkerProcess | None = None
    thread: SharedThread | None = None
    #: In a worker, these give each attempt fresh database sessions. Elsewhere steps use the caller's connections.
    sessions: Sessions | None = None
    paused_types: pauses.PausedTypes = pauses.paused_types
    #: It is False for `run(durable=False)`, which touches neither the database nor Redis.
    is_durable: bool = True

    @property
    def stall_timeout(self) -> timedelta:
        """A saga that is not stored fails at once when it stalls, because no other worker could take it over."""
        return config().STALL_TIMEOUT if self.is_durable else timedelta()

    def runs_queue(self, queue: str) -> bool:
        return self.queue in (None, queue)

    def should_release(self) -> bool:
        if self.process is not None and (self.process.closing or self.process.suspended):
            return True
        return time.monotonic() > self.ends_at if self.thread is None else self.thread.must_yield()

    def has_connection(self) -> bool:
        return self.thread is None or self.sessions is None or self.sessions.has_permit()

    def write_turn(self) -> AbstractContextManager[Any]:
        return nullcontext() if self.thread is None else self.thread.write_turn()

    def retire_process(self, why: str) -> None:
        if self.process is not None:
            self.process.retire(why)

    def report_deadline(self, lease: Lease | None) -> None:
        """Tells the supervisor when this process is to count as hung. A threaded worker's watchdog does that itself."""
        if self.process is not None and self.thread is None:
            self.process.expect_within(None if lease is None else lease.time_left())

    @contextmanager
    def holding(self, lease: Lease) -> Iterator[None]:
        """Keeps the lease renewed for as long as the block runs."""
        self.writer.add_lease(lease)
        if self.sessions is not None:
            self.sessions.timer = lease
        try:
            self.report_deadline(lease)
            yield
        finally:
            self.writer.discard_lease(lease)
            self.report_deadline(None)

    def begin_sessions(self) -> None:
        if self.sessions is not None:
            self.sessions.begin()

    def clean_up(self, attempt: Attempt | None, result: AttemptResult | None) -> None:
        """Deals with what user code may have left behind. Without an attempt, it was a carrier that raised."""
        if attempt is not None and attempt.left_loop_running:
            self.retire_process(f"{attempt} left an event loop running")
        # A timeout may have left a connection in the middle of a query, or a failover on a standby.
        is_spoilt = attempt is not None and (attempt.timed_out or attempt.met_standby)
        if self.sessions is not None:
            was_interrupted = result is not None and isinstance(result.outcome, Stalled) and result.outcome.began
            if was_interrupted or (attempt is not None and attempt.met_standby):
                self.sessions.pool.distrust()
            self.sessions.end(discard=is_spoilt)
        elif self.is_durable and (result is None or (result.entry is not None and "error" in result.entry)):
            database.drop_connections(only_broken=not is_spoilt)
        if self.thread is not None:
            self.thread.end_reservation()

    def read(self, function: Callable[[], T], lease: Lease | None = None) -> T:
        return self.retry_on_outage(partial(self.writer.read, function), lease)

    def call(self, function: Callable[[], T], lease: Lease | None = None) -> T:
        return self.retry_on_outage(partial(self.writer.call, function), lease)

    def renew(self, lease: Lease) -> bool:
        return self.call(partial(leases.renew, [lease]), lease)

    def retry_on_outage(self, function: Callable[[], T], lease: Lease | None = None) -> T:
        """Calls the function again for as long as the database is away.

        That wait does not count as a hang of this process. The lease is still given up if the outage outlasts it.
        """
        if lease is None:
            return self._retry(function, None)
        with lease.watch.paused():
            returned = self._retry(function, lease)
        lease.note_success()
        self.report_deadline(lease)
        return returned

    def _retry(self, function: Callable[[], T], lease: Lease | None) -> T:
        began, pause = None, 0.0
        while True:
            if lease is not None:
                self.report_deadline(lease)
            try:
                return function()
            except Error as error:
                if lease is not None:
                    lease.note_failure()
                if not db_errors.is_worth_repeating(error) or database.connection().in_atomic_block:
                    raise
                began = began or time.monotonic()
                if self._gives_up(time.monotonic() - began):
                    raise
            time.sleep(pause)
            pause = min(pause * 2 + 0.05, 1.0)

    def _gives_up(self, waited: float) -> bool:
        return waited > config().LEASE.total_seconds() if self.process is None else self.process.gives_up(waited)
