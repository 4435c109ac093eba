"""Loads the stored sagas and events as a worker would, and finds what would stop it. It runs no step, and only reads.

A saga is held to every way that it may still go. So it needs a step that it has done, because it may have to undo it.
"""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from django.db import Error
from django.db.models import Model, Q, QuerySet
from pydantic import BaseModel

from sagas._text import describe_exception
from sagas.definition import registry
from sagas.definition.blueprint import Blueprint, child_of, event_type_of
from sagas.definition.groups import ForEach, SubSaga
from sagas.definition.shape import Kind, Node
from sagas.definition.states import ACTIVE, ENDED, SagaState
from sagas.definition.step import WaitFor, overrides
from sagas.deploys import problems, schemas
from sagas.deploys.problems import Findings, Problem
from sagas.engine.progress import OWED, Mark, Progress
from sagas.errors import SagaError
from sagas.models import SagaEvent, SagaInstance
from sagas.models.erased import is_erased
from sagas.models.instance import IS_OVER
from sagas.models.progress import PROGRESS_COLUMNS, progress_of
from sagas.models.recheck import Recheck
from sagas.runtime.attempts.carriers import carrying
from sagas.serialization import codec
from sagas.serialization.document import Document
from sagas.serialization.encryption import CARRIED, DOCUMENT, ERASED, Unreadable

M = TypeVar("M", bound=Model)

UNFINISHED = (*sorted(ACTIVE), SagaState.FAILED)
_IDS_AT_ONCE, _ROWS_AT_ONCE = 10_000, 100
_UNDOABLE = (*OWED, Mark.STUCK)


# What a saga's plan still needs.


def needed_steps(p: Progress) -> Iterator[tuple[str, Kind]]:
    """Yields the name and the stored kind of each step that the saga may yet run or undo."""
    passed_over = {
        index
        for start, owner in p.shape.second_arms
        if p.mark(owner) == Mark.DONE
        for index in range(start, start + p.shape[owner].otherwise)
    }
    first = p.index if p.optional.resume_index is None else p.optional.resume_index
    for index, name in enumerate(p.plan):
        node, mark = p.shape.node_at(index), p.mark(index)
        is_ahead = not p.backward and (index >= first or index == p.index) and index not in passed_over
        may_be_undone = node.kind is not Kind.IF and _may_undo(p, index)
        needs_clean_up = name in p.optional.clean_ups and mark in OWED
        if is_ahead or may_be_undone or needs_clean_up or index in p.optional.pending_undos:
            yield from _with_branches(name, node)


def _may_undo(p: Progress, index: int) -> bool:
    """An irreversible step ends the way back, but not if an operator can still rule that it had no effect.

    Nor does it stop the undo of an optional step, or of the steps of a transition with `on_failure`.
    """
    if p.mark(index) not in _UNDOABLE:
        return False
    if p.irreversible_index is None or not p.is_past_irreversible or p.backward:
        return True
    is_in_doubt = p.mark(p.irreversible_index) == Mark.IN_DOUBT and not p.irreversible_confirmed
    is_undone_alone = index in p.optional.pending_undos or (
        index == p.index and (p.undoing or p.shape.node_at(index).optional)
    )
    return is_in_doubt or is_undone_alone or (bool(p.transition.failure_phase) and index >= p.transition.first_index)


def _with_branches(name: str, node: Node) -> Iterator[tuple[str, Kind]]:
    yield name, node.kind
    for plan, shape in node.branches:
        for index, inner in enumerate(plan):
            yield from _with_branches(inner, shape.node_at(index))


def needed_phases(p: Progress) -> list[str]:
    """Returns the phase that a machine is in, or those to which its present transition may lead."""
    if p.backward or p.state in ENDED:
        return []
    target = "" if p.transition.state is not None else p.transition.phase or p.phase
    return [phase for phase in (target, p.transition.failure_phase) if phase]


def _step_problems(blueprint: Blueprint, needed: Iterable[tuple[str, Kind]]) -> Iterator[Problem]:
    for name, kind in needed:
        if (rules := blueprint.rules.steps.get(name)) is None:
            yield problems.missing_step(blueprint.name, name)
        elif rules.kind != kind:
            yield problems.changed_kind(blueprint.name, name, kind.value, rules.kind.value)


def _plan_problems(blueprint: Blueprint, p: Progress) -> Iterator[Problem]:
    yield from _step_problems(blueprint, needed_steps(p))
    for phase in needed_phases(p):
        if phase not in blueprint.rules.phases:
            yield problems.missing_phase(blueprint.name, phase)


