"""Describes the gates, pauses and locks that hold sagas back, and for how long they have done so."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal
from uuid import UUID

from django.db.models import Count, Exists, Max, Min, OuterRef, QuerySet
from django.utils.translation import gettext as _

from sagas import _clock
from sagas._conf import config
from sagas.definition import registry
from sagas.definition.gate import Gate
from sagas.models import SagaInstance
from sagas.models.limits import ADMITTED, GATE, LOCKS, TYPE, AdmissionState, Barrier, BarrierEntry, Lane, Lock

Sagas = QuerySet[SagaInstance]

MOST_LOCKS = 50
#: Chains of waiting sagas are followed through at most this many requests for locks.
_MOST_REQUESTS = 20_000


@dataclass(frozen=True)
class Hold:
    """A gate, a paused saga type, or a lock that is held."""

    kind: Literal["gate", "type", "lock"]
    name: str
    state: Literal["open", "closed", "paused", "held"]
    since: datetime | None
    waiting: int
    #: The time since which the first waiting saga has been held here. It is None for an open gate.
    keeps_since: datetime | None
    inside: int = 0
    #: `actor` and `why` are an operator's name and note. For a tripped gate, `why` is the error that tripped it.
    actor: str = ""
    why: str = ""
    probe_at: datetime | None = None
    holder: SagaInstance | None = None
    #: If this is set, the gate has tripped only for this value of its `per` function.
    value: str | None = None

    def __str__(self) -> str:
        sentences = {
            "gate": _("The gate %(name)r is %(state)s, and keeps %(count)s waiting."),
            "type": _("The saga type %(name)r is paused, and keeps %(count)s waiting."),
            "lock": _("The lock %(name)r, which %(holder)s holds, keeps %(count)s waiting."),
        }
        state = _("paused") if self.state == "paused" else _("tripped")
        if self.value is not None:
            state = _("tripped for %(value)r") % {"value": self.value}
        return sentences[self.kind] % {**vars(self), "state": state, "count": f"{self.waiting:,}"}

    @property
    def barrier(self) -> str:
        return (GATE if self.kind == "gate" else TYPE) + self.name

    @property
    def gate(self) -> Gate | None:
        return registry.gates().get(self.name) if self.kind == "gate" else None

    @property
    def overdue(self) -> bool:
        return self.keeps_since is not None and self.keeps_since < _clock.now() - config().OVERDUE_AFTER


def gates_and_pauses(sagas: Sagas) -> list[Hold]:
    """Lists the registered gates, any other gates that still hold sagas, and the paused saga types.

    Each gate is followed by those values of its `per` function that have tripped and keep sagas waiting.
    """
    counts: Counter[tuple[str, int]] = Counter()
    first: dict[str, datetime] = {}
    present = sagas.filter(barrier__gt="").exclude(barrier=LOCKS).order_by().values_list("barrier", "place")
    for name, place, count, earliest in present.annotate(count=Count("*"), earliest=Min("queued_at")):
        counts[str(name), place or 0] = count
        if place == AdmissionState.WAITING:
            first[str(name)] = earliest
    rows = {row.name: row for row in Barrier.objects.exclude(name__startswith=LOCKS)}
    names = {*(GATE + name for name in registry.gates()), *first, *(row.name for row in rows.values() if row.paused_at)}
    latest = BarrierEntry.objects.filter(barrier__in=names).values("barrier", "what").annotate(last=Max("pk"))
    entries = BarrierEntry.objects.filter(pk__in=latest.values("last")).order_by("pk")
    last = {(entry.barrier, what): entry for entry in entries for what in (entry.what, None)}
    holds = []
    for name in sorted(names):
        row = rows.get(name) or Barrier(name=name)
        state: Literal["open", "closed", "paused"] = (
            "paused" if row.paused_at else "closed" if row.closed_at else "open"
        )
        entry = last.get((name, None if state == "open" else state))
        stopped = min(filter(None, [row.paused_at, row.closed_at]), default=None)
        hold = Hold(
            kind="gate" if name.startswith(GATE) else "type",
            name=name[2:],
            state=state,
            since=row.paused_at or row.closed_at or (entry.at if entry else None),
            waiting=counts[name, AdmissionState.WAITING],
            keeps_since=max(stopped, first[name]) if stopped and name in first else None,
            inside=sum(counts[name, place] for place in ADMITTED),
            actor=entry.actor if entry else "",
            why=row.error if state == "closed" else entry.note if entry else "",
            probe_at=row.probe_at if state == "closed" else None,
        )
        holds.append(hold)
        if state == "open" and name in first and (gate := hold.gate) and gate.per and gate.trip_after:
            holds += _tripped_values(name, sagas)
    return holds


def _tripped_values(barrier: str, sagas: Sagas) -> list[Hold]:
    """Lists the values for which the gate has tripped. If there are many, those that tripped first are chosen."""
    waiting = sagas.filter(barrier=barrier, place=AdmissionState.WAITING.value).order_by()
    lanes = Lane.objects.filter(
        Exists(waiting.filter(lane=OuterRef("name"))), barrier=barrier, tripped_at__isnull=False
    )
    by_value = {lane.name: lane for lane in lanes.order_by("tripped_at")[:MOST_LOCKS]}
    lines = waiting.filter(lane__in=by_value).values_list("lane").annotate(count=Count("*"), first=Min("queued_at"))
    holds = []
    for value, count, first in lines.order_by("lane"):
        lane = by_value[str(value)]
        hold = Hold("gate", barrier[2:], "closed", lane.tripped_at, count, max(lane.tripped_at or first, first))
        holds.append(replace(hold, why=lane.error or "", probe_at=lane.probe_at, value=value))
    return holds


def _wanted(names: list[str] | None = None) -> QuerySet[Lock]:
    """Returns the waiting requests for locks that are held.

    A saga that waits for one lock has a request for each of its locks, including the free ones.
    """
    waiting = Lock.objects.filter(Exists(Lock.objects.filter(name=OuterRef("name"), held=True)), held=None)
    return waiting if names is None else waiting.filter(name__in=names)


def indirect_waits() -> dict[UUID, str]:
    """Finds the sagas whose own locks are all free, but who are in line behind a saga that waits for a held lock.

    Returns the name of the held lock at the root of each one's wait. This takes one query.
    """
    is_taken = Exists(Lock.objects.filter(name=OuterRef("name"), held=True))
    waiting = Lock.objects.filter(held=None)
    requests = waiting.filter(saga_id__in=waiting.filter(~is_taken).values("saga_id")).annotate(is_taken=is_taken)
    wanted: dict[UUID, dict[str, bool]] = {}
    for pk, name, taken in requests.order_by("turn", "id").values_list("saga_id", "name", "is_taken")[:_MOST_REQUESTS]:
        wanted.setdefault(pk, {})[name] = taken
    found: dict[UUID, str] = {}
    root_of_line: dict[str, str] = {}
    for pk, names in wanted.items():  # Each saga comes after all those that are ahead of it in any line.
        root = min((name for name, taken in names.items() if taken), default=None)
        if root is None and (root := next((root_of_line[name] for name in names if name in root_of_line), None)):
            found[pk] = root
        if root is not None:
            for name in names:
                root_of_line.setdefault(name, root)
    return found


def _overdue_lines() -> QuerySet[Lock]:
    return _wanted().filter(since__lt=_clock.now() - config().OVERDUE_AFTER)


def locks(sagas: Sagas, names: list[str] | None = None) -> list[Hold]:
    """Lists the named locks, or by default those that have kept a saga waiting longest.

    A lock is listed only if one of `sagas` holds it. Its count includes the sagas that wait behind its waiters.
    """
    lines = _wanted(names).values_list("name").annotate(count=Count("*"), first=Min("since")).order_by("first")
    behind = Counter(indirect_waits().values())
    waiting = {name: (count + behind[name], first) for name, count, first in (lines if names else lines[:MOST_LOCKS])}
    held = list(Lock.objects.filter(name__in=list(waiting) if names is None else names, held=True).order_by("name"))
    holders = sagas.defer("context_json", "input_json").filter(pk__in={lock.saga_id for lock in held})
    by_id = {row.pk: row for row in holders}
    found = [
        Hold("lock", lock.name, "held", lock.since, *waiting.get(lock.name, (0, None)), holder=by_id[lock.saga_id])
        for lock in held
        if lock.saga_id in by_id
    ]
    return sorted(found, key=lambda hold: (hold.keeps_since is None, hold.keeps_since or hold.since))


def locks_of(row: SagaInstance, sagas: Sagas) -> list[Hold]:
    """Lists the locks that the saga holds or waits for. For a child, these are the locks of its root."""
    names = list(Lock.objects.filter(saga_id=row.root_id or row.pk).values_list("name", flat=True))
    if names and is_held(row) and (root := indirect_waits().get(row.root_id or row.pk)):
        names.append(root)
    return locks(sagas, names) if names else []


def needing_attention(sagas: Sagas) -> list[Hold]:
    return [hold for hold in (*gates_and_pauses(sagas), *locks(sagas)) if hold.overdue]


def count_needing_attention() -> dict[str, int]:
    """Counts the overdue holds by kind. Each counts once, however many sagas it keeps waiting."""
    kinds = Counter(hold.kind for hold in gates_and_pauses(SagaInstance.objects.all()) if hold.overdue)
    return {"gate": kinds["gate"], "type": kinds["type"], "lock": _overdue_lines().values("name").distinct().count()}


def is_held(row: SagaInstance) -> bool:
    return row.barrier is not None and row.place == AdmissionState.WAITING


def shown_state(row: SagaInstance) -> tuple[str, str]:
    """Returns the state as pages show it, and its label. A saga that is held on its way forward is not running."""
    if row.state in ("pending", "running", "waiting") and is_held(row):
        return "held", _("Held")
    return row.state, row.get_state_display()


def what_holds(row: SagaInstance) -> str:
    """Returns a sentence that says what holds the saga back. Call it only if `is_held(row)`."""
    barrier = str(row.barrier)
    if barrier == LOCKS:
        own = Lock.objects.filter(saga_id=(pk := row.root_id or row.pk)).values("name")
        taken = Lock.objects.filter(name__in=own, held=True).exclude(saga_id=pk).order_by("name")
        if name := taken.values_list("name", flat=True).first():
            return _("It is waiting for the lock “%(name)s”.") % {"name": name}
        if name := indirect_waits().get(pk):
            return _("It is in line behind sagas that are waiting for the lock “%(name)s”.") % {"name": name}
        return _("It is waiting for its locks, behind a saga that asked first.")
    stored, facts = Barrier.objects.filter(name=barrier).first() or Barrier(), {"name": barrier[2:]}
    if barrier.startswith(TYPE):
        return _("It is held, as the saga type %(name)s is paused.") % facts if stored.paused_at else ""
    if stored.paused_at:
        return _("It is held at the gate “%(name)s”, which is paused.") % facts
    if stored.closed_at:
        return _("It is held at the gate “%(name)s”, which is tripped until a probe gets an answer.") % facts
    if row.lane and Lane.objects.filter(barrier=barrier, name=row.lane, tripped_at__isnull=False).exists():
        sentence = _(
            "It is held at the gate “%(name)s”, which is tripped for “%(value)s” until a probe gets an answer."
        )
        return sentence % {**facts, "value": row.lane}
    return _("It is waiting for its turn at the gate “%(name)s”.") % facts
