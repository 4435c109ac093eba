from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeAlias

from sagas._text import storable
from sagas.engine.move import Move, Remark
from sagas.engine.progress import Progress
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.store.columns import columns_for

#: The fields of a `HistoryEntry`. A dict, since a model instance costs more than the rest of a checkpoint.
Entry: TypeAlias = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Handled:
    """An event that a change takes out of the pending ones."""

    id: int
    state: SagaEvent.State
    reason: str = ""


@dataclass(slots=True)
class Change:
    """Everything that one commit writes about one saga."""

    move: Move
    columns: dict[str, Any]
    entries: list[Entry] = field(default_factory=list)
    event: Handled | None = None

    @classmethod
    def of(cls, row: SagaInstance, before: Progress, move: Move, entries: Iterable[Entry] = ()) -> "Change":
        columns = columns_for(row, before, move.progress, move.now)
        return cls(move, {**columns, "version": row.version + 1}, [*entries, *_notes(move)])

    def release(self, due_at: datetime | None) -> None:
        self.columns.update(token=None, due_at=due_at)

    def apply_to(self, row: SagaInstance) -> None:
        for name, value in self.columns.items():
            setattr(row, name, value)


def _notes(move: Move) -> Iterable[Entry]:
    for note in move.notes:
        yield {
            "kind": HistoryEntry.Kind.NOTE.value,
            "outcome": note.remark.value,
            "step": note.step,
            "started_at": move.now,
            "detail" if note.remark is Remark.PHASE else "error": storable(note.text),
        }
