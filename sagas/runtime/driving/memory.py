"""The rows of a tree that is not stored, for `run(durable=False)`."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from uuid import UUID

from sagas.definition.states import ACTIVE, ENDED, SagaState
from sagas.engine.family import Census
from sagas.engine.progress import Progress
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.progress import progress_of
from sagas.store.change import Write
from sagas.store.forest import Forest, describe_failure


class Memory(Forest):
    """One attempt runs at a time, so no row is ever held or locked."""

    def __init__(self, root: SagaInstance) -> None:
        self.rows = {str(root.id): root}
        self.history: list[HistoryEntry] = []
        self._groups: dict[tuple[UUID | None, int | None], list[SagaInstance]] = {}

    def lock(self, ids: Sequence[UUID | str]) -> list[SagaInstance]:
        return [self.rows[str(pk)] for pk in ids]

    def write(self, writes: Sequence[Write]) -> None:
        for row, change in writes:
            change.apply_to(row)
            self.history += [HistoryEntry(saga=row, **entry) for entry in change.entries]

    def add(self, children: Sequence[SagaInstance], now: datetime) -> None:
        self.rows.update((str(child.id), child) for child in children)
        self._groups[children[0].parent_id, children[0].parent_index] = list(children)

    def in_state(self, row: SagaInstance, p: Progress, *states: SagaState) -> list[SagaInstance]:
        return [child for child in self._groups.get((row.id, p.index), ()) if child.state in states]

    def census(self, row: SagaInstance, p: Progress) -> Census:
        failed = self.in_state(row, p, SagaState.FAILED)
        return Census(
            active=sum(
                p.undoing or (child.position or 0) < p.children.released for child in self.in_state(row, p, *ACTIVE)
            ),
            untold=bool(self.going_forward(row, p, 1)),
            completed=bool(self.in_state(row, p, SagaState.COMPLETED)),
            failure=describe_failure(failed[0]) if failed else "",
        )

    def next_to_release(self, row: SagaInstance, p: Progress, count: int) -> list[SagaInstance]:
        return self._groups[row.id, p.index][p.children.released - count : p.children.released]

    def going_forward(self, row: SagaInstance, p: Progress, count: int) -> list[SagaInstance]:
        return [child for child in self.in_state(row, p, *ACTIVE, SagaState.FAILED) if child.reason is None][:count]

    def last_completed(self, row: SagaInstance, p: Progress, count: int) -> list[SagaInstance]:
        return self.in_state(row, p, SagaState.COMPLETED)[::-1][:count]

    def holding_hooks(self, root: SagaInstance) -> Iterable[list[SagaInstance]]:
        return [[row for row in self.rows.values() if progress_of(row).as_child.hook_deferred]]

    def unended(self, root: SagaInstance) -> Iterable[list[SagaInstance]]:
        return [[row for row in self.rows.values() if row is not root and row.state not in ENDED]]
