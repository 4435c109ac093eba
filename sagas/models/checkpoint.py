"""The values that workers and the store exchange: claims of sagas, and the checkpoints that are written to them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any, NamedTuple, TypeAlias

from sagas._text import storable
from sagas.definition import registry
from sagas.definition.blueprint import Blueprint
from sagas.definition.states import ACTIVE, ENDED
from sagas.engine.progress import Mark, Progress
from sagas.engine.update import ProgressUpdate, Remark
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.admission import NO_BARRIER, Notices, Requirement
from sagas.models.limits import AdmissionState
from sagas.models.progress import columns_for

#: The fields of a `HistoryEntry`. This is a dict, because a model instance costs more than the rest of a checkpoint.
Entry: TypeAlias = dict[str, Any]


@dataclass(frozen=True, slots=True)
class HandledEvent:
    """A pending event that a checkpoint marks as consumed, ignored or dead."""

    id: int
    state: SagaEvent.State
    reason: str = ""
    must_be_handled: bool = False


@dataclass(slots=True, repr=False)
class Checkpoint:
    """Everything that one commit writes about one saga. There is no repr, because the context may hold secrets."""

    update: ProgressUpdate
    columns: dict[str, Any]
    entries: list[Entry] = field(default_factory=list)
    event: HandledEvent | None = None
    #: The saga ends, so the events that it never consumed have to be matched again. The store resets this to False if
    #: it finds none.
    frees_events: bool = False
    #: The times of the rechecks to schedule. One that lies ahead asks only about this saga's undone steps.
    rechecks: Sequence[datetime] = ()
    #: The new children to insert in the same commit.
    children: Sequence[SagaInstance] = ()
    #: What the same commit wrote about other sagas of the tree.
    others: "Sequence[Write]" = ()
    admission: "AdmissionRequest | None" = None

    @classmethod
    def of(
        cls, row: SagaInstance, before: Progress, update: ProgressUpdate, entries: Iterable[Entry] = ()
    ) -> "Checkpoint":
        columns = columns_for(row, before, update.progress, update.now)
        columns["version"] = row.version + 1
        if row.retried_with is not None and "failure" in columns:
            columns["retried_with"] = None  # The failure that was to be retried has changed or gone.
        if row.barrier is not None and row.place == AdmissionState.WAITING and _has_moved(before, update.progress):
            columns.update(NO_BARRIER, queued_at=None)
            if row.token is None:
                columns["due_at"] = update.now  # The saga has left its line, so nothing else would make it due.
        checkpoint = cls(update, columns, [*entries, *_notes(update)] if update.notes else [*entries])
        if len(update.states) > 1 and update.progress.state in ENDED:
            blueprint = registry.blueprints.get(row.saga_type)
            checkpoint.frees_events = bool(row.holds_key and (blueprint is None or blueprint.event_types))
            if blueprint is not None and blueprint.recheck_after and _has_undo_to_ask_about(update.progress, blueprint):
                checkpoint.rechecks = [update.now + delay for delay in blueprint.recheck_after]
        elif before.optional.resume_index is not None and before.phase:
            checkpoint.rechecks = [update.now + delay for delay in _rechecks_of_undo(row, before, update.progress)]
        return checkpoint

    def release(self, due_at: datetime | None) -> None:
        self.columns.update(token=None, due_at=due_at)

    def apply_to(self, row: SagaInstance) -> None:
        vars(row).update(self.columns)
        if "assignee_id" in self.columns:
            row._state.fields_cache.pop("assignee", None)


@dataclass(slots=True, repr=False)
class AdmissionRequest:
    """What a checkpoint asks of gates, pauses and locks, and the answer that it gets.

    The saga leaves the barrier that its row names, unless `stays` is set.
    """

    queued_at: datetime
    stays: bool = False
    #: What the attempt showed about the gate's service: the error of an outage, or an empty string if the service
    #: answered.
    verdict: str | None = None
    frees: tuple[str, ...] = ()
    requirement: Requirement | None = None
    #: Builds the checkpoint that is written instead if the requirement is not met.
    if_held: Callable[[], Checkpoint] | None = None

    # The store fills in the fields below. `held` is the checkpoint that it wrote instead, if it held the saga back.
    held: Checkpoint | None = None
    #: Nothing was written, because a saga that fell due earlier has yet to ask for its locks. The same checkpoint can
    #: be offered again.
    is_early: bool = False
    notices: Notices | None = None

    def hold(self, barrier: str, lane: str = "", until: datetime | None = None) -> None:
        assert self.if_held is not None
        self.held = held = self.if_held()
        due_at = min(filter(None, [held.columns["due_at"], until]), default=None)
        held.columns.update(barrier=barrier, lane=lane, place=AdmissionState.WAITING.value, queued_at=self.queued_at)
        held.release(due_at)


#: A row as it was read, and the checkpoint to write if nobody else has written the row since.
Write: TypeAlias = tuple[SagaInstance, Checkpoint]


class Claim(NamedTuple):
    row: SagaInstance
    fell_due: datetime
    #: The token of the expired lease that this claim took over, if there was one.
    lost_token: int | None = None


class Stream(NamedTuple):
    """The sagas of a queue that have these types and this state. They are claimed in order of due time."""

    types: tuple[str, ...]
    state: str


def _has_moved(before: Progress, after: Progress) -> bool:
    return after.position != before.position or (after.state != before.state and after.state not in ACTIVE)


def _has_undo_to_ask_about(p: Progress, blueprint: Blueprint) -> bool:
    undone = {name for name, mark in zip(p.plan, p.marks, strict=False) if mark == Mark.UNDONE}
    return any(step.verifies_compensate for name, step in blueprint.rules.steps.items() if name in undone)


def _rechecks_of_undo(row: SagaInstance, before: Progress, after: Progress) -> tuple[timedelta, ...]:
    """A state machine may not end for years, so an undo on its way is asked about from the moment that it succeeds."""
    blueprint, index = registry.blueprints.get(row.saga_type), after.index_of(before.number)
    if blueprint is None or index is None or after.cleaning_up or after.mark(index) != Mark.UNDONE:
        return ()
    step = blueprint.rules.steps.get(before.step)
    return blueprint.recheck_after if step is not None and step.verifies_compensate else ()


def _notes(update: ProgressUpdate) -> Iterable[Entry]:
    for note in update.notes:
        yield {
            "kind": HistoryEntry.Kind.NOTE.value,
            "outcome": note.remark.value,
            "step": note.step,
            "started_at": update.now,
            "detail" if note.remark in (Remark.PHASE, Remark.ON_FAILURE) else "error": storable(note.text),
        }
