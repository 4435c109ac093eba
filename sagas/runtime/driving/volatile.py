"""`run(durable=False)`: the same decisions and attempts, with nothing stored."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextvars import Context, copy_context
from datetime import timedelta
from functools import partial
from typing import Any
from uuid import UUID

from sagas import _clock
from sagas.definition import registry
from sagas.definition.blueprint import Blueprint, child_of, with_descendants
from sagas.definition.names import Key
from sagas.definition.states import SagaState
from sagas.engine.actions import Do, Stalled
from sagas.engine.move import Move
from sagas.engine.outcomes import settle
from sagas.errors import DefinitionError
from sagas.models import SagaInstance
from sagas.models.progress import progress_of
from sagas.runtime.calling.attempt import Attempt
from sagas.runtime.calling.carrying import NotRestored, carrying
from sagas.runtime.calling.grouping import ATTEMPTS, Join
from sagas.runtime.calling.isolation import isolated
from sagas.runtime.calling.report import Report
from sagas.runtime.calling.subject import Checkpointed, Subject
from sagas.runtime.driving.memory import Memory
from sagas.runtime.driving.shift import this_process
from sagas.runtime.driving.trees import Ripple
from sagas.runtime.intake.children import new_children
from sagas.runtime.intake.starting import checked_input, new_row
from sagas.store.change import Change


def _cannot_wait(blueprint: Blueprint, where: str) -> DefinitionError:
    return DefinitionError(f"{blueprint.name} waits {where}, which it cannot do with durable=False.")


def _refuse_waits(blueprint: Blueprint) -> None:
    if blueprint.graph is not None:
        raise _cannot_wait(blueprint, "in its phases")
    for index, name in enumerate(blueprint.plan):
        rules = blueprint.rules.steps[name]
        in_an_arm = any(0 < index - at <= node.then + node.otherwise for at, node in blueprint.shape.items())
        if rules.waits and not (rules.conditional or in_an_arm):
            raise _cannot_wait(blueprint, f"at {name}")


def _refuse_barriers(blueprint: Blueprint) -> None:
    below = filter(None, map(child_of, with_descendants(blueprint.steps.values())))
    for each in blueprint, *below:
        if each.has_locks or each.gates:
            what = "locks" if each.has_locks else f"a gate at {next(iter(each.gates))}"
            raise DefinitionError(f"{each.name} has {what}, which cannot be honoured with durable=False.")


def run(blueprint: Blueprint, context: object, key: Key | None, about: object = None) -> SagaInstance:
    _refuse_waits(blueprint)
    _refuse_barriers(blueprint)
    root = new_row(blueprint, checked_input(blueprint, context), key, about=about)
    memory, variables = Memory(root), copy_context()
    while due := [row for row in memory.rows.values() if row.due_at is not None]:
        row = min(due, key=lambda row: row.due_at or row.created_at)
        time.sleep(max(((row.due_at or row.created_at) - _clock.now()).total_seconds(), 0))
        _drive(row, memory, variables)

    # As a prefetch would leave them, so that `history.all()` and `children.all()` ask no database.
    related: dict[tuple[UUID | None, str], list[Any]] = defaultdict(list)
    for number, entry in enumerate(memory.history, 1):
        entry.id = number
        related[entry.saga_id, "history"].append(entry)
    for row in memory.rows.values():
        related[row.parent_id, "children"].append(row)
        row.parent = memory.rows.get(str(row.parent_id))
    for row in memory.rows.values():
        cache = {name: getattr(row, name).all() for name in ("history", "children")}
        for name, rows in cache.items():
            rows._result_cache, rows._prefetch_done = related[row.id, name], True
        row._prefetched_objects_cache = cache  # type: ignore[attr-defined]
    return root


def _drive(row: SagaInstance, memory: Memory, variables: Context) -> None:
    """Until it rests."""
    blueprint = registry.lookup(row.saga_type)
    stored, report = Checkpointed(blueprint.context_type), None
    if row.state == SagaState.PENDING:
        row.state, row.started_at = SagaState.RUNNING.value, row.started_at or _clock.now()
    while True:
        move = Move(before := progress_of(row), _clock.now())
        ripple = Ripple(memory, before, move.now)
        if report is not None:
            settle(move, blueprint.rules, report.outcome, stall_timeout=timedelta())  # No other worker can try.
            if report.offspring:
                memory.add(new_children(row, before, blueprint, report.offspring), move.now)
        action = ripple.proceed(row, move, blueprint.rules)
        change = Change.of(row, before, move, [report.entry] if report and report.entry and report.recorded else [])
        change.columns.update(stored.columns(report.context if report else None), due_at=action.until)
        ripple.commit(row, before, change)
        if action.do is Do.REST:
            return
        attempt = ATTEMPTS.get(action.do, Attempt)(Subject(row, move.progress, blueprint, stored, this_process()))
        if isinstance(attempt, Join):
            ended = SagaState.COMPENSATED if move.progress.undoing else SagaState.COMPLETED
            attempt.children = partial(memory.in_state, row, move.progress, ended)
        if action.do is Do.LISTEN:
            report = attempt.raised(_cannot_wait(blueprint, f"at {move.progress.step or move.progress.phase}"))
        else:
            report = isolated(variables, _carried, row, attempt.ask if action.do is Do.ASK else attempt.run)


def _carried(row: SagaInstance, act: Callable[[], Report]) -> Report:
    try:
        with carrying(row):
            return act()
    except NotRestored as error:
        return Report(Stalled(str(error), without_code=True))
