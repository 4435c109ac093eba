"""`Saga.run(durable=False)`: the same executor, with a writer that keeps everything in memory."""

import math
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar
from uuid import UUID

from sagas import _clock, _internals
from sagas._durations import LATEST
from sagas.definition.blueprint import Blueprint, child_of, with_descendants
from sagas.definition.names import Key
from sagas.definition.states import SagaState
from sagas.engine.planner import owes_hook
from sagas.engine.progress import Progress
from sagas.errors import DefinitionError
from sagas.limits.pauses import PausedTypes
from sagas.models import SagaInstance
from sagas.models.checkpoint import Checkpoint, Claim
from sagas.models.progress import progress_of
from sagas.runtime.enqueue.starting import checked_input, new_row
from sagas.runtime.executor.calls import cannot_wait
from sagas.runtime.executor.executor import run_claimed
from sagas.runtime.executor.leases import Lease
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.runtime.trees.commits import TreeTransaction
from sagas.runtime.trees.in_memory import InMemoryTreeStore
from sagas.store.trees import TreeStore

T = TypeVar("T")


class InMemoryWriter:
    """Only one attempt runs at a time, so no write is ever refused and no lease has to be renewed."""

    def __init__(self, root: SagaInstance) -> None:
        self.memory = InMemoryTreeStore(root)
        self.tree_store: TreeStore = self.memory

    def claim(self) -> list[Claim]:
        """Waits for the saga that is due first."""
        # A saga that needs an operator is due at its deadline. Its caller is told at once instead.
        rows = [
            row for row in self.memory.rows.values() if row.state != SagaState.FAILED or owes_hook(progress_of(row))
        ]
        due = [(row.due_at, row) for row in rows if row.due_at is not None]
        if not due:
            return []
        due_at, row = min(due, key=lambda each: each[0])
        time.sleep(max((due_at - _clock.now()).total_seconds(), 0))
        if row.state == SagaState.PENDING:
            row.state, row.started_at = SagaState.RUNNING.value, row.started_at or _clock.now()
        row.token, row.due_at = 1, LATEST
        return [Claim(row, due_at)]

    def write(self, row: SagaInstance, before: Progress, checkpoint: Checkpoint) -> bool:
        TreeTransaction(self.memory, before, checkpoint.update.now).commit(row, before, checkpoint)
        return True

    def call(self, function: Callable[[], T]) -> T:
        return function()

    read = call

    def add_lease(self, lease: Lease) -> None:
        pass

    discard_lease = add_lease


def run(blueprint: Blueprint, context: object, key: Key | None, about: object = None) -> SagaInstance:
    _refuse_waits(blueprint)
    _refuse_limits(blueprint)
    root = new_row(blueprint, checked_input(blueprint, context), key, about=about)
    writer = InMemoryWriter(root)
    # A reading of the pauses that never goes stale is never made, so no pause holds this saga.
    run_claimed(writer.claim, ExecutionPolicy(writer=writer, paused_types=PausedTypes(math.inf), is_durable=False))
    _link_rows(writer.memory)
    root.was_created = True
    return root


def _refuse_waits(blueprint: Blueprint) -> None:
    if blueprint.graph is not None:
        raise cannot_wait(blueprint.name, "in its phases")
    for index, name in enumerate(blueprint.plan):
        rules = blueprint.rules.steps[name]
        in_an_arm = any(0 < index - at <= node.then + node.otherwise for at, node in blueprint.shape.items())
        if rules.waits and not (rules.conditional or in_an_arm):
            raise cannot_wait(blueprint.name, f"at {name}")


def _refuse_limits(blueprint: Blueprint) -> None:
    below = filter(None, map(child_of, with_descendants(blueprint.steps.values())))
    for each in blueprint, *below:
        if each.has_locks or each.gates:
            what = "locks" if each.has_locks else f"a gate at {next(iter(each.gates))}"
            raise DefinitionError(f"{each.name} has {what}, which cannot be honoured with durable=False.")


def _link_rows(memory: InMemoryTreeStore) -> None:
    """Fills each row's relations, so that `history.all()` and `children.all()` ask no database."""
    related: dict[tuple[UUID | None, str], list[Any]] = defaultdict(list)
    for number, entry in enumerate(memory.history, 1):
        entry.id = number
        related[entry.saga_id, "history"].append(entry)
    for row in memory.rows.values():
        related[row.parent_id, "children"].append(row)
        row.parent = memory.rows.get(str(row.parent_id))
    for row in memory.rows.values():
        _internals.set_prefetched(row, {name: related[row.id, name] for name in ("history", "children")})
