"""The sweep's round of the barriers at which sagas wait. It finds what no commit of a saga would set going."""

import time
from collections.abc import Iterator
from datetime import datetime, timedelta

from django.db.models import Q

from sagas import _clock
from sagas.definition import registry
from sagas.definition.gate import Gate
from sagas.engine.locking import withdraw_from_locks
from sagas.engine.move import Move
from sagas.models import SagaInstance
from sagas.models.holds import GATE, LOCKS, PASSES, TYPE, Barrier, Lane, Place
from sagas.models.progress import progress_of
from sagas.store import barriers, locks
from sagas.store import sagas as store
from sagas.store.barriers import PATIENCE
from sagas.store.change import Change, Passage, Write
from sagas.store.database import brief
from sagas.store.forest import PART
from sagas.store.gates import Gateway
from sagas.store.lines import Usher, briefly, waiting_at
from sagas.store.passage import NOWHERE, Tidings

_BATCH = 500
#: A gate that no sweep with it in its code has looked at for this long has been removed.
_FORGOTTEN = timedelta(seconds=10)
#: Seconds. A process also checks each gate's line against its own code when it first looks.
_BETWEEN_AUDITS = 60

_audited_at: dict[str, float] = {}


def make_round(*, thoroughly: bool = False) -> Iterator[tuple[Tidings, bool]]:
    """Yields what follows from each look, and whether more is left to do. `thoroughly` waits for no timer."""
    now, gates = _clock.now(), registry.gates()
    for name, due_at in list(Barrier.objects.filter(due_at__isnull=False).values_list("name", "due_at")):
        is_known = not name.startswith(GATE) or name.removeprefix(GATE) in gates
        if thoroughly or (due_at is not None and due_at <= (now if is_known else now - _FORGOTTEN)):
            try:
                with brief(savepoint=True):
                    barrier = barriers.lock([name])[name]
                    tidings = look(barrier, thoroughly=thoroughly)
            except barriers.Contended:
                continue
            yield tidings, barrier.due_at is not None and barrier.due_at <= _clock.now()


def look(barrier: Barrier, *, thoroughly: bool = False) -> Tidings:
    """The caller has it locked."""
    usher = Usher(_clock.now(), store.write_many)
    gate = registry.gates().get(barrier.name.removeprefix(GATE)) if barrier.name.startswith(GATE) else None
    if gate is not None:
        _look_at_gate(gate, barrier, usher, thoroughly=thoroughly)
    elif barrier.name.startswith(LOCKS):
        lanes = Lane.objects.filter(barrier=barrier.name)
        names = list(lanes.values_list("name", flat=True))
        lanes.delete()
        _set_due(barrier, None)
        locks.call_next(names, usher)
    elif barrier.paused_at is not None and not barrier.name.startswith(GATE):
        _look_at_paused_type(barrier, barrier.paused_at, usher)
    else:  # A saga type was resumed, or a gate removed.
        usher.send_away(rows := list(waiting_at(barrier.name)[:_BATCH]))
        has_moved = len(usher.flush()) < len(rows)
        _set_due(barrier, usher.now - _FORGOTTEN if has_moved else usher.now + PATIENCE if rows else None)
        if not rows:
            Lane.objects.filter(barrier=barrier.name).delete()
    return usher.tidings


def _set_due(barrier: Barrier, moment: datetime | None) -> None:
    barrier.due_at = moment
    Barrier.objects.filter(name=barrier.name).update(due_at=moment)


def _look_at_paused_type(barrier: Barrier, paused_at: datetime, usher: Usher) -> None:
    """Its sagas that wait for locks leave those lines, and wait for the end of the pause instead."""
    in_line = waiting_at(LOCKS).filter(saga_type=barrier.name.removeprefix(TYPE))
    ids = list(in_line.filter(token=None).values_list("pk", flat=True)[:PART])
    writes = [
        _withdrawal(row, barrier, usher.now) for row in SagaInstance.objects.filter(pk__in=ids) if _is_in_line(row)
    ]
    has_moved = bool(writes) and any(store.write_many(writes))
    for _, change in writes:
        if change.passage is not None and change.passage.tidings is not None:
            usher.tidings.wake.update(change.passage.tidings.wake)
    # A worker that had not yet heard of the pause may still put a saga in line.
    looks_again = ids or usher.now < paused_at + 2 * PATIENCE
    _set_due(barrier, usher.now if has_moved else usher.now + PATIENCE if looks_again else None)


def _is_in_line(row: SagaInstance) -> bool:
    return row.token is None and row.barrier == LOCKS and row.place == Place.WAITING


def _withdrawal(row: SagaInstance, pause: Barrier, now: datetime) -> Write:
    move = Move(before := progress_of(row), now)
    names = withdraw_from_locks(move.progress)
    change = Change.of(row, before, move)
    change.columns["barrier"] = pause.name
    change.passage = Passage(row.queued_at or now, frees=names)
    return row, change


def _look_at_gate(gate: Gate, barrier: Barrier, usher: Usher, *, thoroughly: bool) -> None:
    _free_lost_slots(barrier, usher)
    is_first = barrier.name not in _audited_at
    audits = thoroughly or is_first or time.monotonic() - _audited_at[barrier.name] > _BETWEEN_AUDITS
    has_more = audits and _send_away_strangers(gate, barrier, usher)
    if audits and not has_more:
        _audited_at[barrier.name] = time.monotonic()
    usher.flush()
    gateway = Gateway(gate, barrier, usher)
    if gate.trip_after is None:
        gateway.open()
    gateway.look(thoroughly=thoroughly or is_first)
    usher.flush()
    if has_more:
        barrier.due_at = usher.now
    gateway.finish()
    usher.flush()


def _free_lost_slots(barrier: Barrier, usher: Usher) -> None:
    """A recovery would do it, but the saga's queue may have no worker left."""
    inside = SagaInstance.objects.filter(barrier=barrier.name, place__in=PASSES)
    lost = inside.filter(Q(token=None) | Q(due_at__lt=usher.now - PATIENCE))
    if ids := list(lost.values_list("pk", flat=True)[:_BATCH]):
        for row in briefly(lost.filter(pk__in=ids)).select_for_update(skip_locked=True):
            # With another token, its worker cannot renew the lease and go on.
            usher.change(row, **NOWHERE, token=row.token and row.token ^ 1)


def _send_away_strangers(gate: Gate, barrier: Barrier, usher: Usher) -> bool:
    """Those whose step has lost this gate in a deploy. True if there may be more."""
    waiting, strangers = waiting_at(barrier.name), Q()
    for saga_type, step in waiting.order_by().values_list("saga_type", "current_step").distinct():
        if (blueprint := registry.blueprints.get(saga_type)) and blueprint.gates.get(step) != gate:
            strangers |= Q(saga_type=saga_type, current_step=step)
    usher.send_away(rows := list(waiting.filter(strangers)[:_BATCH]) if strangers else [])
    return len(rows) == _BATCH
