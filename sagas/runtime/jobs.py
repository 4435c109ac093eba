"""Defines the RQ job of a wake-up. The job runs whatever is due on its queue, for about a second.

Jobs in users' queues name `sagas.runtime.jobs.drain`, so that path can never change.
"""

import time
from functools import partial

import django
from django.apps import apps

if not apps.apps_ready and not apps.loading:  # RQ's SpawnWorker runs each job in a bare interpreter.
    django.setup()

from django.db import connections
from rq import get_current_job

from sagas import _clock
from sagas._tracebacks import scrub_locals
from sagas.db import database, leaks
from sagas.db.pool import DEFAULT_CONNECTIONS, ConnectionPool
from sagas.db.sessions import Sessions
from sagas.db.writer_connection import WriterConnection
from sagas.runtime.attempts import tracing
from sagas.runtime.attempts.isolation import snapshot
from sagas.runtime.enqueue.wakeups import acknowledge, wake
from sagas.runtime.executor.claims import Claimer
from sagas.runtime.executor.events import match_next
from sagas.runtime.executor.executor import SagaExecutor, run_claimed
from sagas.runtime.executor.policy import ExecutionPolicy, WorkerProcess, this_process
from sagas.runtime.executor.writers import CheckpointWriter, DirectWriter
from sagas.store import sagas as store

#: A job takes new work for this many seconds. That is long enough to spread the cost of a job, and short enough that
#: the queue's other jobs get a turn.
SLICE = 1.0


@scrub_locals
def drain(queue: str) -> None:
    """Runs the due sagas of the queue.

    `sagas worker` attaches a function to the job as `serve_sagas`, and that function does the work. RQ's own workers
    attach none, so the sagas then run here, one at a time.
    """
    acknowledge(queue)
    leaks.discard_all()
    job = get_current_job()
    job_id = job.id if job else ""
    if serve := getattr(job, "serve_sagas", None):
        serve(queue, job_id)
        return
    pool = ConnectionPool(DEFAULT_CONNECTIONS)
    try:
        WakeUp(queue, job_id, DirectWriter(WriterConnection(is_copy=False))).run_sagas(Sessions(pool))
    finally:
        pool.distrust()  # This closes the connections that the steps have used.
        tracing.flush()  # A forked job ends without running exit handlers.


class WakeUp:
    """Does the work of one job on one queue, until `SLICE` seconds have passed or nothing is due."""

    def __init__(
        self, queue: str, job_id: str, writer: CheckpointWriter | None = None, process: WorkerProcess | None = None
    ) -> None:
        self._queue = queue
        self.policy = ExecutionPolicy(
            this_process(job_id),
            queue,
            writer or DirectWriter(),
            snapshot(),
            escapes=(),
            ends_at=time.monotonic() + SLICE,
            process=process,
        )

    def due_now(self) -> tuple[bool, bool]:
        """Says whether any saga is due, and whether any event is."""
        times, now = self.policy.call(partial(store.next_due, [self._queue]))[self._queue], _clock.now()
        sagas, events = (moment is not None and moment <= now for moment in times)
        return sagas, events

    def match_events(self) -> bool:
        """Matches due events to their sagas. Returns False if every due event is locked.

        It stops after half of `SLICE`, so that the job still has time to run sagas.
        """
        until, matched = time.monotonic() + SLICE / 2, False
        while self.policy.call(partial(match_next, self._queue)):
            matched = True
            if time.monotonic() > until:
                wake(self._queue)
                break
        return matched

    def run_sagas(self, sessions: Sessions) -> None:
        """Runs due sagas on this thread, one at a time."""
        database.drop_connections(only_broken=True)
        # Inside a test's transaction, no other connection would see the sagas or the test's rows.
        if any(db.in_atomic_block for db in connections.all(initialized_only=True)):
            self._run_sagas()
        else:
            self.policy.sessions = sessions
            with sessions.installed():
                self._run_sagas()

    def _run_sagas(self) -> None:
        queue, policy = self._queue, self.policy
        claim = Claimer(queue, policy.worker_id.worker, fair=True).claim
        try:
            claims = policy.call(claim)
            sagas_due, events_due = self.due_now()
            if claims and (sagas_due or events_due):
                wake(queue)  # A step may be slow, so an idle worker is woken for what is left.
            if claims:
                SagaExecutor(claims[0], policy).run()
            if events_due and self.match_events() and not policy.should_release() and (claims := policy.call(claim)):
                if any(self.due_now()):
                    wake(queue)
                SagaExecutor(claims[0], policy).run()
            if claims:
                run_claimed(claim, policy)
        finally:
            if policy.should_release():
                wake(queue)
