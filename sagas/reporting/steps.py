"""What has become of each step of a saga."""

from dataclasses import dataclass
from enum import StrEnum

from django.utils.translation import gettext_lazy as _

from sagas.definition import registry
from sagas.definition.states import ACTIVE, SagaState
from sagas.engine.progress import Mark, Progress
from sagas.models import SagaInstance


class Status(StrEnum):
    DONE = "done"
    UNDONE = "undone"
    OWED = "owed"
    UNDO_FAILED = "undo_failed"
    NOTHING_TO_UNDO = "nothing_to_undo"
    IN_DOUBT = "in_doubt"
    FAILED = "failed"
    SKIPPED = "skipped"
    UNDER_WAY = "under_way"
    WAITING = "waiting"
    NOT_REACHED = "not_reached"


_LABELS = {
    Status.DONE: _("Done"),
    Status.UNDONE: _("Undone"),
    Status.OWED: _("Undo still owed"),
    Status.UNDO_FAILED: _("Undo failed"),
    Status.NOTHING_TO_UNDO: _("Nothing to undo"),
    Status.IN_DOUBT: _("In doubt"),
    Status.FAILED: _("Failed"),
    Status.SKIPPED: _("Skipped"),
    Status.UNDER_WAY: _("Under way"),
    Status.WAITING: _("Waiting"),
    Status.NOT_REACHED: _("Not reached"),
}


@dataclass(frozen=True)
class StepView:
    name: str
    status: Status
    current: bool
    irreversible: bool

    @property
    def label(self) -> str:
        return str(_LABELS[self.status])


def steps_of(row: SagaInstance, p: Progress) -> list[StepView]:
    """It needs only the row. Without the code, every finished step is taken to have an undo."""
    blueprint = registry.blueprints.get(row.saga_type)
    views = []
    for index, name in enumerate(p.plan):
        rules = blueprint.rules.steps.get(name) if blueprint else None
        current = bool(p.step) and index == p.index and p.state != SagaState.RESOLVED
        status = _status(p, p.mark(index), current=current, undoable=rules is None or rules.undoable)
        views.append(StepView(name, status, current, rules.irreversible if rules else p.sealed == index))
    return views


def _status(p: Progress, mark: Mark, *, current: bool, undoable: bool) -> Status:
    if mark == Mark.DONE and p.backward:
        return Status.OWED if undoable else Status.NOTHING_TO_UNDO
    if mark == Mark.STUCK:
        return Status.UNDO_FAILED
    if mark == Mark.NOT_REACHED and current and p.state in ACTIVE - {SagaState.PENDING}:
        return Status.WAITING if p.state == SagaState.WAITING else Status.UNDER_WAY
    return Status[mark.name]