def _unasked_steps(blueprint: Blueprint, p: Progress) -> Iterator[Problem]:
    """A recheck passes over a step that is gone.

    A commit keeps an undone visit only if it has a question. Of other steps, nothing stored says whether they had one.
    """
    for index, name in enumerate(p.plan):
        if name in blueprint.steps:
            continue
        if p.mark(index) == Mark.UNDONE and index < len(p.machine.kept):
            yield problems.missing_step(blueprint.name, name)
        elif p.mark(index) in (Mark.DONE, Mark.UNDONE):
            cause = f"The step {name!r} of {blueprint.name} is gone, so a recheck that is owed cannot ask about it."
            yield Problem("step", cause, "If it had a question, keep it in `retired_steps`.", is_warning=True)


# What a saga has stored.


def _loading_problems(kind: str, what: str, model: type[BaseModel], text: str) -> Iterator[Problem]:
    try:
        document = Document.parse(text)
    except Unreadable as error:
        yield problems.unreadable(error)
        return
    except SagaError as error:
        yield Problem(kind, f"The {what} cannot be read.", "Mend what the error names.", error=str(error))
        return
    try:
        codec.serialize_loaded(codec.load(model, document))
    except SagaError as error:
        yield Problem(kind, f"The {what} does not load.", problems.FIELD_FIX, error=str(error))
        return
    unread, unfilled = document.data.keys() - model.model_fields, model.model_fields.keys() - document.data
    if unread and unfilled and model.model_config.get("extra") != "allow" and not schemas.may_convert(model):
        cause = f"The {what} has lost {', '.join(sorted(unread))}, and has gained {', '.join(sorted(unfilled))}."
        yield Problem(kind, cause, problems.RENAME_FIX, is_warning=True)


def _context_problems(blueprint: Blueprint, row: SagaInstance, *, of_input: bool = False) -> list[Problem]:
    """A worker loads a context with its carriers restored, because a validator may need them."""
    what, text = ("input", row.input_json) if of_input else ("context", row.context_json)
    try:
        CARRIED.decrypt(row.carried_json or "")  # A missing key is not the carrier's fault.
        DOCUMENT.decrypt(row.input_json)  # It is never written again, so it may need an older key than the context.
        with carrying(row):
            return list(_loading_problems("context", f"{what} of {blueprint.name}", blueprint.context_type, text))
    except Unreadable as error:
        return [problems.unreadable(error)]
    except SagaError as error:
        fix = "Keep each carrier in SAGAS['CARRY'] under its old name, and able to restore its old values."
        return [Problem("carrier", f"What {blueprint.name} carries cannot be restored.", fix, error=str(error))]


def _payload_problems(event: SagaEvent, event_type: type[BaseModel]) -> Iterator[Problem]:
    return _loading_problems("event", f"event {event.name} of {event.saga_type}", event_type, event.payload_json)


class _Ancestor(NamedTuple):
    saga_type: str
    progress: Progress


