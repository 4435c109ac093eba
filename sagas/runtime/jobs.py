"""The RQ job: it works off whatever is due on its queue, for one slice of time."""

import time
from collections.abc import Callable

import django
from django.apps import apps

if not apps.apps_ready and not apps.loading:  # RQ's SpawnWorker runs each job in a bare interpreter.
    django.setup()

from rq import get_current_job

from sagas import _clock
from sagas.runtime.driver import claim, drive
from sagas.runtime.matching import match_next
from sagas.runtime.shift import Shift, this_process
from sagas.runtime.waking import acknowledge, wake
from sagas.store import database
from sagas.store import sagas as store

#: Long enough to spread the cost of a job, and short enough that the queue's other jobs get their turn.
SLICE = 1.0

#: `sagas worker` sets this, to say when it has been told to stop.
is_stopping: Callable[[], bool] | None = None


def drain(queue: str) -> None:
    acknowledge(queue)
    database.drop_connections(only_broken=True)
    job, began, stopping = get_current_job(), time.monotonic(), is_stopping or bool
    shift = Shift(
        this_process(job.id if job else ""),
        queue,
        is_over=lambda: time.monotonic() - began > SLICE or stopping(),
        is_stopping=is_stopping,
    )
    try:
        _work(shift, queue, began)
    finally:
        if shift.is_over():
            wake(queue)


def _work(shift: Shift, queue: str, began: float) -> None:
    def is_due() -> tuple[bool, bool]:
        now = _clock.now()
        saga_due, event_due = shift.persist(lambda: store.next_due([queue])[queue])
        return saga_due is not None and saga_due <= now, event_due is not None and event_due <= now

    claimed = claim(shift, queue, None)
    more_sagas, events_due = is_due()
    if claimed is not None and (more_sagas or events_due):
        wake(queue)  # Before any step, which may be slow: an idle worker can take what is left.
    if claimed is not None:
        drive(*claimed, shift)
    if events_due:
        # Events get half of a slice, and at least one turn, so that neither kind of work starves.
        until = max(began + SLICE / 2, time.monotonic() + SLICE / 10)
        while (matched := shift.persist(lambda: match_next(queue))) and time.monotonic() < until:
            pass
        claimed = None if shift.is_over() else claim(shift, queue, None)
        if matched or any(is_due()):
            wake(queue)
        if claimed is not None:
            drive(*claimed, shift)
    while claimed is not None and not shift.is_over():
        # Going on from the last one spares the index the dead entries of a long backlog. Whatever that
        # passes over is found by the plain claim, here or at the start of the next slice.
        claimed = claim(shift, queue, claimed[1]) or claim(shift, queue, None)
        if claimed is not None:
            drive(*claimed, shift)
