"""The sweep's check of the barriers (gates, pauses and locks) at which sagas wait.

Waiting sagas are normally made due by another saga's commit. This check finds those that no commit would reach.
"""

import time
from collections.abc import Iterator
from datetime import datetime, timedelta

from django.db.models import Q

from sagas import _clock
from sagas.db.database import short_transaction
from sagas.definition import registry
from sagas.definition.gate import Gate
from sagas.engine.locking import withdraw_from_locks
from sagas.engine.update import ProgressUpdate
from sagas.limits import barriers, locks
from sagas.limits.barriers import PATIENCE
from sagas.limits.gates import GateAdmitter
from sagas.limits.waiters import Waiters, Writer, waiting_at, with_few_columns
from sagas.models import SagaInstance
from sagas.models.admission import NO_BARRIER, Notices
from sagas.models.checkpoint import AdmissionRequest, Checkpoint, Write
from sagas.models.limits import ADMITTED, GATE, LOCKS, TYPE, AdmissionState, Barrier, Lane
from sagas.models.progress import progress_of

_BATCH = 500
#: At most this many sagas of a paused type stop waiting for their locks in one commit.
PART = 100
#: If no sweep whose code has a gate has checked it for this long, the gate is taken to have been removed.
_REMOVED_AFTER = timedelta(seconds=10)
#: The seconds between two audits, which compare the sagas that wait at a gate with this process's code. A process also
#: audits each gate the first time that it checks it.
_BETWEEN_AUDITS = 60

_audited_at: dict[str, float] = {}


def check_due_barriers(writer: Writer, *, thoroughly: bool = False) -> Iterator[tuple[Notices, bool]]:
    """Checks each due barrier, and yields the notices to send and whether the barrier has more to do.

    With `thoroughly`, a barrier is checked even if its due time has not come.
    """
    now, gates = _clock.now(), registry.gates()
    for name, due_at in list(Barrier.objects.filter(due_at__isnull=False).values_list("name", "due_at")):
        is_known = not name.startswith(GATE) or name.removeprefix(GATE) in gates
        if thoroughly or (due_at is not None and due_at <= (now if is_known else now - _REMOVED_AFTER)):
            try:
                with short_transaction(savepoint=True):
                    barrier = barriers.lock([name])[name]
                    notices = check_barrier(barrier, writer, thoroughly=thoroughly)
            except barriers.Contended:
                continue
            yield notices, barrier.due_at is not None and barrier.due_at <= _clock.now()


def check_barrier(barrier: Barrier, writer: Writer, *, thoroughly: bool = False) -> Notices:
    """Makes those of a barrier's waiting sagas due that can go on. The caller has locked the barrier."""
    waiters = Waiters(_clock.now(), writer)
    gate = registry.gates().get(barrier.name.removeprefix(GATE)) if barrier.name.startswith(GATE) else None
    if gate is not None:
        _check_gate(gate, barrier, waiters, thoroughly=thoroughly)
    elif barrier.name.startswith(LOCKS):
        lanes = Lane.objects.filter(barrier=barrier.name)
        names = list(lanes.values_list("name", flat=True))
        lanes.delete()
        _set_due(barrier, None)
        locks.wake_next(names, waiters)
    elif barrier.paused_at is not None and not barrier.name.startswith(GATE):
        _check_paused_type(barrier, barrier.paused_at, waiters)
    else:  # A saga type was resumed, or a gate removed.
        waiters.dismiss(rows := list(waiting_at(barrier.name)[:_BATCH]))
        has_moved = len(waiters.flush()) < len(rows)
        _set_due(barrier, waiters.now - _REMOVED_AFTER if has_moved else waiters.now + PATIENCE if rows else None)
        if not rows:
            Lane.objects.filter(barrier=barrier.name).delete()
    return waiters.notices


def _set_due(barrier: Barrier, moment: datetime | None) -> None:
    barrier.due_at = moment
    Barrier.objects.filter(name=barrier.name).update(due_at=moment)


