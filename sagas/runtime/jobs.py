"""The RQ job: it works off whatever is due on its queue, for one slice of time."""

import time
from collections.abc import Callable
from datetime import datetime

import django
from django.apps import apps

if not apps.apps_ready and not apps.loading:  # RQ's SpawnWorker runs each job in a bare interpreter.
    django.setup()

from rq import get_current_job

from sagas import _clock
from sagas.models import SagaInstance
from sagas.runtime.driving.driver import claim, drive
from sagas.runtime.driving.matching import match_next
from sagas.runtime.driving.shift import Shift, this_process
from sagas.runtime.intake.waking import acknowledge, wake
from sagas.store import database, leaks
from sagas.store import sagas as store

#: Long enough to spread the cost of a job, and short enough that the queue's other jobs get their turn.
SLICE = 1.0

#: `sagas worker` sets this, to say when it has been told to stop.
is_stopping: Callable[[], bool] | None = None


def drain(queue: str) -> None:
    acknowledge(queue)
    leaks.discard_all()
    database.drop_connections(only_broken=True)
    job, began, stopping = get_current_job(), time.monotonic(), is_stopping or bool
    shift = Shift(
        this_process(job.id if job else ""),
        queue,
        is_over=lambda: time.monotonic() - began > SLICE or stopping(),
        is_stopping=is_stopping,
    )
    try:
        _work(shift, queue)
    finally:
        if shift.is_over():
            wake(queue)


def _work(shift: Shift, queue: str) -> None:
    claimed, events_due = _claim_and_call_for_help(shift, queue)
    if claimed is not None:
        drive(*claimed, shift)
    if events_due and _match_events(shift, queue) and not shift.is_over():
        claimed, _ = _claim_and_call_for_help(shift, queue)
        if claimed is not None:
            drive(*claimed, shift)
    while claimed is not None and not shift.is_over():
        # Going on from the last one spares the index the dead entries of a long backlog. Whatever that
        # passes over is found by the plain claim, here or at the start of the next slice.
        claimed = claim(shift, queue, claimed[1]) or claim(shift, queue, None)
        if claimed is not None:
            drive(*claimed, shift)


def _claim_and_call_for_help(shift: Shift, queue: str) -> tuple[tuple[SagaInstance, datetime] | None, bool]:
    """The claim, and whether events are due. A step may be slow, so an idle worker is woken for what is left."""
    claimed, now = claim(shift, queue, None), _clock.now()
    times = shift.persist(lambda: store.next_due([queue])[queue])
    sagas_due, events_due = (moment is not None and moment <= now for moment in times)
    if claimed is not None and (sagas_due or events_due):
        wake(queue)
    return claimed, events_due


def _match_events(shift: Shift, queue: str) -> bool:
    """For half a slice at most, so that sagas are not starved. False if every due event is locked."""
    until, matched = time.monotonic() + SLICE / 2, False
    while shift.persist(lambda: match_next(queue)):
        matched = True
        if time.monotonic() > until or (is_stopping is not None and is_stopping()):
            wake(queue)
            break
    return matched
