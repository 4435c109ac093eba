"""A commit in which sagas pass barriers. It locks those first, so no wake-up is lost between a hold and a release.

It waits for no lock. What it cannot write just now is refused, as if the saga had moved, and is asked again.
"""

import random
import time
from collections.abc import Sequence

from sagas import _clock
from sagas.definition import registry
from sagas.models.holds import GATE, TYPE, Place
from sagas.store import barriers, locks, pauses
from sagas.store.change import Write
from sagas.store.database import brief
from sagas.store.gates import Gateway
from sagas.store.lines import Usher, Writer
from sagas.store.passage import Enter, Halt, Take

#: Seconds for which it tries for barriers that others have locked. Leases are not renewed meanwhile.
_PERSISTENCE = 0.05


class _Moved(Exception):
    def __init__(self, writes: Sequence[Write]) -> None:
        self.writes = writes


def _barriers_of(write: Write) -> set[str]:
    row, passage = write[0], write[1].passage
    if passage is None:
        return set()
    names = set(map(barriers.stripe_of, passage.frees))
    if row.barrier is not None and row.barrier.startswith(GATE):
        names.add(row.barrier)
    match passage.need:
        case Enter(gate=gate):
            names.add(GATE + gate.name)
        case Halt(saga_type=saga_type):
            names.add(TYPE + saga_type)
        case Take(names=wanted):
            names.update(map(barriers.stripe_of, wanted))
    return names


def write(writes: Sequence[Write], writer: Writer) -> list[bool]:
    needed = {id(each): _barriers_of(each) for each in writes}
    possible, until = list(writes), time.monotonic() + _PERSISTENCE
    while possible:
        try:
            with brief(savepoint=True):
                written = _write(possible, needed, writer)
        except barriers.Contended as contended:
            if time.monotonic() > until:
                possible = [each for each in possible if not needed[id(each)] & contended.names]
            else:
                time.sleep(random.uniform(0.0005, 0.003))
        except _Moved as moved:
            gone = set(map(id, moved.writes))
            possible = [each for each in possible if id(each) not in gone]
        else:
            return [id(each) in written for each in writes]
    return [False] * len(writes)


def _write(writes: Sequence[Write], needed: dict[int, set[str]], writer: Writer) -> set[int]:
    locked = barriers.lock(set().union(*(needed[id(each)] for each in writes)))
    usher = Usher(_clock.now(), writer)
    early = set(map(id, locks.too_early(writes, usher.now)))
    for each in writes:
        if each[1].passage is not None:
            each[1].passage.is_early = id(each) in early
    writes = [each for each in writes if id(each) not in early]
    for _, change in writes:
        if (passage := change.passage) is not None:
            passage.held = passage.tidings = None  # An earlier try was rolled back.
            if isinstance(passage.need, Enter):
                change.columns["place"] = Place.INSIDE.value
            elif isinstance(passage.need, Halt) and locked[name := TYPE + passage.need.saga_type].paused_at:
                passage.hold(name)
            elif isinstance(passage.need, Halt):
                pauses.forget()

    gateways = []
    for name, gate in registry.gates().items():
        if barrier := locked.get(GATE + name):
            gateways.append(gateway := Gateway(gate, barrier, usher))
            gateway.admit([each for each in writes if barrier.name in needed[id(each)]])
    freed = locks.settle(writes, usher)

    chosen = [(row, (change.passage and change.passage.held) or change) for row, change in writes]
    verdicts = list(zip(writes, writer(chosen) if chosen else (), strict=True))
    if moved := [each for each, is_written in verdicts if not is_written and each[1].passage]:
        raise _Moved(moved)  # What was decided counted on them.
    usher.flush()
    for gateway in gateways:
        gateway.finish()
    usher.flush()
    if freed:
        locks.call_next(freed, usher)
    for first in [change.passage for _, change in writes if change.passage][:1]:
        first.tidings = usher.tidings
    return {id(each) for each, is_written in verdicts if is_written}
