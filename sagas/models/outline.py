"""Describes how far a saga has come, without errors or context, so that a customer may see it."""

from typing import Literal, NotRequired, TypeAlias, TypedDict

from sagas.definition import registry
from sagas.definition.labels import label_for
from sagas.definition.layout import is_always_undone
from sagas.definition.shape import PLAIN, Kind
from sagas.definition.states import ACTIVE, SagaState
from sagas.engine.progress import OWED, Mark, Progress

StepStatus: TypeAlias = Literal[
    "not_reached",
    "under_way",
    "waiting",
    "done",
    "skipped",
    "failed",
    "undoing",
    "undone",
    "undo_failed",
    "nothing_to_undo",
    "cleaning_up",
    "cleaned_up",
]

_STATUS_OF_MARK: dict[Mark, StepStatus] = {
    Mark.NOT_REACHED: "not_reached",
    Mark.SKIPPED: "skipped",
    Mark.DONE: "done",
    Mark.IN_DOUBT: "failed",
    Mark.FAILED: "failed",
    Mark.UNDONE: "undone",
    Mark.NOTHING_TO_UNDO: "nothing_to_undo",
    Mark.STUCK: "undo_failed",
}
_STATUS_IN_CLEAN_UP: dict[StepStatus, StepStatus] = {"undoing": "cleaning_up", "undone": "cleaned_up"}


class StepProgress(TypedDict):
    name: str
    label: str
    status: StepStatus


class SagaProgress(TypedDict):
    """What `instance.progress()` returns."""

    state: str
    done: int
    total: int
    steps: list[StepProgress]
    #: The labels of the steps that a state machine has committed, and that `steps` therefore no longer lists.
    committed: NotRequired[list[str]]
    #: The earliest date, in ISO 8601, for which a state machine's phase is waiting.
    next_date: NotRequired[str]


def outline(saga_type: str, p: Progress, *, held: bool) -> SagaProgress:
    """A group counts as one step, and an `If` as the steps of its arms, so `total` is known from the start."""
    blueprint = registry.blueprints.get(saga_type)
    known, bypassed = blueprint.steps if blueprint else {}, not_taken(p)
    indexes = [index for index in range(len(p.plan)) if p.shape.get(index, PLAIN).kind is not Kind.IF]
    steps = [
        StepProgress(
            name=p.plan[index],
            label=label_for(p.plan[index], known.get(p.plan[index])),
            status="skipped" if index in bypassed else _status(p, index),
        )
        for index in indexes
    ]
    for step in steps:
        if held and step["status"] == "under_way":
            step["status"] = "waiting"
        elif p.cleaning_up and step["name"] in known and is_always_undone(known[step["name"]]):
            step["status"] = _STATUS_IN_CLEAN_UP.get(step["status"], step["status"])
        elif p.cleaning_up and step["status"] == "undoing" and p.node.is_group:
            step["status"] = "cleaning_up"
    if p.backward:
        done = sum(step["status"] == "done" for step in steps)
    elif p.state == SagaState.COMPLETED or p.optional.reopened or p.cleaning_up:
        done = len(steps)
    else:
        done = sum(index < p.index for index in indexes)
    found = SagaProgress(state=p.state.value, done=done, total=len(steps), steps=steps)
    if p.has_committed:
        found["committed"] = [label_for(name, known.get(name)) for name in p.machine.committed_steps]
    if p.wait.dates:
        found["next_date"] = min(p.wait.dates.values()).isoformat()
    return found


def not_taken(p: Progress) -> set[int]:
    """Returns the indexes of the steps in the arms that an `If` has decided against."""
    found: set[int] = set()
    for index, node in p.shape.items():
        if node.kind is Kind.IF and (mark := p.mark(index)) not in (Mark.NOT_REACHED, Mark.FAILED):
            middle = index + 1 + node.then
            found.update(range(index + 1, middle) if mark == Mark.SKIPPED else range(middle, middle + node.otherwise))
    return found


def _status(p: Progress, index: int) -> StepStatus:
    mark = p.mark(index)
    if index == p.index and p.state in ACTIVE and p.state != SagaState.PENDING:
        if p.undoing and mark in OWED:
            return "undoing"
        if not p.undoing and mark in (Mark.NOT_REACHED, Mark.IN_DOUBT):
            # A parent is in the state `waiting` while its children work, but its group is under way.
            return "waiting" if p.state == SagaState.WAITING and not p.node.is_group else "under_way"
    return _STATUS_OF_MARK[mark]
