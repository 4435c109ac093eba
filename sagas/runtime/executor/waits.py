"""Checks a waiting step or phase, which then takes an event, runs out or goes on waiting."""

from collections.abc import Callable, Iterator
from contextvars import copy_context
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any, TypeAlias

from sagas._conf import config
from sagas._durations import LATEST, to_timedelta
from sagas._text import storable
from sagas.definition.blueprint import event_type_of
from sagas.definition.event import Event
from sagas.definition.layout import lay_out
from sagas.definition.phases import PhaseGraph, leaves_machine, stored_name
from sagas.definition.states import SagaState
from sagas.definition.step import Sleep, WaitFor
from sagas.definition.transition import Transition
from sagas.engine.actions import (
    Elapsed,
    EventIgnored,
    EventReceived,
    Failed,
    Outcome,
    Stalled,
    StillWaiting,
    TransitionTaken,
)
from sagas.errors import DefinitionError, InvalidEvent
from sagas.models import HistoryEntry, SagaEvent
from sagas.models.checkpoint import HandledEvent
from sagas.runtime.attempts.attempt import Attempt
from sagas.runtime.attempts.isolation import isolated
from sagas.runtime.attempts.records import AttemptInput, AttemptResult
from sagas.serialization import codec
from sagas.serialization.document import Document
from sagas.store import events

#: Runs a query on the connection that the worker uses for its own queries.
Read: TypeAlias = Callable[[Callable[[], Any]], Any]

#: A transition that is taken `after` a duration or `at` a date, behind the time at which it is due.
_Timer: TypeAlias = tuple[datetime, Transition[Any]]

_EVENTS_AT_ONCE = 50
_EARLIEST = datetime(1000, 1, 1, tzinfo=UTC)


class _UserCodeRaised(Exception):
    def __init__(self, result: AttemptResult) -> None:
        self.result = result


def check_wait(attempt: Attempt, read: Read) -> AttemptResult:
    """Checks the current wait against the time at which the attempt started, before any event was looked for.

    So a wait runs out only if no event had been committed by its deadline.
    """
    graph = attempt.input.blueprint.graph
    try:
        if isinstance(attempt.step, WaitFor):
            result = _wait_for(attempt, attempt.step, read)
        elif isinstance(attempt.step, Sleep):
            result = _sleep(attempt, attempt.step)
        else:
            assert graph is not None
            result = _look_in_phase(attempt, graph, read)
    except _UserCodeRaised as raised:
        return raised.result
    result.provisional = True
    return result


def current_event(input: AttemptInput, read: Read) -> tuple[Event | None, str]:
    """Returns the event that the current step is to receive, and the operator who sent it.

    Raises `InvalidEvent` if this code cannot load it.
    """
    p = input.progress
    step = input.blueprint.steps.get(p.step)
    if p.wait.event is None or not isinstance(step, WaitFor):
        return None, ""
    row = read(partial(SagaEvent.objects.get, pk=p.wait.event))
    event_type = input.blueprint.events.get(row.name, event_type_of(step))
    return codec.load(event_type, Document.parse(row.payload_json)), row.sent_by or ""


def _call(attempt: Attempt, call: Callable[..., Any], function: Any, *args: Any, sent_by: str = "") -> Any:
    try:
        return isolated(copy_context(), call, function, attempt.input.fresh_context(sent_by), *args)
    except BaseException as error:
        raise _UserCodeRaised(attempt.raised(error)) from error


def _since(attempt: Attempt) -> datetime:
    return attempt.progress.wait.since or attempt.started_at


def _pending_events(attempt: Attempt, read: Read) -> Iterator[SagaEvent]:
    """Most waits take the first event, so it is read alone and the others in batches."""
    input = attempt.input
    ids = read(partial(events.ids_to_judge, input.row, input.progress, input.blueprint))
    size = 1
    while ids:
        yield from read(partial(events.read_pending, ids[:size]))
        ids, size = ids[size:], _EVENTS_AT_ONCE


