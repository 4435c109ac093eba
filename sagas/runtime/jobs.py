"""The RQ job: it works off whatever is due on its queue, for one slice of time."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import django
from django.apps import apps

if not apps.apps_ready and not apps.loading:  # RQ's SpawnWorker runs each job in a bare interpreter.
    django.setup()

from rq import get_current_job

from sagas import _clock
from sagas._discretion import discreet
from sagas.runtime.calling import tracing
from sagas.runtime.calling.isolation import snapshot
from sagas.runtime.driving.books import Books
from sagas.runtime.driving.claiming import Claimer
from sagas.runtime.driving.driver import drive
from sagas.runtime.driving.matching import match_next
from sagas.runtime.driving.shift import Shift, this_process
from sagas.runtime.driving.tenure import Tenure
from sagas.runtime.intake.waking import acknowledge, wake
from sagas.store import database, leaks
from sagas.store import sagas as store

T = TypeVar("T")

#: Long enough to spread the cost of a job, and short enough that the queue's other jobs get their turn.
SLICE = 1.0


@discreet
def drain(queue: str) -> None:
    """`sagas worker` puts its own way of serving a wake-up on the job. RQ's own workers have none."""
    acknowledge(queue)
    leaks.discard_all()
    job = get_current_job()
    job_id = job.id if job else ""
    if serve := getattr(job, "serve_sagas", None):
        serve(queue, job_id)
        return
    try:
        one_by_one(Slice(queue, job_id))
    finally:
        tracing.flush()  # A forked job ends with no exit handlers.


class Slice(Shift):
    escapes = ()

    def __init__(self, queue: str, job_id: str, books: Books | None = None) -> None:
        super().__init__(this_process(job_id), queue, books, snapshot())
        self._ends = time.monotonic() + SLICE

    def is_over(self) -> bool:
        return time.monotonic() > self._ends

    def call(self, function: Callable[[], T]) -> T:
        return self.persist(partial(self.books.call, function))

    def due_now(self) -> tuple[bool, bool]:
        """Whether sagas are due, and whether events are."""
        assert self.queue is not None
        times, now = self.call(partial(store.next_due, [self.queue]))[self.queue], _clock.now()
        sagas, events = (moment is not None and moment <= now for moment in times)
        return sagas, events

    def match_events(self) -> bool:
        """For half a slice at most, so that sagas are not starved. False if every due event is locked."""
        assert self.queue is not None
        until, matched = time.monotonic() + SLICE / 2, False
        while self.call(partial(match_next, self.queue)):
            matched = True
            if time.monotonic() > until:
                wake(self.queue)
                break
        return matched


def one_by_one(shift: Slice) -> None:
    queue = shift.queue
    assert queue is not None
    database.drop_connections(only_broken=True)
    claim = partial(shift.call, Claimer(queue, shift.runner.worker, fair=True).claim)
    try:
        claims = claim()
        sagas_due, events_due = shift.due_now()
        if claims and (sagas_due or events_due):
            wake(queue)  # A step may be slow, so an idle worker is woken for what is left.
        if claims:
            drive(Tenure(claims[0], shift))
        if events_due and shift.match_events() and not shift.is_over() and (claims := claim()):
            if any(shift.due_now()):
                wake(queue)
            drive(Tenure(claims[0], shift))
        while claims and not shift.is_over() and (claims := claim()):
            drive(Tenure(claims[0], shift))
    finally:
        if shift.is_over():
            wake(queue)
