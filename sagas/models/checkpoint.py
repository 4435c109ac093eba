from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, NamedTuple, TypeAlias

from sagas._text import storable
from sagas.definition import registry
from sagas.definition.states import ACTIVE, ENDED
from sagas.engine.progress import Progress
from sagas.engine.update import ProgressUpdate, Remark
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.admission import NO_BARRIER, Notices, Requirement
from sagas.models.limits import AdmissionState
from sagas.models.progress import columns_for

#: The fields of a `HistoryEntry`. A dict, since a model instance costs more than the rest of a checkpoint.
Entry: TypeAlias = dict[str, Any]


@dataclass(frozen=True, slots=True)
class HandledEvent:
    """An event that a change takes out of the pending ones."""

    id: int
    state: SagaEvent.State
    reason: str = ""


@dataclass(slots=True, repr=False)
class Checkpoint:
    """Everything that one commit writes about one saga. It has no repr, as it holds the context's secrets."""

    update: ProgressUpdate
    columns: dict[str, Any]
    entries: list[Entry] = field(default_factory=list)
    event: HandledEvent | None = None
    #: The saga ends, so the events that it never claimed are to be looked at again. A write says if there are any.
    frees_events: bool = False
    #: The children that it makes.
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
            columns["retried_with"] = None  # Something else has moved it on.
        if row.barrier is not None and row.place == AdmissionState.WAITING and _has_moved(before, update.progress):
            columns.update(NO_BARRIER, queued_at=None)
            if row.token is None:
                columns["due_at"] = update.now  # Nobody would call it any more.
        checkpoint = cls(update, columns, [*entries, *_notes(update)] if update.notes else [*entries])
        if len(update.states) > 1 and update.progress.state in ENDED and row.holds_key:
            blueprint = registry.blueprints.get(row.saga_type)
            checkpoint.frees_events = blueprint is None or bool(blueprint.event_types)
        return checkpoint

    def release(self, due_at: datetime | None) -> None:
        self.columns.update(token=None, due_at=due_at)

    def apply_to(self, row: SagaInstance) -> None:
        vars(row).update(self.columns)
        if "assignee_id" in self.columns:
            row._state.fields_cache.pop("assignee", None)


@dataclass(slots=True, repr=False)
class AdmissionRequest:
    """The saga leaves the barrier that its row names, unless it `stays`."""

    queued_at: datetime
    stays: bool = False
    #: How the gate fared in its attempt: an outage's error, or '' for an answer.
    verdict: str | None = None
    frees: tuple[str, ...] = ()
    requirement: Requirement | None = None
    #: Makes the change that is written instead if the need is not met.
    if_held: Callable[[], Checkpoint] | None = None

    # The answer.
    held: Checkpoint | None = None
    #: It was not written, as a saga that fell due before it has yet to ask. It may be offered again as it is.
    is_early: bool = False
    notices: Notices | None = None

    def hold(self, barrier: str, lane: str = "", until: datetime | None = None) -> None:
        assert self.if_held is not None
        self.held = held = self.if_held()
        due_at = min(filter(None, [held.columns["due_at"], until]), default=None)
        held.columns.update(barrier=barrier, lane=lane, place=AdmissionState.WAITING.value, queued_at=self.queued_at)
        held.release(due_at)


#: A row as it was read, and what is to be written if nobody else has written it since.
Write: TypeAlias = tuple[SagaInstance, Checkpoint]


class Claim(NamedTuple):
    row: SagaInstance
    fell_due: datetime
    #: The token of the lease that it took over.
    lost_token: int | None = None


class Stream(NamedTuple):
    """Sagas of a queue that are claimed in the order in which they fell due."""

    types: tuple[str, ...]
    state: str


def _has_moved(before: Progress, after: Progress) -> bool:
    return after.position != before.position or (after.state != before.state and after.state not in ACTIVE)


def _notes(update: ProgressUpdate) -> Iterable[Entry]:
    for note in update.notes:
        yield {
            "kind": HistoryEntry.Kind.NOTE.value,
            "outcome": note.remark.value,
            "step": note.step,
            "started_at": update.now,
            "detail" if note.remark is Remark.PHASE else "error": storable(note.text),
        }
