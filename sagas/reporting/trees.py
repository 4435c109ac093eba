"""Describes a saga's descendants. The number of queries does not grow with the number of descendants."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from uuid import UUID

from django.db.models import Count, QuerySet, Value
from django.db.models.functions import Left, StrIndex

from sagas.definition import registry
from sagas.definition.blueprint import Blueprint, child_of, with_descendants
from sagas.definition.shape import PLAIN, Kind, Layout
from sagas.definition.states import Direction, SagaState
from sagas.engine.progress import Progress
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.instance import STATE_LABELS
from sagas.models.progress import progress_of
from sagas.reporting.steps import Status, StepView, steps_of, views_of
from sagas.store.trees import descendants_of

_MOST_BRANCHES = 200
_MOST_VISITS = 30


def steps_in_tree(row: SagaInstance, p: Progress, steps: list[StepView]) -> Counter[tuple[str, Status]]:
    """Counts the plain steps of the saga and its descendants by name and status, in the order of the plan."""
    found = Counter((step.name, step.status) for step in steps if step.node.kind is Kind.STEP)
    if not p.has_groups or row._state.adding:
        return found
    found += _steps_below(row, p)
    names = dict.fromkeys(_names(registry.blueprints.get(row.saga_type), Layout(p.plan, p.shape)))
    places = {name: place for place, name in enumerate(names)}
    return Counter({key: found[key] for key in sorted(found, key=lambda key: (places.get(key[0], len(places)), key))})


def _names(blueprint: Blueprint | None, layout: Layout) -> Iterator[str]:
    for index, name in enumerate(layout.plan):
        yield name
        for branch in layout.shape.get(index, PLAIN).branches:
            yield from _names(blueprint, branch)
        if blueprint and name in blueprint.steps and (child := child_of(blueprint.steps[name])):
            yield from (step.name for step in with_descendants(child.steps.values()))


def _steps_below(row: SagaInstance, p: Progress) -> Counter[tuple[str, Status]]:
    found: Counter[tuple[str, Status]] = Counter()
    below = descendants_of(row, p).order_by()
    attempts = HistoryEntry.objects.filter(saga__in=below.values("pk"), direction=Direction.EXECUTE, outcome="failed")
    raised = set(attempts.exclude(traceback="").exclude(detail="applies").order_by().values_list("step").distinct())
    # Children are grouped by their marks, which come first in the stored progress. Nothing else in it matters here.
    alike = below.annotate(opening=Left("progress_json", StrIndex("progress_json", Value(","))))
    columns = "saga_type", "state", "reason", "plan_json", "shape_json", "opening"
    for values in alike.values(*columns).annotate(size=Count("*")):
        marks, size = re.match(r'\{"marks":"([^"]*)"', values.pop("opening")), values.pop("size")
        theirs = progress_of(SagaInstance(**values))
        theirs.marks = marks[1] if marks else ""
        # A completed child needs undoing as soon as its saga begins to be undone.
        theirs.backward = p.backward or theirs.reason is not None
        for step in views_of(values["saga_type"], theirs, lambda name: (name,) in raised):
            if step.node.kind is Kind.STEP:
                found[step.name, step.status] += size
    return found


@dataclass
class StepSequence:
    """A sequence of steps: a plan, an arm of an `If`, or a branch."""

    parts: "list[DrawnStep]"
    #: The branch's row, once the branch has been created.
    row: SagaInstance | None = None
    arm: str = ""


@dataclass
class DrawnStep:
    """One step in the drawing, with whatever is nested in it."""

    step: StepView
    strands: list[StepSequence] = field(default_factory=list)
    #: For a `SubSaga` or a `ForEach`, each item is a state, its label and the number of children in that state.
    counts: list[tuple[str, object, int]] = field(default_factory=list)
    #: The value of the admin's filter that lists this step's children.
    group: str = ""
    #: A state machine numbers its steps from its start, although not all of them are shown.
    number: int = 0


class Drawing:
    """Nests the steps of a saga and its branches for the detail page."""

    def __init__(self, row: SagaInstance, p: Progress, steps: list[StepView]) -> None:
        self._saga_type, self._backward = row.saga_type, p.backward
        self._branches: dict[tuple[UUID | None, int | None, int | None], SagaInstance] = {}
        self._counts: dict[tuple[UUID | None, int | None], dict[str, int]] = defaultdict(dict)
        if p.has_groups:
            self._read(row, descendants_of(row, p).filter(position__isnull=False))
        # A state machine's plan grows without limit, so only the steps around the current one are drawn.
        first = _first_drawn(steps) if p.phase else 0
        parts = self._nest(row, steps[first:], p)
        self.parts = parts[: 2 * _MOST_VISITS] if p.phase else parts
        self.is_cut = first > 0 or len(self.parts) < len(parts)
        for part in self.parts if p.phase else ():
            part.number = p.number_of(part.step.index) + 1

    def _read(self, row: SagaInstance, below: QuerySet[SagaInstance]) -> None:
        branches = below.filter(owner_id=row.owner_id or row.pk).defer("context_json", "input_json")
        latest = branches.order_by("-pk")[:_MOST_BRANCHES]
        self._branches = {(each.parent_id, each.parent_index, each.position): each for each in latest}
        parents = [row.pk, *(each.pk for each in self._branches.values())]
        children = SagaInstance.objects.filter(parent__in=parents, position__isnull=False).order_by()
        for parent, index, state, size in children.values_list("parent", "parent_index", "state").annotate(Count("pk")):
            self._counts[parent, index][state] = size

    def _nest(self, row: SagaInstance | None, steps: list[StepView], p: Progress) -> list[DrawnStep]:
        parts, at = [], 0
        while at < len(steps):
            parts.append(part := DrawnStep(step := steps[at]))
            number = p.number_of(step.index)
            middle = at + 1 + step.node.then
            if step.node.kind is Kind.IF:
                arms = {"then": steps[at + 1 : middle], "otherwise": steps[middle : middle + step.node.otherwise]}
                part.strands = [
                    StepSequence(self._nest(row, inside, p), arm=arm) for arm, inside in arms.items() if inside
                ]
            elif step.node.kind is Kind.PARALLEL:
                part.strands = [self._branch(row, number, *each) for each in enumerate(step.node.branches)]
            elif step.node.is_group and row is not None:
                counts, part.group = self._counts[row.pk, number], f"{row.pk}.{number}"
                part.counts = [
                    (state, label, counts[state]) for state, label in STATE_LABELS.items() if state in counts
                ]
            at = middle + step.node.otherwise
        return parts

    def _branch(self, parent: SagaInstance | None, number: int, position: int, layout: Layout) -> StepSequence:
        if parent is None or (row := self._branches.get((parent.pk, number, position))) is None:
            p = unbegun(layout)
            return StepSequence(self._nest(None, views_of(self._saga_type, p, lambda name: False), p))
        p = progress_of(row)
        if self._backward and row.state == SagaState.COMPLETED:
            p = replace(p, backward=True)
        return StepSequence(self._nest(row, steps_of(row, p), p), row)


def _first_drawn(steps: list[StepView]) -> int:
    """Returns the index from which the steps are drawn. It is never inside an `If`, nor after the current step."""
    current = next((step.index for step in steps if step.current), len(steps))
    latest, at = min(len(steps) - _MOST_VISITS, current - _MOST_VISITS // 2), 0
    while at < len(steps) and (after := at + 1 + steps[at].node.then + steps[at].node.otherwise) <= latest:
        at = after
    return at


def unbegun(layout: Layout) -> Progress:
    return Progress(plan=layout.plan, shape=layout.shape, index=len(layout.plan))
