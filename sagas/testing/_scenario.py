"""One run of a saga under a set of faults."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from enum import Enum

from sagas import _clock, operations
from sagas.definition.blueprint import Blueprint
from sagas.definition.context import SagaContext
from sagas.definition.event import Event
from sagas.definition.result import Result
from sagas.definition.states import ENDED, Direction, SagaState
from sagas.errors import NotApplicable, StepTimeout
from sagas.models import SagaInstance
from sagas.runtime.calling.attempt import Crash
from sagas.runtime.intake import sending
from sagas.testing._draining import drain
from sagas.testing._faults import intercepting

_MOST_PAUSES = 500


class Kind(Enum):
    FAILS = "{} fails"
    DOUBT_BEFORE = "{} times out before its effect"
    DOUBT_AFTER = "{} times out after its effect"
    RAISES_AFTER = "{} raises a plain exception after its effect"
    ARRIVES_LATE = "{} times out, and its request arrives after its undo"
    TWICE = "{} is delivered twice"
    CANCEL = "a cancel arrives during {}"
    CANCEL_AT_REST = "a cancel arrives {}"
    NO_EVENT = "no event arrives {}"


@dataclass(frozen=True)
class Visit:
    """One action of a run. The index tells apart a state machine's visits to the same step."""

    step: str
    index: int
    direction: Direction

    def __str__(self) -> str:
        if self.direction == Direction.HOOK:
            return f"the hook {self.step}"
        return f"the undo of {self.step}" if self.direction == Direction.COMPENSATE else self.step


@dataclass(frozen=True)
class Rest:
    """A point at which the saga lay still: before it began, or in a wait."""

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


class Scenario:
    def __init__(
        self, blueprint: Blueprint, saga: SagaInstance, faults: Sequence[Fault], events: Sequence[Event]
    ) -> None:
        self.saga = saga
        self.visits: list[Visit] = []
        self.rests: list[Rest] = []
        self._blueprint = blueprint
        self._faults = list(faults)
        self._events = list(events)
        #: The request that is still on its way.
        self._late: Callable[[], Result] | None = None

    def play(self) -> str:
        """Run the saga to its end, as workers and an operator would. Says why, if that is impossible."""
        retries = len(self._faults)
        with intercepting(self._intercept):
            self._rest("before the first step")
            pause = timedelta()
            for _ in range(_MOST_PAUSES):
                with suppress(Crash):
                    drain(pause)
                saga = self.saga = SagaInstance.objects.get(pk=self.saga.pk)
                pause = max(saga.due_at - _clock.now(), timedelta()) if saga.due_at else timedelta()
                if saga.state == SagaState.WAITING and saga.token is None:
                    if self._wait_is_answered():
                        pause = timedelta()
                    elif saga.due_at is None:
                        return f"It waits for ever in {saga.current_step or saga.phase}. Pass its event in `events`."
                elif saga.due_at is None and saga.failure is None and saga.state in ENDED:
                    return ""
                elif saga.due_at is None:
                    if not retries:
                        return "It needs an operator, and a retry with no fault left does not mend it."
                    # The outage is over, and an operator retries.
                    self._faults, retries = [], 0
                    operations.retry(saga, actor="explore")
        return f"It has not ended after {_MOST_PAUSES} pauses."

    def _wait_is_answered(self) -> bool:
        saga = self.saga
        awaited = self._blueprint.awaited(saga.current_step, saga.phase)
        event = next((event for event in self._events if type(event) in awaited), None)
        struck = self._rest(f"while it waits in {saga.current_step or saga.phase}", awaits_event=event is not None)
        if struck is None and event is not None:
            self._events.remove(event)
            sending.send(self._blueprint, saga.key, event, None)
            return True
        return struck is Kind.CANCEL_AT_REST

    def _rest(self, where: str, *, awaits_event: bool = False) -> Kind | None:
        rest = Rest(len(self.rests), where, awaits_event, self.saga.due_at is not None)
        self.rests.append(rest)
        kind = next((fault.kind for fault in self._faults if fault.at == rest), None)
        if kind is Kind.CANCEL_AT_REST and not self._cancel():
            return self._rest(where, awaits_event=awaits_event)
        return kind

    def _cancel(self) -> bool:
        try:
            operations.cancel(self.saga.pk, actor="explore")
        except NotApplicable:
            return False
        return True

    def _intercept(self, context: SagaContext, proceed: Callable[[], Result]) -> Result:
        info = context.saga
        if info.id != self.saga.pk:
            return proceed()
        visit = Visit(info.step, info._index, info._direction)
        if visit not in self.visits:
            self.visits.append(visit)
        fault = next((fault for fault in self._faults if fault.at == visit), None)
        result = proceed() if fault is None else self._strike(fault, proceed)
        if result.ok and self._late is not None and visit.direction == Direction.COMPENSATE:
            late, self._late = self._late, None
            with suppress(Exception):  # Nobody hears the answer.
                late()
        return result

    def _strike(self, fault: Fault, proceed: Callable[[], Result]) -> Result:
        if fault.kind is Kind.FAILS:
            return Result.failure(f"explore: {fault}")
        if fault.kind is Kind.CANCEL:
            self._cancel()
            return proceed()
        if fault.kind is Kind.ARRIVES_LATE:
            self._late = self._late or proceed
        elif fault.kind is not Kind.DOUBT_BEFORE:
            result = proceed()
            if not result.ok:
                return result
        if fault.kind is Kind.TWICE:
            self._faults.remove(fault)
            raise Crash
        if fault.kind is Kind.RAISES_AFTER:
            raise RuntimeError(f"explore: {fault}")
        raise StepTimeout(f"explore: {fault}")
