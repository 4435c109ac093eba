"""Decides which sagas pass one gate. The caller has locked the gate's `Barrier` row.

The gate has a lane for each value of its `per`, and each lane has its own concurrency, rate and line of waiting sagas.
While the gate or a lane is tripped, only an occasional attempt is let through, which is called a probe.

A saga counts against the concurrency while the column `place` of its row says that it is admitted. So the row's next
commit frees that capacity, whoever makes it.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import Any

from django.db.models import Count, Model, Q

from sagas.definition.gate import Gate
from sagas.limits import barriers, rates
from sagas.limits.barriers import PATIENCE
from sagas.limits.waiters import Waiters, waiting_at
from sagas.models import SagaInstance
from sagas.models.admission import EnterGate, GateChange
from sagas.models.checkpoint import AdmissionRequest, Write
from sagas.models.limits import ADMITTED, AdmissionState, Barrier, BarrierEntry, Lane
from sagas.models.routing import write_alias

#: At most this many waiting sagas of one lane are due at a time, and one check handles at most this many lanes.
_WINDOW, _LANES = 100, 50
#: How far ahead waiting sagas are given their turns under the gate's rate.
_HORIZON = timedelta(seconds=0.1)
#: A saga that has been due for this long stops holding up the line, because its queue may have no worker.
_UNCLAIMED_AFTER = timedelta(seconds=5)
_BETWEEN_MAILS = timedelta(hours=1)
_UNLIMITED = 2**31


def _values(row: Model) -> list[Any]:
    return [getattr(row, field.attname) for field in row._meta.concrete_fields]


def _request_of(write: Write) -> AdmissionRequest:
    assert write[1].admission is not None
    return write[1].admission


class GateAdmitter:
    """Serves one transaction. Call `admit` or `look`, then write the sagas, and then call `finish`."""

    def __init__(self, gate: Gate, barrier: Barrier, waiters: Waiters) -> None:
        self._gate, self._barrier, self._waiters, self._now = gate, barrier, waiters, waiters.now
        self._as_read = _values(barrier)
        self._lanes: dict[str, tuple[Lane, list[Any]]] = {}
        self._inside: Counter[str] = Counter()
        #: The ids of the sagas that this commit writes, whose stored rows are out of date.
        self._writing: set[Any] = set()

    def admit(self, writes: Sequence[Write]) -> None:
        """Handles the sagas that leave the gate or ask to enter it, and holds back those that may not."""
        name, was_tripped = self._barrier.name, self._barrier.closed_at is not None
        entrants: dict[str, list[Write]] = defaultdict(list)
        verdicts: list[tuple[SagaInstance, str]] = []
        for write in writes:
            row, admission = write[0], _request_of(write)
            if row.barrier == name:
                entrants.setdefault(row.lane or "", [])
                self._inside[row.lane or ""] -= row.place in ADMITTED and not admission.stays
                if admission.verdict is not None:
                    verdicts.append((row, admission.verdict))
            if isinstance(admission.requirement, EnterGate) and admission.requirement.gate.name == self._gate.name:
                entrants[admission.requirement.lane].append(write)
            self._writing.add(row.id)
        self._load(entrants)
        for row, verdict in verdicts:
            self._count_verdict(self._lanes[row.lane or ""][0], verdict, is_probe=row.place == AdmissionState.PROBING)
        if was_tripped and self._is_open():
            self._load([name for name in self._due_lanes() if name not in self._lanes])
        for lane, _ in self._lanes.values():
            (self._advance_line if self._is_open() else self._keep_out)(lane, entrants[lane.name])

    def look(self, *, thoroughly: bool = False) -> None:
        """Advances the due lanes for the sweep.

        A saga that leaves the line or loses its worker may do so without a commit that makes the next saga due.
        """
        if thoroughly:
            Lane.objects.filter(barrier=self._barrier.name, due_at__gt=self._now).update(due_at=self._now)
        if self._is_open():
            self._load(self._due_lanes())
            for lane, _ in self._lanes.values():
                self._advance_line(lane, [])
        self._save_lanes()
        if not waiting_at(self._barrier.name).exists():
            Lane.objects.filter(barrier=self._barrier.name, due_at__isnull=False).update(due_at=None)
            self._barrier.due_at = None
        else:
            is_behind = self._is_open() and len(self._lanes) >= _LANES
            self._barrier.due_at = self._now if is_behind else self._now + PATIENCE

    def finish(self) -> None:
        for lane, _ in self._lanes.values():
            if self._is_open() and self._has_tripped(lane):
                self._schedule_lane_probe(lane)
        self._save_lanes()
        if self._barrier.closed_at is not None and self._barrier.paused_at is None:
            self._schedule_probe()
        if _values(self._barrier) != self._as_read:
            self._barrier.save(force_update=True, using=write_alias())

    def _is_open(self) -> bool:
        return self._barrier.closed_at is None and self._barrier.paused_at is None

    def _trips_by_value(self) -> bool:
        return self._gate.per is not None and self._gate.trip_after is not None

    def _has_tripped(self, lane: Lane) -> bool:
        return lane.tripped_at is not None and self._trips_by_value()

    def _count_verdict(self, lane: Lane, outage: str, *, is_probe: bool) -> None:
        """Counts an attempt's outage, or that the service answered if `outage` is empty.

        With `per`, each value counts its own outages. The gate counts one only if the outage before it was another
        value's, so one value alone never trips the whole gate.
        """
        gate, barrier = self._gate, self._barrier
        if not outage:
            barrier.outages, barrier.outage_lane = 0, None
            self._open_lane(lane)
            self.open()
        elif gate.trip_after is None:
            return
        elif gate.per is None or (is_probe and barrier.closed_at is not None):
            self._count_for_gate(outage, gate.trip_after)
        else:
            if lane.tripped_at is None and lane.name != barrier.outage_lane:
                barrier.outage_lane = lane.name
                self._count_for_gate(outage, max(gate.trip_after, 2))
            self._count_for_lane(lane, outage, gate.trip_after)

    def _count_for_gate(self, outage: str, most: int) -> None:
        barrier = self._barrier
        barrier.outages, barrier.error = min(barrier.outages + 1, _UNLIMITED - 1), outage
        if barrier.closed_at is None and barrier.outages >= most:
            barrier.closed_at, barrier.probe_at = self._now, self._now + self._gate._probe_interval
            if is_mailed := self._is_time_to_mail(barrier.mailed_at):
                barrier.mailed_at = self._now
            self._record(BarrierEntry.What.CLOSED, GateChange(self._gate, True, outage, is_mailed))

    def _count_for_lane(self, lane: Lane, outage: str, most: int) -> None:
        lane.outages, lane.error = min(lane.outages + 1, _UNLIMITED - 1), outage
        if lane.tripped_at is None and lane.outages >= most and self._barrier.closed_at is None:
            lane.tripped_at, lane.probe_at = self._now, self._now + self._gate._probe_interval
            if is_mailed := self._is_time_to_mail(self._barrier.value_mailed_at):
                self._barrier.value_mailed_at = self._now
            self._waiters.notices.gate_changes.append(GateChange(self._gate, True, outage, is_mailed, lane.name))

    def _is_time_to_mail(self, last: datetime | None) -> bool:
        return last is None or self._now - last >= _BETWEEN_MAILS

    def _open_lane(self, lane: Lane) -> None:
        if lane.tripped_at is not None:
            self._waiters.notices.gate_changes.append(GateChange(self._gate, False, "", False, lane.name))
        lane.outages, lane.tripped_at, lane.error, lane.probe_at = 0, None, None, None

    def open(self) -> None:
        barrier = self._barrier
        if barrier.closed_at is not None:
            barrier.closed_at = barrier.prober = barrier.probe_at = None
            barrier.outages, barrier.due_at = 0, barrier.due_at and self._now
            lanes = Lane.objects.filter(barrier=barrier.name)
            lanes.filter(due_at__gt=self._now).update(due_at=self._now)
            # The lanes that tripped before the whole gate did are probed at once.
            lanes.filter(tripped_at__isnull=False).update(probe_at=self._now)
            self._record(BarrierEntry.What.OPENED, GateChange(self._gate, False, "", False))

    def _record(self, what: str, change: GateChange) -> None:
        BarrierEntry.objects.create(barrier=self._barrier.name, what=what, at=self._now, note=change.error)
        self._waiters.notices.gate_changes.append(change)

    def _due_lanes(self) -> list[str]:
        due = Lane.objects.filter(barrier=self._barrier.name, due_at__lte=self._now).order_by("due_at")
        return list(due.values_list("name", flat=True)[:_LANES])

    def _load(self, names: Collection[str]) -> None:
        barrier = self._barrier.name
        # A lane has no stored state unless there is a rate, a waiting saga or a count of outages.
        is_stored = names and (self._gate.rate or self._barrier.due_at or self._trips_by_value() or not self._is_open())
        stored = {lane.name: lane for lane in Lane.objects.filter(barrier=barrier, name__in=names)} if is_stored else {}
        for name in names:
            lane = stored.get(name) or Lane(barrier=barrier, name=name)
            self._lanes[name] = lane, _values(lane)
        if names and self._gate.concurrency is not None:
            inside = SagaInstance.objects.filter(barrier=barrier, place__in=ADMITTED, lane__in=names)
            self._inside.update(dict(inside.values_list("lane").annotate(count=Count("*")).order_by()))

    def _save_lanes(self) -> None:
        changed = [lane for lane, as_read in self._lanes.values() if _values(lane) != as_read]
        if changed:
            barriers.save_lanes(changed)
        self._lanes = {name: (lane, _values(lane)) for name, (lane, _) in self._lanes.items()}

    def _room(self, lane: Lane) -> tuple[int, int, datetime]:
        """Returns how many sagas may enter now, how many may be made due, and when the first one's turn is."""
        gate = self._gate
        free = _UNLIMITED if gate.concurrency is None else max(gate.concurrency - self._inside[lane.name], 0)
        if (interval := gate._interval) is None:
            return free, free, self._now
        lane.next_at = lane.next_at and min(lane.next_at, self._now + interval)  # A deploy may have raised the rate.
        first = rates.first_turn(lane.next_at, interval, self._now)
        now, soon = (rates.turns_until(self._now + ahead, first, interval) for ahead in (timedelta(), _HORIZON))
        return min(free, now), min(free, soon + 1), first

    def _advance_line(self, lane: Lane, entrants: Sequence[Write]) -> None:
        """Puts the waiting sagas and the entrants in one line. Those at its front are admitted or made due."""
        if self._has_tripped(lane):
            self._keep_out_of_lane(lane, entrants)
            return
        if lane.tripped_at is not None:  # A deploy has removed `per` or `trip_after`.
            self._open_lane(lane)
        room, reach, first = self._room(lane)
        waiting, is_whole = self._head(lane, min(reach, _WINDOW))
        line: list[tuple[datetime, Any, SagaInstance, AdmissionRequest | None]] = [
            *((row.queued_at or self._now, row.id, row, None) for row in waiting),
            *((_request_of(write).queued_at, write[0].id, write[0], _request_of(write)) for write in entrants),
        ]
        line.sort(key=lambda each: each[:2])
        if not is_whole:  # Waiting sagas that were not read may be ahead of the remaining entrants.
            reach = min(reach, max((rank + 1 for rank, each in enumerate(line) if each[3] is None), default=0))
        left = [each for rank, each in enumerate(line) if each[3] is None or rank >= min(room, reach)]
        entered, interval = len(line) - len(left), self._gate._interval or timedelta()
        if entered and interval:
            lane.next_at = first + entered * interval
        at_once = self._waiters.in_order(len(left))
        for rank, (_, _, row, admission) in enumerate(left):
            turn = first + (entered + rank) * interval
            moment = None if entered + rank >= reach else turn if turn > self._now else at_once[rank]
            if admission is not None:
                admission.hold(self._barrier.name, lane.name, moment)
            elif moment is not None:
                self._waiters.make_due(row, moment)
        if left or not is_whole:
            self._schedule_check(lane, max(first + entered * interval, self._now))
        else:
            lane.due_at = None

    def _head(self, lane: Lane, count: int) -> tuple[list[SagaInstance], bool]:
        """Returns the first sagas that wait in the lane, and whether those are all of them."""
        if lane.due_at is None or not count:
            return [], lane.due_at is None
        most = count + len(self._writing)
        rows = list(waiting_at(self._barrier.name, lane.name)[:most])
        others = [row for row in rows if row.id not in self._writing and self._keep_unless_overdue(row)]
        return others[:count], len(rows) < most and len(others) <= count

    def _keep_unless_overdue(self, row: SagaInstance) -> bool:
        if row.due_at is not None and row.due_at < self._now - _UNCLAIMED_AFTER:
            self._waiters.dismiss([row])
            return False
        return True

    def _schedule_check(self, lane: Lane, moment: datetime) -> None:
        if lane.due_at is None or abs(lane.due_at - moment - PATIENCE) > PATIENCE / 2:
            lane.due_at = moment + PATIENCE
        self._barrier.due_at = self._barrier.due_at or self._now + PATIENCE

    def _keep_out(self, lane: Lane, entrants: Sequence[Write]) -> None:
        barrier = self._barrier
        for write in entrants:
            admission = _request_of(write)
            if write[0].id == barrier.prober and barrier.paused_at is None and self._may_probe(barrier, lane):
                self._let_probe(lane, write)
                barrier.probed_lane = lane.name
            else:
                admission.hold(barrier.name, lane.name)
                lane.due_at = lane.due_at or self._now
                barrier.due_at = barrier.due_at or self._now + PATIENCE

    def _keep_out_of_lane(self, lane: Lane, entrants: Sequence[Write]) -> None:
        """Holds sagas back from a tripped lane of an open gate. The first that asks once a probe is due is admitted."""
        for write in entrants:
            if self._may_probe(lane, lane):
                self._let_probe(lane, write)
            else:
                _request_of(write).hold(self._barrier.name, lane.name)

    def _let_probe(self, lane: Lane, write: Write) -> None:
        write[1].columns["place"] = AdmissionState.PROBING.value
        lane.probed_at, lane.probed_id = _request_of(write).queued_at, write[0].id

    def _may_probe(self, tripped: Barrier | Lane, lane: Lane) -> bool:
        room, _, first = self._room(lane)
        if tripped.probe_at is not None and tripped.probe_at > self._now:
            return False
        tripped.probe_at = self._now + self._gate._probe_interval
        if room and self._gate._interval:
            lane.next_at = first + self._gate._interval
        return room > 0

    def _schedule_probe(self) -> None:
        """Chooses the saga that probes next, and makes it due.

        Lanes take turns, and so do the sagas of each, so that a problem of one saga cannot keep the gate tripped.
        """
        barrier = self._barrier
        everyone = waiting_at(barrier.name)
        row = everyone.filter(lane__gt=barrier.probed_lane).first() or everyone.first()
        lane = row and Lane.objects.filter(barrier=barrier.name, name=row.lane).first()
        row = (lane and self._after_last_prober(lane)) or row
        barrier.prober = row.id if row and self._keep_unless_overdue(row) else None
        if row and barrier.prober:
            self._waiters.make_due(row, max(barrier.probe_at or self._now, self._now))

    def _schedule_lane_probe(self, lane: Lane) -> None:
        row = self._after_last_prober(lane) or waiting_at(self._barrier.name, lane.name).first()
        if row is None:
            lane.due_at = None
            return
        self._schedule_check(lane, moment := max(lane.probe_at or self._now, self._now))
        if self._keep_unless_overdue(row):
            self._waiters.make_due(row, moment)

    def _after_last_prober(self, lane: Lane) -> SagaInstance | None:
        if lane.probed_at is None:
            return None
        later = Q(queued_at__gt=lane.probed_at) | Q(id__gt=lane.probed_id)
        return waiting_at(self._barrier.name, lane.name).filter(later, queued_at__gte=lane.probed_at).first()
