"""Writes checkpoints that enter or leave barriers, which are gates, pauses and locks.

The transaction locks the barriers' rows first, so that no wake-up is lost between one saga beginning to wait and
another leaving.

The transaction never waits for a lock in the database. A checkpoint that cannot be written at once is refused as if its
row had changed, and the worker tries again.
"""

import random
import time
from collections.abc import Sequence

from sagas import _clock
from sagas.db.database import short_transaction
from sagas.definition import registry
from sagas.limits import barriers, locks, pauses
from sagas.limits.gates import GateAdmitter
from sagas.limits.waiters import Waiters, Writer
from sagas.models.admission import CheckPause, EnterGate, TakeLocks
from sagas.models.checkpoint import Write
from sagas.models.limits import GATE, TYPE, AdmissionState

#: The seconds for which `write` keeps trying for barriers that others have locked. Leases are not renewed meanwhile.
_RETRY_FOR = 0.05


class _RowsChanged(Exception):
    def __init__(self, writes: Sequence[Write]) -> None:
        self.writes = writes


def _barriers_of(write: Write) -> set[str]:
    row, admission = write[0], write[1].admission
    if admission is None:
        return set()
    names = set(map(barriers.stripe_of, admission.frees))
    if row.barrier is not None and row.barrier.startswith(GATE):
        names.add(row.barrier)
    match admission.requirement:
        case EnterGate(gate=gate):
            names.add(GATE + gate.name)
        case CheckPause(saga_type=saga_type):
            names.add(TYPE + saga_type)
        case TakeLocks(names=wanted):
            names.update(map(barriers.stripe_of, wanted))
    return names


def write(writes: Sequence[Write], writer: Writer) -> list[bool]:
    needed = {id(each): _barriers_of(each) for each in writes}
    possible, until = list(writes), time.monotonic() + _RETRY_FOR
    while possible:
        try:
            with short_transaction(savepoint=True):
                written = _write(possible, needed, writer)
        except barriers.Contended as contended:
            if time.monotonic() > until:
                possible = [each for each in possible if not needed[id(each)] & contended.names]
            else:
                time.sleep(random.uniform(0.0005, 0.003))
        except _RowsChanged as changed:
            gone = set(map(id, changed.writes))
            possible = [each for each in possible if id(each) not in gone]
        else:
            return [id(each) in written for each in writes]
    return [False] * len(writes)


def _write(writes: Sequence[Write], needed: dict[int, set[str]], writer: Writer) -> set[int]:
    locked = barriers.lock(set().union(*(needed[id(each)] for each in writes)))
    waiters = Waiters(_clock.now(), writer)
    early = set(map(id, locks.too_early(writes, waiters.now)))
    for each in writes:
        if each[1].admission is not None:
            each[1].admission.is_early = id(each) in early
    writes = [each for each in writes if id(each) not in early]
    for _, checkpoint in writes:
        if (admission := checkpoint.admission) is not None:
            admission.held = admission.notices = None  # Forget the answer of an earlier try that was rolled back.
            if isinstance(admission.requirement, EnterGate):
                checkpoint.columns["place"] = AdmissionState.INSIDE.value
            elif (
                isinstance(admission.requirement, CheckPause)
                and locked[name := TYPE + admission.requirement.saga_type].paused_at
            ):
                admission.hold(name)
            elif isinstance(admission.requirement, CheckPause):
                pauses.paused_types.forget()

    admitters = []
    for name, gate in registry.gates().items():
        if barrier := locked.get(GATE + name):
            admitters.append(admitter := GateAdmitter(gate, barrier, waiters))
            admitter.admit([each for each in writes if barrier.name in needed[id(each)]])
    freed = locks.free_and_grant(writes, waiters)

    chosen = [(row, (checkpoint.admission and checkpoint.admission.held) or checkpoint) for row, checkpoint in writes]
    verdicts = list(zip(writes, writer(chosen) if chosen else (), strict=True))
    if changed := [each for each, is_written in verdicts if not is_written and each[1].admission]:
        raise _RowsChanged(changed)  # The decisions above assumed that these rows would be written.
    waiters.flush()
    for admitter in admitters:
        admitter.finish()
    waiters.flush()
    if freed:
        locks.wake_next(freed, waiters)
    for first in [checkpoint.admission for _, checkpoint in writes if checkpoint.admission][:1]:
        first.notices = waiters.notices
    return {id(each) for each, is_written in verdicts if is_written}
