"""What a waiting step or phase does when a worker looks at it: take an event, run out, or wait on."""

from collections.abc import Callable
from contextvars import copy_context
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any, TypeAlias

from sagas._conf import config
from sagas._durations import to_timedelta
from sagas._text import storable
from sagas.definition import codec
from sagas.definition.blueprint import event_type_of
from sagas.definition.document import Document
from sagas.definition.event import Event
from sagas.definition.layout import lay_out
from sagas.definition.phases import PhaseGraph, leaves_machine, stored_name
from sagas.definition.states import SagaState
from sagas.definition.step import Sleep, WaitFor
from sagas.definition.transition import Transition
from sagas.engine.actions import Elapsed, Failed, Fired, Heard, Ignored, Outcome, Quiet, Stalled
from sagas.errors import DefinitionError, InvalidEvent
from sagas.models import HistoryEntry, SagaEvent
from sagas.runtime.calling.attempt import Attempt
from sagas.runtime.calling.isolation import isolated
from sagas.runtime.calling.report import Report
from sagas.runtime.calling.subject import Subject
from sagas.store import events
from sagas.store.change import Handled

#: Runs a query where the worker's own queries run.
Read: TypeAlias = Callable[[Callable[[], Any]], Any]


class _UserCodeRaised(Exception):
    def __init__(self, report: Report) -> None:
        self.report = report


def listen(attempt: Attempt, read: Read) -> Report:
    """The time is the attempt's start, from before any event is looked for.

    So a wait runs out only if no event had been committed by its deadline.
    """
    graph = attempt.subject.blueprint.graph
    try:
        if isinstance(attempt.step, WaitFor):
            report = _wait_for(attempt, attempt.step, read)
        elif isinstance(attempt.step, Sleep):
            report = _sleep(attempt, attempt.step)
        else:
            assert graph is not None
            report = _take_event(attempt, graph, read) or _take_timer(attempt, graph)
    except _UserCodeRaised as raised:
        return raised.report
    report.provisional = True
    return report


def current_event(subject: Subject, read: Read) -> Event | None:
    """The event that the current step is to receive. Raises `InvalidEvent` if this code cannot load it."""
    p = subject.progress
    step = subject.blueprint.steps.get(p.step)
    if p.event is None or not isinstance(step, WaitFor):
        return None
    row = read(partial(SagaEvent.objects.get, pk=p.event))
    event_type = subject.blueprint.events.get(row.name, event_type_of(step))
    return codec.load(event_type, Document.parse(row.payload_json))


def _call(attempt: Attempt, call: Callable[..., Any], function: Any, *args: Any) -> Any:
    try:
        return isolated(copy_context(), call, function, attempt.subject.fresh_context(), *args)
    except BaseException as error:
        raise _UserCodeRaised(attempt.raised(error)) from error


def _since(attempt: Attempt) -> datetime:
    return attempt.progress.waiting_since or attempt.started_at


def _wait_for(attempt: Attempt, step: WaitFor[Any, Any], read: Read) -> Report:
    p = attempt.progress
    event = read(partial(events.first_pending, attempt.subject.row, named=event_type_of(step).event_name))
    if event is not None:
        return _handle(attempt, event, Heard(event.pk))
    until = p.wait_until
    if p.waiting_since is None and step.wait_timeout is not None:
        until = attempt.started_at + to_timedelta(step.wait_timeout, step.name, DefinitionError)
    if until is not None and until <= attempt.started_at:
        return Report(Elapsed(done=False))
    return Report(Quiet(_since(attempt), until))


def _sleep(attempt: Attempt, step: Sleep[Any]) -> Report:
    def wake_time(context: Any) -> datetime:
        value = step.until(context) if callable(step.until) else step.until
        if not isinstance(value, datetime):
            return attempt.started_at + to_timedelta(value, f"The duration of {step.name}", DefinitionError)
        if value.utcoffset() is None:
            raise DefinitionError(f"{step.name} was given a time with no time zone.")
        return max(value, attempt.started_at).astimezone(attempt.started_at.tzinfo)

    until, since = attempt.progress.wait_until or _call(attempt, attempt.call, wake_time), _since(attempt)
    if until > attempt.started_at:
        return Report(Quiet(since, until))
    slept = attempt.started_at - since
    return attempt.report(Elapsed(done=True), HistoryEntry.Outcome.SUCCEEDED, started_at=since, duration=slept)


def _take_event(attempt: Attempt, graph: PhaseGraph, read: Read) -> Report | None:
    phase, known = attempt.progress.phase, attempt.subject.blueprint.events
    deferred = {event.event_name for event in graph.deferred}
    not_yet = [name for name in deferred if not graph.on_event(phase, name)]
    declined: list[int] = []
    while row := read(partial(events.first_pending, attempt.subject.row, skipping=declined, unless=not_yet)):
        if row.name not in known and attempt.started_at - row.created_at < config().STALL_TIMEOUT / 2:
            # In a rolling deploy, a worker with newer code may know what to do with it.
            return Report(Stalled(f"This worker's code has no transition on the event {row.name}."))
        candidates = graph.on_event(phase, row.name)
        if not candidates:
            return _handle(attempt, row, Ignored(), f"The phase {phase!r} does not permit it.")
        try:
            event = codec.load(known[row.name], Document.parse(row.payload_json))
        except InvalidEvent as error:
            return Report(
                Stalled(storable(f"This worker's code cannot load the event {row.name}. {error}"), event=row.pk)
            )
        try:
            for transition in candidates:
                if transition.guard is None or _call(attempt, attempt.question, transition.guard, event):
                    return _handle(attempt, row, _fire(transition, row))
        except _UserCodeRaised as raised:
            if isinstance(raised.report.outcome, Failed):
                raised.report.outcome = replace(raised.report.outcome, event=row.pk)
            raise
        if row.name not in deferred:
            return _handle(attempt, row, Ignored(), f"No guard in the phase {phase!r} accepted it.")
        declined.append(row.pk)
    return None


def _take_timer(attempt: Attempt, graph: PhaseGraph) -> Report:
    since, passed = _since(attempt), attempt.progress.timers_passed
    for timer in graph.timers(attempt.progress.phase)[passed:]:
        until = since + (timer.after or timedelta())
        if until > attempt.started_at:
            return Report(Quiet(since, until, passed))
        if timer.guard is None or _call(attempt, attempt.question, timer.guard):
            return Report(_fire(timer, None))
        passed += 1
    return Report(Quiet(since, None, passed))


def _fire(transition: Transition[Any], event: SagaEvent | None) -> Fired:
    leaves = leaves_machine(transition)
    return Fired(
        trigger=event.name if event else "",
        event=event.pk if event else None,
        steps=lay_out([transition.step] if transition.step else []),
        phase="" if leaves else stored_name(transition.to),
        state=SagaState(transition.to.value) if leaves else None,
    )


def _handle(attempt: Attempt, event: SagaEvent, outcome: Outcome, why_ignored: str = "") -> Report:
    state = SagaEvent.State.IGNORED if why_ignored else SagaEvent.State.CONSUMED
    report = attempt.report(
        outcome,
        HistoryEntry.Outcome(state.value),
        kind=HistoryEntry.Kind.EVENT.value,
        direction="",
        attempt=None,
        duration=None,
        detail=event.name,
        note=why_ignored,
    )
    report.event = Handled(event.pk, state, why_ignored)
    return report
