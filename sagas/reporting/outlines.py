"""Provides the outline of a saga type's steps for the admin, with statistics for each step."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

from django.db.models import Count, QuerySet

from sagas.definition.blueprint import Blueprint, child_of
from sagas.definition.groups import If, Parallel
from sagas.definition.layout import parts_of
from sagas.definition.states import ACTIVE, Direction, SagaState
from sagas.definition.step import BaseStep
from sagas.models import HistoryEntry, SagaInstance
from sagas.reporting.mermaid import notes_on

#: Attempts are read for this many of a type's last ended sagas, and as many of its newest unfinished ones.
SAMPLE = 2_000

_MOST_ATTEMPTS = 100_000
_UNFINISHED = sorted({*ACTIVE, SagaState.FAILED})
_Outcome = HistoryEntry.Outcome
_FAILURES = (_Outcome.FAILED, _Outcome.IN_DOUBT, _Outcome.TIMED_OUT, _Outcome.LOST)
_SUCCESSES = (_Outcome.SUCCEEDED, _Outcome.JOINED, _Outcome.CHOSE)


def percentile(ordered: Sequence[timedelta], share: float) -> timedelta | None:
    return ordered[math.ceil(share * len(ordered)) - 1] if ordered else None


@dataclass
class Attempts:
    count: int = 0
    failures: int = 0
    durations: list[timedelta] = field(default_factory=list)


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


def standing(sagas: QuerySet[SagaInstance]) -> tuple[dict[str, Counter[str]], Counter[str]]:
    """Counts the unfinished sagas at each step, by state, and in each phase."""
    at_steps: dict[str, Counter[str]] = defaultdict(Counter)
    in_phases: Counter[str] = Counter()
    unfinished = sagas.filter(state__in=_UNFINISHED).order_by().values_list("current_step", "phase", "state")
    for step, phase, state, count in unfinished.annotate(count=Count("*")):
        at_steps[step][state] += count
        in_phases[phase] += count
    return at_steps, in_phases


def attempts_since(sagas: QuerySet[SagaInstance], since: datetime) -> tuple[dict[tuple[str, str], Attempts], bool]:
    """Returns the attempts by step and direction, and whether they are only a sample.

    The sagas are chosen first, because the history has no index on time or on saga type.
    """
    ids: set[Any] = set()
    is_sample = False
    for rows in (
        sagas.filter(completed_at__gte=since).order_by("-completed_at"),
        # If these were ordered by id, PostgreSQL would scan all the finished sagas to find them.
        sagas.filter(state__in=_UNFINISHED).exclude(state=SagaState.PENDING).order_by("-created_at"),
    ):
        ids.update(chosen := rows.values_list("pk", flat=True)[:SAMPLE])
        is_sample |= len(chosen) == SAMPLE
    entries = HistoryEntry.objects.filter(
        saga__in=ids,
        kind=HistoryEntry.Kind.ATTEMPT,
        direction__in=[Direction.EXECUTE, Direction.COMPENSATE],
        outcome__in=[*_FAILURES, *_SUCCESSES],
        started_at__gte=since,
    )
    found: dict[tuple[str, str], Attempts] = defaultdict(Attempts)
    read = entries.order_by().values_list("step", "direction", "outcome", "duration")[:_MOST_ATTEMPTS]
    for step, direction, outcome, duration in read:
        attempts = found[step, direction]
        attempts.count += 1
        attempts.failures += outcome in _FAILURES
        if duration is not None:
            attempts.durations.append(duration)
    for attempts in found.values():
        attempts.durations.sort()
    return found, is_sample or len(read) == _MOST_ATTEMPTS
