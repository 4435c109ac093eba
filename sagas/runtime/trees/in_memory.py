"""Keeps the rows of a tree in memory, for `run(durable=False)`."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime
from uuid import UUID

from sagas.definition.states import ACTIVE, ENDED, SagaState
from sagas.engine.progress import Progress
from sagas.engine.trees import ChildCounts
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.checkpoint import Write
from sagas.models.progress import progress_of
from sagas.store.trees import TreeStore, describe_failure


class InMemoryTreeStore(TreeStore):
    """Only one attempt runs at a time, so no row is ever held or locked."""

    def __init__(self, root: SagaInstance) -> None:
        self.rows = {str(root.id): root}
        self.history: list[HistoryEntry] = []
        self._groups: dict[tuple[UUID | None, int | None], list[SagaInstance]] = {}

    def transaction(self) -> AbstractContextManager[None]:
        return nullcontext()

    def lock(self, ids: Sequence[UUID | str]) -> list[SagaInstance]:
        return [self.rows[str(pk)] for pk in ids]

    def write(self, writes: Sequence[Write]) -> None:
        for row, checkpoint in writes:
            checkpoint.apply_to(row)
            self.history += [HistoryEntry(saga=row, **entry) for entry in checkpoint.entries]

    def add(self, children: Sequence[SagaInstance], now: datetime) -> None:
        self.rows.update((str(child.id), child) for child in children)
        self._groups[children[0].parent_id, children[0].parent_index] = list(children)

    def in_state(self, row: SagaInstance, p: Progress, *states: SagaState) -> list[SagaInstance]:
        return [child for child in self._groups.get((row.id, p.index), ()) if child.state in states]

    def count_children(self, row: SagaInstance, p: Progress) -> ChildCounts:
        failed = self.in_state(row, p, SagaState.FAILED)
        return ChildCounts(
            active=sum(
                p.undoing or (child.position or 0) < p.children.released for child in self.in_state(row, p, *ACTIVE)
            ),
            any_to_turn_back=bool(self.going_forward(row, p, 1)),
            completed=bool(self.in_state(row, p, SagaState.COMPLETED)),
            failure=describe_failure(failed[0]) if failed else "",
        )

    def children_to_join(self, row: SagaInstance, p: Progress) -> list[SagaInstance]:
        return self.in_state(row, p, SagaState.COMPENSATED if p.undoing else SagaState.COMPLETED)

    def next_to_start(self, row: SagaInstance, p: Progress, count: int) -> list[SagaInstance]:
        return self._groups[row.id, p.index][p.children.released - count : p.children.released]

    def going_forward(self, row: SagaInstance, p: Progress, count: int) -> list[SagaInstance]:
        return [child for child in self.in_state(row, p, *ACTIVE, SagaState.FAILED) if child.reason is None][:count]

    def last_completed(self, row: SagaInstance, p: Progress, count: int) -> list[SagaInstance]:
        return self.in_state(row, p, SagaState.COMPLETED)[::-1][:count]

    def branches(self, row: SagaInstance, p: Progress) -> list[SagaInstance]:
        return self._groups[row.id, p.index][::-1]

    def holding_hooks(self, root: SagaInstance) -> Iterable[list[SagaInstance]]:
        return [[row for row in self.rows.values() if progress_of(row).as_child.hook_deferred]]

    def unended(self, root: SagaInstance) -> Iterable[list[SagaInstance]]:
        return [[row for row in self.rows.values() if row is not root and row.state not in ENDED]]