def _wait_for(attempt: Attempt, step: WaitFor[Any, Any], read: Read) -> AttemptResult:
    p = attempt.progress
    if (event := next(_pending_events(attempt, read), None)) is not None:
        return _handle(attempt, event, EventReceived(event.pk))
    until = p.wait.until
    if p.wait.since is None and step.wait_timeout is not None:
        until = attempt.started_at + to_timedelta(step.wait_timeout, step.name, DefinitionError)
    if until is not None and until <= attempt.started_at:
        return AttemptResult(Elapsed(done=False))
    return AttemptResult(StillWaiting(_since(attempt), until))


def _sleep(attempt: Attempt, step: Sleep[Any]) -> AttemptResult:
    def wake_time(context: Any) -> datetime:
        value = step.until(context) if callable(step.until) else step.until
        if not isinstance(value, datetime):
            return attempt.started_at + to_timedelta(value, f"The duration of {step.name}", DefinitionError)
        if value.utcoffset() is None:
            raise DefinitionError(f"{step.name} was given a time with no time zone.")
        return min(max(value, attempt.started_at), LATEST).astimezone(attempt.started_at.tzinfo)

    until, since = attempt.progress.wait.until or _call(attempt, attempt.call, wake_time), _since(attempt)
    if until > attempt.started_at:
        return AttemptResult(StillWaiting(since, until))
    slept = attempt.started_at - since
    return attempt.result(Elapsed(done=True), HistoryEntry.Outcome.SUCCEEDED, started_at=since, duration=slept)


def _look_in_phase(attempt: Attempt, graph: PhaseGraph, read: Read) -> AttemptResult:
    """Takes the first event that the phase permits, or else a timer that has run out.

    While a timer that was due on entry is still to be tried, the machine may only be passing through the phase. It then
    ignores no event, and leaves that to the next phase in which it waits.
    """
    p, deferred = attempt.progress, {event.event_name for event in graph.deferred}
    dates = _dates(attempt, graph)
    timers = _timers(attempt, graph, dates)
    is_passing = any(due <= _since(attempt) for due, _ in timers)
    declined, has_left_events = list(p.wait.declined), False
    for row in _pending_events(attempt, read):
        verdict = _judge(attempt, graph, row)
        if isinstance(verdict, AttemptResult):
            return verdict
        if row.name in deferred and row.wait_id is None:
            declined.append(row.pk)
        elif is_passing:
            has_left_events = True
            break  # No later event may overtake this one.
        else:
            return _handle(attempt, row, EventIgnored(tuple(declined)), verdict)
    outcome = _take_timer(attempt, graph, timers)
    if isinstance(outcome, StillWaiting):
        # If the guards of those timers all refused, the machine waits here after all, and judges the events at once.
        until = attempt.started_at if has_left_events else outcome.until
        outcome = replace(outcome, until=until, declined=tuple(declined), dates=dates)
    return AttemptResult(outcome)


def _judge(attempt: Attempt, graph: PhaseGraph, row: SagaEvent) -> AttemptResult | str:
    """Returns what to store, or the reason why the phase does not take the event."""
    phase, known = attempt.progress.phase, attempt.input.blueprint.events
    if row.wait_id not in (None, events.wait_id(attempt.input.row, attempt.progress)):
        return "The wait that an operator sent it to had ended."
    if row.name not in known and attempt.started_at - row.created_at < config().STALL_TIMEOUT / 2:
        # In a rolling deploy, a worker with newer code may know what to do with the event.
        return AttemptResult(Stalled(f"This worker's code has no transition on the event {row.name}."))
    if not (candidates := graph.on_event(phase, row.name)):
        return f"The phase {phase!r} does not permit it."
    try:
        event = codec.load(known[row.name], Document.parse(row.payload_json))
    except InvalidEvent as error:
        return AttemptResult(
            Stalled(storable(f"This worker's code cannot load the event {row.name}. {error}"), event=row.pk)
        )
    try:
        for transition in candidates:
            guard = transition.guard
            if guard is None or _call(attempt, attempt.question, guard, event, sent_by=row.sent_by or ""):
                return _handle(attempt, row, _fire(transition, row))
    except _UserCodeRaised as raised:
        if isinstance(raised.result.outcome, Failed):
            raised.result.outcome = replace(raised.result.outcome, event=row.pk)
        raise
    return f"No guard in the phase {phase!r} accepted it."