class _Batch:
    """Some sagas, with the little that has to be known of their trees, their rechecks and their events."""

    def __init__(self, rows: list[SagaInstance], served: Collection[str]) -> None:
        self._served = served
        self._progress = {row.pk: _progress_if_readable(row) for row in rows}
        self._ancestors: dict[str, _Ancestor] = {}
        above = {pk for p in self._progress.values() if p and p.ancestry for pk in p.ancestry.ancestors}
        for each in SagaInstance.objects.filter(pk__in=above).only("saga_type", *PROGRESS_COLUMNS):
            if (p := _progress_if_readable(each)) is not None:
                self._ancestors[str(each.pk)] = _Ancestor(each.saga_type, p)
        taken = [p.wait.event for p in self._progress.values() if p is not None and p.wait.event is not None]
        self._events = SagaEvent.objects.in_bulk(taken)
        #: The queues of each tree's owed rechecks, by the one saga that they ask about. None stands for all its sagas.
        self._rechecks: dict[Any, dict[Any, set[str]]] = {}
        owed = Recheck.objects.filter(saga__in={row.root_id or row.pk for row in rows}, due_at__isnull=False)
        for root, only, queue in owed.values_list("saga", "undos_of", "queue").distinct():
            self._rechecks.setdefault(root, {}).setdefault(only, set()).add(queue)

    def problems_of(self, row: SagaInstance) -> Iterator[Problem]:
        p, blueprint = self._progress[row.pk] or progress_of(row), registry.blueprints.get(row.saga_type)
        rechecks = self._rechecks.get(row.root_id or row.pk, {})
        recheck_queues = {*rechecks.get(row.pk, ()), *rechecks.get(None, ())}
        may_run = p.state not in ENDED or self._may_be_undone(row, p)
        owes_work = p.state not in ENDED or bool(p.hook.name or row.due_at or row.barrier)
        collector = self._collector_of(row, p)
        is_merged, may_be_replaced = self._is_yet_to_be_merged(row, p), self._may_be_replaced(row, p)
        is_other_asked = any(asked != row.pk for asked in rechecks)
        may_reopen = is_other_asked and p.has_groups and Mark.UNDONE in p.marks
        for queue in recheck_queues | ({row.queue} if owes_work else set()):
            yield from problems.queue_problems(queue, self._served)
        if is_erased(row):  # None of its code runs again, whatever is deployed.
            if p.state not in ENDED:
                yield problems.erased_saga(row.saga_type)
            return
        if blueprint is None:
            if may_run or owes_work or collector or recheck_queues or may_be_replaced or may_reopen:
                yield problems.missing_saga(row.saga_type)
            return
        is_asked = bool(recheck_queues) and blueprint.rules.has_questions
        if may_run:
            yield from _plan_problems(blueprint, p)
            yield from self._taken_event_problems(blueprint, p)
        if recheck_queues and p.needs_new_worker:
            yield from _unasked_steps(blueprint, p)
        if is_asked and Mark.UNDONE in p.marks:
            yield from self._problems_above(p)
        if collector is not None:
            parent, step = collector
            if (child := child_of(step)) and not issubclass(blueprint.context_type, child.context_type):
                yield problems.changed_child(parent, step.name, row.saga_type, child.name)
        if may_run or is_asked or collector or is_merged or may_reopen or p.hook.name in blueprint.rules.hooks:
            yield from _context_problems(blueprint, row)
        if may_be_replaced:
            yield from _context_problems(blueprint, row, of_input=True)

    def _groups_above(self, p: Progress) -> Iterator[tuple[_Ancestor, int]]:
        """Yields each ancestor, from the parent up, with the index of its group. It stops at one that is gone."""
        path = zip(p.ancestry.ancestors, p.ancestry.path, strict=True) if p.ancestry else ()
        for pk, (number, _) in reversed(list(path)):
            if (above := self._ancestors.get(pk)) is None or (index := above.progress.index_of(number)) is None:
                return
            yield above, index

    def _problems_above(self, p: Progress) -> Iterator[Problem]:
        """If a child's refund bounces, each saga above it reopens at the group that leads to it."""
        for (saga_type, above), index in self._groups_above(p):
            if (blueprint := registry.blueprints.get(saga_type)) is not None:
                yield from _step_problems(blueprint, [(above.plan[index], above.shape.node_at(index).kind)])

    def _running_parent(self, row: SagaInstance) -> _Ancestor | None:
        """Returns a child's parent, unless that has ended or has replaced the child."""
        parent = self._ancestors.get(str(row.parent_id))
        return None if parent is None or parent.progress.state in ENDED or row.position is None else parent

    def _is_yet_to_be_merged(self, row: SagaInstance, p: Progress) -> bool:
        """A branch's context is merged into its parent's when the group is joined, and again when it is undone."""
        if not p.is_branch or (parent := self._running_parent(row)) is None or row.parent_index is None:
            return False
        above = parent.progress
        index = above.index_of(row.parent_index)
        return index is not None and (index == above.index or _may_undo(above, index))

    def _may_be_replaced(self, row: SagaInstance, p: Progress) -> bool:
        """A parent that cannot turn back is retried with a new child, which is made from the failed child's input."""
        if p.state == SagaState.COMPLETED or (parent := self._running_parent(row)) is None:
            return False
        above = parent.progress
        return above.is_past_irreversible and not above.undoing and above.number == row.parent_index

    def _may_be_undone(self, row: SagaInstance, p: Progress) -> bool:
        """A child that has completed is undone if a saga above it turns back, or cleans up."""
        if p.state != SagaState.COMPLETED or p.ancestry is None or row.position is None:
            return False
        for (saga_type, above), index in self._groups_above(p):
            if above.mark(index) not in _UNDOABLE:
                return False
            blueprint = registry.blueprints.get(saga_type)
            group = blueprint.rules.steps.get(above.plan[index]) if blueprint else None
            cleans_up = group is not None and (group.always_undo or group.holds_clean_up)
            if above.state not in ENDED and (cleans_up or _may_undo(above, index)):
                return True
        return False

    def _collector_of(self, row: SagaInstance, p: Progress) -> tuple[str, Any] | None:
        """Returns the parent's type and its step, if that step's `collect` has yet to be given this child."""
        if (parent := self._running_parent(row)) is None or p.backward:
            return None
        above, blueprint = parent.progress, registry.blueprints.get(parent.saga_type)
        if blueprint is None or above.undoing or above.number != row.parent_index:
            return None
        step = blueprint.steps.get(above.step)
        collects = any(isinstance(step, kind) and overrides(step, kind, "collect") for kind in (SubSaga, ForEach))
        return (parent.saga_type, step) if collects else None

    def _taken_event_problems(self, blueprint: Blueprint, p: Progress) -> Iterator[Problem]:
        """A step that has taken its event loads it again for each attempt."""
        event, step = self._events.get(p.wait.event), blueprint.steps.get(p.step)
        if event is not None and isinstance(step, WaitFor) and not p.undoing:
            yield from _payload_problems(event, blueprint.events.get(event.name, event_type_of(step)))


