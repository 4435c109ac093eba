"""Works out the status that is shown for each step of a saga."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cache, partial

from django.db.models import Q
from django.utils.translation import gettext_lazy as _

from sagas.definition import registry
from sagas.definition.shape import PLAIN, Kind, Node
from sagas.definition.states import ACTIVE, Direction, Reason, SagaState
from sagas.engine.progress import Mark, Progress
from sagas.models import SagaInstance
from sagas.models.outline import not_taken
from sagas.reporting.holds import is_held


class Status(StrEnum):
    DONE = "done"
    UNDONE = "undone"
    OWED = "owed"
    UNDO_FAILED = "undo_failed"
    NOTHING_TO_UNDO = "nothing_to_undo"
    IN_DOUBT = "in_doubt"
    FAILED = "failed"
    #: The step raised an exception that does not put it in doubt, so its undo was not run.
    NOT_UNDONE = "not_undone"
    PENDING = "pending"
    UNDO_PENDING = "undo_pending"
    DECIDED = "decided"
    NOT_TAKEN = "not_taken"
    SKIPPED = "skipped"
    UNDER_WAY = "under_way"
    WAITING = "waiting"
    CLEANING_UP = "cleaning_up"
    CLEANED_UP = "cleaned_up"
    HELD = "held"
    #: The saga turned back at this wait, because it was cancelled or ran out of time.
    CANCELLED = "cancelled"
    EXPIRED = "expired"
    NOT_REACHED = "not_reached"


_LABELS = {
    Status.DONE: _("Done"),
    Status.UNDONE: _("Undone"),
    Status.OWED: _("Undo still owed"),
    Status.UNDO_FAILED: _("Undo failed"),
    Status.NOTHING_TO_UNDO: _("Nothing to undo"),
    Status.IN_DOUBT: _("In doubt"),
    Status.FAILED: _("Failed"),
    Status.NOT_UNDONE: _("Raised, not undone"),
    Status.PENDING: _("Pending"),
    Status.UNDO_PENDING: _("Undo pending"),
    Status.DECIDED: _("Decided"),
    Status.NOT_TAKEN: _("Not taken"),
    Status.SKIPPED: _("Skipped"),
    Status.UNDER_WAY: _("Under way"),
    Status.WAITING: _("Waiting"),
    Status.CLEANING_UP: _("Cleaning up"),
    Status.CLEANED_UP: _("Cleaned up"),
    Status.HELD: _("Held"),
    Status.CANCELLED: _("Cancelled here"),
    Status.EXPIRED: _("Expired here"),
    Status.NOT_REACHED: _("Not reached"),
}


@dataclass(frozen=True)
class StepView:
    name: str
    status: Status
    current: bool
    irreversible: bool
    index: int
    node: Node
    always_undo: bool = False
    #: A recheck has found that the provider disagrees with the status, or gives no answer.
    has_mismatch: bool = False

    @property
    def label(self) -> str:
        return str(_LABELS[self.status])


def steps_of(row: SagaInstance, p: Progress) -> list[StepView]:
    views = views_of(row.saga_type, p, cache(partial(_raised, row)))
    if is_held(row):
        going = Status.UNDER_WAY, Status.WAITING
        return [replace(view, status=Status.HELD) if view.status in going else view for view in views]
    if (wait := _abandoned_wait(row, p, views)) is not None:
        status = Status.CANCELLED if p.reason == Reason.CANCELLED else Status.EXPIRED
        return [replace(view, status=status) if view is wait else view for view in views]
    return views


def _abandoned_wait(row: SagaInstance, p: Progress, views: list[StepView]) -> StepView | None:
    """Returns the wait at which the saga was cancelled or expired. A wait has no mark, so the history has to tell."""
    blueprint = registry.blueprints.get(row.saga_type)
    if blueprint is None or row.started_at is None or p.reason not in (Reason.CANCELLED, Reason.EXPIRED):
        return None
    view = next((view for view in views if view.status == Status.NOT_REACHED), None)
    if view is None or not ((rules := blueprint.rules.steps.get(view.name)) and rules.waits):
        return None
    if not p.marks:
        return view
    passed = Q(step=p.plan[len(p.marks) - 1], outcome__in=["succeeded", "skipped", "joined", "chose"])
    stopped = Q(step=view.name, outcome__in=["cancel", "expired"])
    return view if row.history.filter((passed & ~Q(direction=Direction.COMPENSATE)) | stopped).exists() else None


def views_of(saga_type: str, p: Progress, raised: Callable[[str], bool]) -> list[StepView]:
    """Describes each step of the plan. If the saga's class is gone, every finished step is assumed to have an undo."""
    blueprint, bypassed = registry.blueprints.get(saga_type), not_taken(p)
    views, disputed = [], {each.index for each in p.recheck.findings if not each.is_dismissed}
    for index, name in enumerate(p.plan):
        rules, node, mark = (
            blueprint.rules.steps.get(name) if blueprint else None,
            p.shape.get(index, PLAIN),
            p.mark(index),
        )
        current = bool(p.step) and index == p.index and p.state != SagaState.RESOLVED
        status = _status(p, mark, current=current, undoable=rules is None or rules.undoable)
        has_undo = node.kind is Kind.STEP and (rules is None or (rules.undoable and not rules.atomic))
        always_undo = rules is not None and rules.always_undo
        if index in bypassed:
            status = Status.NOT_TAKEN
        elif node.kind is Kind.IF and mark not in (Mark.NOT_REACHED, Mark.FAILED):
            status = Status.DECIDED
        elif p.cleaning_up and current and p.state in ACTIVE and p.undoing:
            status = Status.CLEANING_UP
        elif p.cleaning_up and always_undo and mark == Mark.UNDONE:
            status = Status.CLEANED_UP
        elif node.is_group and mark == Mark.IN_DOUBT:
            status = Status.OWED if p.backward else Status.UNDER_WAY if p.state in ACTIVE else Status.FAILED
        elif status == Status.FAILED and (p.backward or node.optional) and has_undo and raised(name):
            status = Status.NOT_UNDONE
        irreversible = rules.irreversible if rules else p.irreversible_index == index
        views.append(StepView(name, status, current, irreversible, index, node, always_undo, index in disputed))
    return views


def _raised(row: SagaInstance, step: str) -> bool:
    """Says whether the step has raised since its last success. A state machine can run a step more than once."""
    attempts = row.history.filter(step=step, direction=Direction.EXECUTE).exclude(detail="applies")
    telling = attempts.filter(Q(outcome="succeeded") | (Q(outcome="failed") & ~Q(traceback="")))
    return telling.values_list("outcome", flat=True).last() == "failed"


def _status(p: Progress, mark: Mark, *, current: bool, undoable: bool) -> Status:
    if current and p.action.polls and p.state in ACTIVE:
        return Status.UNDO_PENDING if p.undoing else Status.PENDING
    if mark == Mark.DONE and p.backward:
        return Status.OWED if undoable else Status.NOTHING_TO_UNDO
    if mark == Mark.STUCK:
        return Status.UNDO_FAILED
    if mark == Mark.NOT_REACHED and current and p.state in ACTIVE - {SagaState.PENDING}:
        return Status.WAITING if p.state == SagaState.WAITING else Status.UNDER_WAY
    return Status[mark.name]