def _dates(attempt: Attempt, graph: PhaseGraph) -> dict[str, datetime]:
    """Returns the date of each of the phase's transitions with `at`. They are worked out once for each visit."""

    def checked(transition: Transition[Any], function: Any, context: Any) -> datetime:
        value = attempt.call(function, context)
        if not isinstance(value, datetime) or value.utcoffset() is None:
            given = "a time with no time zone" if isinstance(value, datetime) else f"a {type(value).__name__}"
            raise DefinitionError(f"The `at` of {transition!r} gave {given}. It must give an aware datetime.")
        return min(max(value, _EARLIEST), LATEST).astimezone(UTC)

    known = attempt.progress.wait.dates
    dated = {graph.date_key(each): each for each in graph.timers(attempt.progress.phase) if each.at}
    return {key: known.get(key) or _call(attempt, partial(checked, each), each.at) for key, each in dated.items()}


def _timers(attempt: Attempt, graph: PhaseGraph, dates: dict[str, datetime]) -> list[_Timer]:
    """Returns the timers that are still to be tried, in order. Of two at one time, the one with a guard is first."""
    found = [
        (dates[graph.date_key(each)] if each.after is None else _since(attempt) + each.after, each)
        for each in graph.timers(attempt.progress.phase)
    ]
    return sorted(found, key=lambda timer: (timer[0], timer[1].guard is None))[attempt.progress.wait.timers_passed :]


def _take_timer(attempt: Attempt, graph: PhaseGraph, timers: list[_Timer]) -> TransitionTaken | StillWaiting:
    since, passed = _since(attempt), attempt.progress.wait.timers_passed
    for due, timer in timers:
        if due > attempt.started_at:
            return StillWaiting(since, due, passed)
        if timer.guard is None or _call(attempt, attempt.question, timer.guard):
            return _fire(timer, None) if timer.at is None else _fire_for_date(attempt, graph, timer, due)
        passed += 1
    return StillWaiting(since, None, passed)


def _fire_for_date(attempt: Attempt, graph: PhaseGraph, timer: Transition[Any], date: datetime) -> TransitionTaken:
    """Only the last date is remembered, so an earlier one counts as a repeat too."""
    key = graph.date_key(timer)
    if (last := attempt.progress.machine.fired.get(key)) is not None and date <= last:
        error = (
            f"The `at` of {timer!r} gave {date.isoformat()}, but the transition has fired for "
            f"{'that date' if date == last else 'a later date'} already. Its step must move the date on."
        )
        raise _UserCodeRaised(attempt.unusable(error))
    return replace(_fire(timer, None), fired=(key, date))


def _fire(transition: Transition[Any], event: SagaEvent | None) -> TransitionTaken:
    leaves = leaves_machine(transition)
    return TransitionTaken(
        trigger=event.name if event else "",
        event=event.pk if event else None,
        steps=lay_out([transition.step] if transition.step else []),
        phase="" if leaves else stored_name(transition.to),
        state=SagaState(transition.to.value) if leaves else None,
        commits=transition.commit,
        failure_phase="" if transition.on_failure is None else stored_name(transition.on_failure),
    )


def _handle(attempt: Attempt, event: SagaEvent, outcome: Outcome, why_ignored: str = "") -> AttemptResult:
    state = SagaEvent.State.IGNORED if why_ignored else SagaEvent.State.CONSUMED
    result = attempt.result(
        outcome,
        HistoryEntry.Outcome(state.value),
        kind=HistoryEntry.Kind.EVENT.value,
        direction="",
        attempt=None,
        duration=None,
        detail=event.name,
        note=why_ignored,
    )
    result.event = HandledEvent(event.pk, state, why_ignored, bool(event.must_be_handled))
    return result