def _progress_if_readable(row: SagaInstance) -> Progress | None:
    try:
        return progress_of(row)
    except (ValueError, TypeError, LookupError, AttributeError):
        return None


def _pending_event_problems(event: SagaEvent, served: Collection[str]) -> Iterator[Problem]:
    if event.payload_json.startswith(ERASED):
        return  # No saga can take it, whatever is deployed.
    if (blueprint := registry.blueprints.get(event.saga_type)) is None:
        cause = f"Events are pending for the saga type {event.saga_type!r}, which is gone."
        yield Problem("event", cause, "They end dead. Keep the saga's class if they matter.", is_warning=True)
        return
    yield from problems.queue_problems(event.queue, served)
    if event.name in blueprint.events:
        yield from _payload_problems(event, blueprint.events[event.name])
    else:
        yield problems.missing_event(blueprint.name, event.name)


# Going through all of them.


def _in_batches(rows: QuerySet[M], *deferred: str) -> Iterator[list[M]]:
    """Pages by primary key. No cursor or transaction stays open, and a row that changes meanwhile is not missed."""
    ordered = rows.order_by("pk").values_list("pk", flat=True)
    ids = list(ordered[:_IDS_AT_ONCE])
    while ids:
        remaining = iter(ids)
        while some := list(islice(remaining, _ROWS_AT_ONCE)):
            yield list(rows.model._base_manager.filter(pk__in=some).defer(*deferred).order_by("pk"))
        ids = list(ordered.filter(pk__gt=ids[-1])[:_IDS_AT_ONCE]) if len(ids) == _IDS_AT_ONCE else []


def _sagas_to_examine() -> list[QuerySet[SagaInstance]]:
    """No saga is in two of these. One that ends during the check can only move to a later one."""
    sagas = SagaInstance.objects.all()
    owes_something = Q(due_at__isnull=False) | Q(failure__isnull=False) | Q(barrier__isnull=False)
    in_unfinished_tree = Q(root__in=sagas.filter(state__in=UNFINISHED, parent=None).values("pk"))
    rechecked = Recheck.objects.filter(due_at__isnull=False).values("saga")
    return [
        sagas.filter(Q(state__in=UNFINISHED) | owes_something),
        sagas.filter(IS_OVER, in_unfinished_tree),
        sagas.filter(IS_OVER, root__in=rechecked, root__state__in=sorted(ENDED)),
        sagas.filter(IS_OVER, pk__in=rechecked),
    ]


@dataclass
class Preflight:
    """One pass over what is stored. `served` names the queues that will have a worker."""

    served: Collection[str]
    findings: Findings
    sagas: int = 0
    events: int = 0

    def total(self) -> int:
        return sum(rows.count() for rows in (*_sagas_to_examine(), self._pending_events()))

    def run(self) -> Iterator[int]:
        """Yields the number of sagas and events examined so far."""
        for selection in _sagas_to_examine():
            for rows in _in_batches(selection, "trace_json"):
                batch = _Batch(rows, self.served)
                for row in rows:
                    self._record(partial(batch.problems_of, row), str(row.pk))
                    self.sagas += 1
                yield self.sagas
        for events in _in_batches(self._pending_events(), "reason"):
            for event in events:
                self._record(partial(_pending_event_problems, event, self.served), f"event {event.pk}")
                self.events += 1
            yield self.sagas + self.events

    def _pending_events(self) -> QuerySet[SagaEvent]:
        return SagaEvent.objects.filter(state=SagaEvent.State.PENDING).exclude(saga_type="")

    def _record(self, find: "partial[Iterator[Problem]]", example: str) -> None:
        try:
            found = list(dict.fromkeys(find()))
        except Error:
            raise
        except Exception as error:  # One damaged row must not hide what is wrong with the others.
            fix = "The row is damaged, or a later release of django-rq-sagas has written it."
            found = [Problem("row", "A row cannot be read.", fix, error=describe_exception(error))]
        for problem in found:
            self.findings.add(problem, example)
