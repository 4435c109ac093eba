"""Provides the outline of a saga type's steps for the admin, with statistics for each step."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from django.db.models import Count, Q, QuerySet

from sagas.definition.blueprint import Blueprint, child_of
from sagas.definition.groups import If, Parallel
from sagas.definition.layout import parts_of
from sagas.definition.states import ACTIVE, Direction, Reason, SagaState
from sagas.definition.step import BaseStep
from sagas.models import HistoryEntry, SagaInstance
from sagas.reporting.mermaid import notes_on

#: Attempts are read for this many of a type's last ended sagas, and as many of its newest unfinished ones.
SAMPLE = 2_000

_MOST_ATTEMPTS = 100_000
_UNFINISHED = sorted({*ACTIVE, SagaState.FAILED})
_Outcome = HistoryEntry.Outcome
_FAILURES = (_Outcome.FAILED, _Outcome.IN_DOUBT, _Outcome.TIMED_OUT, _Outcome.LOST)
_SUCCESSES = (_Outcome.SUCCEEDED, _Outcome.JOINED, _Outcome.CHOSE, _Outcome.GROUP_UNDONE)


def percentile(ordered: Sequence[timedelta], share: float) -> timedelta | None:
    return ordered[math.ceil(share * len(ordered)) - 1] if ordered else None


@dataclass
class Attempts:
    count: int = 0
    failures: int = 0
    durations: list[timedelta] = field(default_factory=list)

    def add(self, *, failed: bool, duration: timedelta | None = None) -> None:
        self.count += 1
        self.failures += failed
        if duration is not None:
            self.durations.append(duration)


@dataclass(frozen=True)
class Box:
    name: str
    notes: list[str]
    gate: str
    #: The name of the child saga type that the step runs, if any.
    child: str
    is_choice: bool
    #: The branches of a `Parallel`, or the arms of an `If`.
    strands: list[list["Box"]]


def boxes_of(blueprint: Blueprint, steps: Sequence[BaseStep[Any]]) -> list[Box]:
    return [
        Box(
            step.name,
            list(filter(None, notes_on(step))),
            gate.name if (gate := blueprint.gates.get(step.name)) else "",
            child.name if (child := child_of(step)) else "",
            isinstance(step, If),
            [boxes_of(blueprint, strand) for strand in _strands(step)],
        )
        for step in steps
    ]


def _strands(step: BaseStep[Any]) -> Sequence[Sequence[BaseStep[Any]]]:
    return [step.then, step.otherwise] if isinstance(step, If) else parts_of(step) if isinstance(step, Parallel) else []


def standing(sagas: QuerySet[SagaInstance]) -> tuple[dict[str, Counter[str]], dict[str, Counter[str]]]:
    """Counts the unfinished sagas at each step and in each phase, by state."""
    at_steps: dict[str, Counter[str]] = defaultdict(Counter)
    in_phases: dict[str, Counter[str]] = defaultdict(Counter)
    unfinished = sagas.filter(state__in=_UNFINISHED).order_by().values_list("current_step", "phase", "state")
    for step, phase, state, count in unfinished.annotate(count=Count("*")):
        at_steps[step][state] += count
        in_phases[phase][state] += count
    return at_steps, in_phases


def attempts_since(sagas: QuerySet[SagaInstance], since: datetime) -> tuple[dict[tuple[str, str], Attempts], bool]:
    """Returns the attempts by step and direction, and whether they are only a sample.

    The sagas are chosen first, because the history has no index on time or on saga type.
    """
    sample: dict[Any, tuple[Any, ...]] = {}
    is_sample = False
    for rows in (
        sagas.filter(completed_at__gte=since).order_by("-completed_at"),
        # If these were ordered by id, PostgreSQL would scan all the finished sagas to find them.
        sagas.filter(state__in=_UNFINISHED).exclude(state=SagaState.PENDING).order_by("-created_at"),
    ):
        chosen = rows.values_list("pk", "state", "reason")[:SAMPLE]
        sample.update((pk, (state, reason)) for pk, state, reason in chosen)
        is_sample |= len(chosen) == SAMPLE
    entries = HistoryEntry.objects.filter(
        saga__in=list(sample), outcome__in=[*_FAILURES, *_SUCCESSES, _Outcome.FORKED], started_at__gte=since
    ).exclude(Q(kind=HistoryEntry.Kind.QUESTION) | Q(direction=Direction.HOOK) | Q(step=""))
    columns = "pk", "saga", "step", "direction", "outcome", "started_at", "duration"
    read = sorted(entries.order_by().values_list(*columns)[:_MOST_ATTEMPTS])
    found = _tally(read, sample)
    for attempts in found.values():
        attempts.durations.sort()
    return found, is_sample or len(read) == _MOST_ATTEMPTS


def _tally(entries: Sequence[tuple[Any, ...]], sagas: dict[Any, tuple[Any, ...]]) -> dict[tuple[str, str], Attempts]:
    """A run of a group counts as one attempt, from its fork to its join.

    A child's failure leaves no entry with its parent. It shows as a fork that is followed by the group's undo, or by
    nothing in a saga that has failed.
    """
    found: dict[tuple[str, str], Attempts] = defaultdict(Attempts)
    forked: dict[tuple[Any, str], datetime] = {}
    undone: set[tuple[Any, str]] = set()
    for _pk, saga, step, direction, outcome, started_at, duration in entries:
        run = saga, step
        if outcome == _Outcome.FORKED:
            forked[run] = started_at
            undone.discard(run)
        elif outcome == _Outcome.GROUP_UNDONE:
            if forked.pop(run, None) and sagas[saga][1] not in (Reason.CANCELLED, Reason.EXPIRED):
                found[step, Direction.EXECUTE].add(failed=True)
            found[step, Direction.COMPENSATE].add(failed=False)
            undone.add(run)
        elif not (outcome == _Outcome.JOINED and run in undone):  # An undone `Parallel` is joined once more.
            if (began := forked.pop(run, None)) is not None:
                duration = started_at - began + (duration or timedelta())
            found[step, direction or Direction.EXECUTE].add(failed=outcome in _FAILURES, duration=duration)
    for saga, step in forked:
        state, reason = sagas[saga]
        if reason == Reason.STEP_FAILED or (reason is None and state in (SagaState.FAILED, SagaState.RESOLVED)):
            found[step, Direction.EXECUTE].add(failed=True)
    return found
