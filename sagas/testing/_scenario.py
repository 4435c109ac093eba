"""Runs a saga once under a set of faults, on behalf of `explore`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import Enum

from django.db.models import Count, Q

from sagas import _clock, operations
from sagas.definition import registry
from sagas.definition.blueprint import asks_providers
from sagas.definition.context import SagaContext, SagaInfo
from sagas.definition.event import Event
from sagas.definition.result import Result
from sagas.definition.rules import StepRules
from sagas.definition.states import ENDED, Direction, SagaState
from sagas.errors import NotApplicable, StepTimeout
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.limits import AdmissionState
from sagas.models.progress import progress_of
from sagas.models.recheck import Recheck
from sagas.runtime.attempts.attempt import Crash
from sagas.runtime.enqueue import sending
from sagas.testing._draining import drain_with
from sagas.testing._faults import intercepting

_MOST_PAUSES = 500


class Kind(Enum):
    """The kinds of fault. Each value is the template for the name of a case."""

    FAILS = "{} fails"
    DOUBT_BEFORE = "{} times out before its effect"
    DOUBT_AFTER = "{} times out after its effect"
    RAISES_AFTER = "{} raises a plain exception after its effect"
    ARRIVES_LATE = "{} times out, and its request arrives after its undo"
    TWICE = "{} is delivered twice"
    LAGS = "{} times out after its effect, and the answer lags"
    RECHECK = "a recheck arrives during {}"
    RECHECK_AT_REST = "a recheck arrives {}"
    CANCEL = "a cancel arrives during {}"
    CANCEL_AT_REST = "a cancel arrives {}"
    NO_EVENT = "no event arrives {}"


@dataclass(frozen=True)
class Visit:
    """One action of a run. The index tells apart a state machine's visits to the same step."""

    step: str
    index: int
    direction: Direction
    #: The position in the tree of the child that runs the action. It is empty for the root.
    path: tuple[tuple[int, int], ...] = ()
    label: str = field(default="", compare=False)
    #: A hook has no rules.
    rules: StepRules | None = field(default=None, compare=False)

    def __str__(self) -> str:
        words = {Direction.COMPENSATE: "the undo of ", Direction.HOOK: "the hook "}.get(self.direction, "")
        return words + self.step + (f" (in {self.label})" if self.label else "")

    def is_at(self, other: "Visit") -> bool:
        return (self.path, self.index) == (other.path, other.index)


@dataclass(frozen=True)
class Rest:
    """A point at which the saga was idle: before it began, or during a wait."""

    number: int
    where: str
    awaits_event: bool = False
    has_deadline: bool = False

    def __str__(self) -> str:
        return self.where


@dataclass(frozen=True)
class Fault:
    kind: Kind
    at: Visit | Rest

    def __str__(self) -> str:
        return self.kind.value.format(self.at)


def _is_listening(row: SagaInstance) -> bool:
    return row.state == SagaState.WAITING and row.token is None and not progress_of(row).node.is_group