def _check_paused_type(barrier: Barrier, paused_at: datetime, waiters: Waiters) -> None:
    """Takes a paused type's sagas out of the lines for their locks. They wait for the end of the pause instead."""
    in_line = waiting_at(LOCKS).filter(saga_type=barrier.name.removeprefix(TYPE))
    ids = list(in_line.filter(token=None).values_list("pk", flat=True)[:PART])
    writes = [
        _withdrawal(row, barrier, waiters.now) for row in SagaInstance.objects.filter(pk__in=ids) if _is_in_line(row)
    ]
    has_moved = bool(writes) and any(waiters.writer(writes))
    for _, checkpoint in writes:
        if checkpoint.admission is not None and checkpoint.admission.notices is not None:
            waiters.notices.wake.update(checkpoint.admission.notices.wake)
    # A worker that had not yet heard of the pause may still put a saga in line.
    looks_again = ids or waiters.now < paused_at + 2 * PATIENCE
    _set_due(barrier, waiters.now if has_moved else waiters.now + PATIENCE if looks_again else None)


def _is_in_line(row: SagaInstance) -> bool:
    return row.token is None and row.barrier == LOCKS and row.place == AdmissionState.WAITING


def _withdrawal(row: SagaInstance, pause: Barrier, now: datetime) -> Write:
    update = ProgressUpdate(before := progress_of(row), now)
    names = withdraw_from_locks(update.progress)
    checkpoint = Checkpoint.of(row, before, update)
    checkpoint.columns["barrier"] = pause.name
    checkpoint.admission = AdmissionRequest(row.queued_at or now, frees=names)
    return row, checkpoint


def _check_gate(gate: Gate, barrier: Barrier, waiters: Waiters, *, thoroughly: bool) -> None:
    _free_lost_admissions(barrier, waiters)
    is_first = barrier.name not in _audited_at
    audits = thoroughly or is_first or time.monotonic() - _audited_at[barrier.name] > _BETWEEN_AUDITS
    has_more = audits and _dismiss_ungated(gate, barrier, waiters)
    if audits and not has_more:
        _audited_at[barrier.name] = time.monotonic()
    waiters.flush()
    admitter = GateAdmitter(gate, barrier, waiters)
    if gate.trip_after is None:
        admitter.open()
    admitter.look(thoroughly=thoroughly or is_first)
    waiters.flush()
    if has_more:
        barrier.due_at = waiters.now
    admitter.finish()
    waiters.flush()


def _free_lost_admissions(barrier: Barrier, waiters: Waiters) -> None:
    """Frees the gate's capacity that is held by sagas whose workers were lost.

    Recovering such a saga would free it too, but the saga's queue may have no worker left.
    """
    inside = SagaInstance.objects.filter(barrier=barrier.name, place__in=ADMITTED)
    lost = inside.filter(Q(token=None) | Q(due_at__lt=waiters.now - PATIENCE))
    if ids := list(lost.values_list("pk", flat=True)[:_BATCH]):
        for row in with_few_columns(lost.filter(pk__in=ids)).select_for_update(skip_locked=True):
            # The token is changed, so that the worker cannot renew its lease and go on.
            waiters.set_columns(row, **NO_BARRIER, token=row.token and row.token ^ 1)


def _dismiss_ungated(gate: Gate, barrier: Barrier, waiters: Waiters) -> bool:
    """Dismisses the waiting sagas whose step has lost this gate in a deploy. Returns True if there may be more."""
    # A recheck waits at the gate of the step that it asks about, which is not the saga's current step.
    waiting, ungated = waiting_at(barrier.name).exclude(extension_json__contains='"recheck_question"'), Q()
    for saga_type, step in waiting.order_by().values_list("saga_type", "current_step").distinct():
        if (blueprint := registry.blueprints.get(saga_type)) and blueprint.gates.get(step) != gate:
            ungated |= Q(saga_type=saga_type, current_step=step)
    waiters.dismiss(rows := list(waiting.filter(ungated)[:_BATCH]) if ungated else [])
    return len(rows) == _BATCH
