"""Pauses and resumes gates and saga types."""

import time
from typing import Any, TypeAlias

from sagas import _clock
from sagas._text import suggest
from sagas.db import database
from sagas.definition import registry
from sagas.definition.declaration import Declaration
from sagas.definition.gate import Gate
from sagas.errors import InvalidArgument, NotApplicable
from sagas.limits import barriers, maintenance, pauses
from sagas.models.limits import GATE, TYPE, Barrier, BarrierEntry, Lane
from sagas.models.routing import write_alias
from sagas.operations._base import Actor, name_of, stored_note
from sagas.runtime.enqueue.notify import after_commit, send_notices
from sagas.runtime.logs import logger
from sagas.store import sagas as store

Pausable: TypeAlias = Gate | type[Declaration[Any]]


def pause(target: Pausable, *, actor: Actor = None, note: str = "") -> None:
    """Stop new attempts at a gate, or in the sagas of a class and their children. Running attempts go on."""
    set_paused(barrier_of(target), paused=True, actor=actor, note=note)


def resume(target: Pausable, *, actor: Actor = None, note: str = "") -> None:
    """End a pause. If the gate has also tripped, it lets a probe through at once."""
    set_paused(barrier_of(target), paused=False, actor=actor, note=note)


def barrier_of(target: object) -> str:
    if isinstance(target, Gate):
        if target.name not in (gates := registry.gates()):
            raise InvalidArgument(f"No saga's step has a gate named {target.name!r}.{suggest(target.name, gates)}")
        return GATE + target.name
    if isinstance(target, type) and issubclass(target, Declaration) and "name" in vars(target):
        return TYPE + target.name
    raise InvalidArgument(f"Only a Gate, or a saga class that has a `name`, can be paused or resumed, not {target!r}.")


def pausable() -> set[str]:
    """Returns the barrier names of all registered gates and saga types, and of paused ones whose code is gone."""
    known = {GATE + name for name in registry.gates()} | {TYPE + name for name in registry.blueprints}
    return known | set(Barrier.objects.filter(paused_at__isnull=False).values_list("name", flat=True))


def describe(barrier: str) -> str:
    return f"the {'gate' if barrier.startswith(GATE) else 'saga type'} {barrier[2:]!r}"


def set_paused(name: str, *, paused: bool, actor: Actor, note: str) -> None:
    note, what = stored_note(note), BarrierEntry.What.PAUSED if paused else BarrierEntry.What.RESUMED
    database.sync_clock()
    with database.short_transaction(savepoint=True):
        barrier, now = barriers.lock([name], wait=True)[name], _clock.now()
        if (barrier.paused_at is not None) == paused:
            why = "it is paused already" if paused else "it is not paused"
            raise NotApplicable(f"Cannot {'pause' if paused else 'resume'} {describe(name)}: {why}.")
        barrier.paused_at = now if paused else None
        if not paused and barrier.closed_at is not None:
            barrier.probe_at = now
        if not paused:
            Lane.objects.filter(barrier=name, tripped_at__isnull=False).update(probe_at=now)
        barrier.save(force_update=True, using=write_alias())
        BarrierEntry.objects.create(barrier=name, what=what, at=now, actor=name_of(actor), note=note)
        if not paused or name.startswith(TYPE):
            after_commit(send_notices, maintenance.check_barrier(barrier, store.write_many, thoroughly=True))
        after_commit(logger.warning, "%r %s %s.", name_of(actor), what.value, describe(name))
        if name.startswith(TYPE):
            pauses.paused_types.forget()
            if paused:
                after_commit(time.sleep, pauses.LIFE)