class Scenario:
    def __init__(
        self,
        saga: SagaInstance,
        faults: Sequence[Fault],
        events: Sequence[Event],
        *,
        backwards: bool,
        rounds: int | None,
    ) -> None:
        """With `backwards`, the last of the children that can run goes first."""
        self.saga = saga
        self.visits: list[Visit] = []
        self.rests: list[Rest] = []
        #: This becomes True if children could have run in another order.
        self.has_choice = False
        #: This becomes True if a state machine was still going round when the run was given up.
        self.is_endless = False
        self._rounds = rounds
        self.asks = asks_providers(registry.lookup(saga.saga_type))
        #: For each action whose answer lags, the time at which it was first asked about.
        self._first_asked: dict[Visit, datetime] = {}
        self._tree = SagaInstance.objects.filter(Q(pk=saga.pk) | Q(root=saga))
        self._order = "-pk" if backwards else "pk"
        self._faults = list(faults)
        self._events = list(events)
        #: The timed-out call that is to arrive after its step's undo.
        self._late: tuple[Visit, Callable[[], Result]] | None = None

    def play(self) -> str:
        """Runs the saga to its end, as workers and an operator would. Returns '', or the reason why it cannot end."""
        retries, owes_last_recheck = len(self._faults), self.asks
        with intercepting(self._intercept), intercepting(self._intercept_question, questions=True):
            self._rest("before the first step", has_deadline=True)
            pause = timedelta()
            for _ in range(_MOST_PAUSES):
                with suppress(Crash):
                    drain_with(pause, (self.saga.pk, self._order) if self.saga.shape_json or self.saga.phase else None)
                rows = list(self._tree.order_by("pk"))
                saga = self.saga = rows[0]
                rechecks = Recheck.objects.filter(saga=saga).values_list("due_at", flat=True) if self.asks else ()
                due = min(filter(None, [*(row.due_at for row in rows), *rechecks]), default=None)
                pause = max(due - _clock.now(), timedelta()) if due else timedelta()
                waiting = [row for row in rows if _is_listening(row)]
                if waiting and self._has_done_its_rounds():
                    if not self._cancel():
                        return ""  # It can neither end nor be undone, so the invariant judges it as it stands.
                    pause = timedelta()
                elif any(map(self._wait_is_answered, waiting)):
                    pause = timedelta()
                elif due is not None:
                    continue
                elif found := next(filter(None, (progress_of(row).mismatch for row in rows)), None):
                    return f"A recheck needs an operator: {found[1]}"
                elif saga.state in ENDED and owes_last_recheck:
                    # Only then does a question show that it denies what has happened.
                    owes_last_recheck = False
                    operations.recheck(saga)
                elif not any(row.failure for row in rows):
                    where = waiting and (waiting[0].current_step or waiting[0].phase)
                    return "" if saga.state in ENDED else f"It waits for ever in {where}. Pass its event in `events`."
                elif retries:
                    # The outage is over, and an operator retries.
                    self._faults, retries = [], 0
                    operations.retry(saga, actor="explore")
                else:
                    return "It needs an operator, and a retry with no fault left does not fix it."
        self.is_endless = any(row.phase for row in rows)
        return f"It has not ended after {_MOST_PAUSES} pauses."

    def _has_done_its_rounds(self) -> bool:
        if self._rounds is None:
            return False
        entered = HistoryEntry.objects.filter(saga__in=self._tree, outcome=HistoryEntry.Outcome.PHASE).order_by()
        return entered.values("saga", "detail").annotate(times=Count("pk")).filter(times__gt=self._rounds).exists()

    def _wait_is_answered(self, row: SagaInstance) -> bool:
        blueprint = registry.lookup(row.saga_type)
        awaited = blueprint.awaited(row.current_step, row.phase)
        event = next((event for event in self._events if type(event) in awaited), None)
        where = f"while it waits in {row.current_step or row.phase}"
        injected = self._rest(where, awaits_event=event is not None, has_deadline=row.due_at is not None)
        if injected is Kind.RECHECK_AT_REST:
            return True
        if injected is None and event is not None:
            self._events.remove(event)
            sending.send(blueprint, row.key, event, None)
            return True
        return injected is Kind.CANCEL_AT_REST

    def _rest(self, where: str, *, has_deadline: bool, awaits_event: bool = False) -> Kind | None:
        rest = Rest(len(self.rests), where, awaits_event, has_deadline)
        self.rests.append(rest)
        kind = next((fault.kind for fault in self._faults if fault.at == rest), None)
        if kind is Kind.RECHECK_AT_REST:
            operations.recheck(self.saga)
        if kind is Kind.CANCEL_AT_REST and not self._cancel():
            return self._rest(where, has_deadline=has_deadline, awaits_event=awaits_event)
        return kind

    def _cancel(self) -> bool:
        try:
            operations.cancel(self.saga.pk, actor="explore")
        except NotApplicable:
            return False
        return True

    def _intercept(self, context: SagaContext, proceed: Callable[[], Result]) -> Result:
        if (visit := self._visit_of(context.saga)) is None:
            return proceed()
        if visit not in self.visits:
            self.visits.append(visit)
        fault = next((fault for fault in self._faults if fault.at == visit), None)
        if fault is not None and self._tree.filter(place=AdmissionState.PROBING).exists():
            fault = None  # A probe meets no fault, or the gate would stay tripped for ever.
        if fault is not None and fault.kind is Kind.ARRIVES_LATE:
            self._late = self._late or (visit, proceed)
        result = proceed() if fault is None else self._inject(fault, proceed)
        if result.ok and self._late and visit.direction == Direction.COMPENSATE and visit.is_at(self._late[0]):
            (_, late), self._late = self._late, None
            with suppress(Exception):  # The caller has timed out, so nobody receives the answer.
                late()
        return result

    def _intercept_question(self, context: SagaContext, proceed: Callable[[], object]) -> object:
        """An answer that lags is False for the first half of the step's `settle_time`."""
        visit = self._visit_of(context.saga)
        if visit is not None and visit.rules is not None and Fault(Kind.LAGS, visit) in self._faults:
            now = _clock.now()
            if now < self._first_asked.setdefault(visit, now) + visit.rules.settle_time / 2:
                return False
        return proceed()

    def _visit_of(self, info: SagaInfo) -> Visit | None:
        """Identifies the running action. Returns None for a saga of another tree."""
        row = self.saga if info._row == self.saga.pk else self._tree.filter(pk=info._row or info.id).first()
        if row is None:
            return None
        ancestry, rules = progress_of(row).ancestry, registry.lookup(row.saga_type).rules.steps.get(info.step)
        if ancestry is not None and not self.has_choice:
            self.has_choice = self._tree.filter(due_at__isnull=False, state=SagaState.PENDING).exists()
        return Visit(
            info.step,
            info._index,
            info._direction,
            ancestry.path if ancestry else (),
            ancestry.label if ancestry else "",
            rules,
        )

    def _inject(self, fault: Fault, proceed: Callable[[], Result]) -> Result:
        if fault.kind is Kind.FAILS:
            return Result.failure(f"explore: {fault}")
        if fault.kind is Kind.CANCEL:
            self._cancel()
            return proceed()
        if fault.kind is Kind.RECHECK:
            operations.recheck(self.saga)
            self._faults.remove(fault)
            return proceed()
        if fault.kind not in (Kind.DOUBT_BEFORE, Kind.ARRIVES_LATE):
            result = proceed()
            if not result.ok:
                return result
        if fault.kind is Kind.TWICE:
            self._faults.remove(fault)
            raise Crash
        if fault.kind is Kind.RAISES_AFTER:
            raise RuntimeError(f"explore: {fault}")
        raise StepTimeout(f"explore: {fault}")
