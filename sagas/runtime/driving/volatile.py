"""`run(durable=False)`: the same decisions and attempts, with nothing stored."""

import time
from contextvars import copy_context

from sagas import _clock
from sagas._conf import config
from sagas.definition.blueprint import Blueprint
from sagas.definition.names import Key
from sagas.definition.states import SagaState
from sagas.engine.actions import Do
from sagas.engine.move import Move
from sagas.engine.outcomes import settle
from sagas.engine.planner import advance
from sagas.errors import DefinitionError
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.progress import progress_of
from sagas.runtime.calling.attempt import Attempt
from sagas.runtime.calling.isolation import isolated
from sagas.runtime.calling.report import Report
from sagas.runtime.calling.subject import Checkpointed, Subject
from sagas.runtime.driving.shift import this_process
from sagas.runtime.intake.starting import checked_input, new_row
from sagas.store.change import Change


def _cannot_wait(blueprint: Blueprint, where: str) -> DefinitionError:
    return DefinitionError(f"{blueprint.name} waits {where}, which it cannot do with durable=False.")


def run(blueprint: Blueprint, context: object, key: Key | None) -> SagaInstance:
    rules = blueprint.rules
    if blueprint.graph is not None:
        raise _cannot_wait(blueprint, "in its phases")
    for name in blueprint.plan:
        if rules.steps[name].waits and not rules.steps[name].conditional:
            raise _cannot_wait(blueprint, f"at {name}")

    row = new_row(blueprint, checked_input(blueprint, context), key)
    row.state, row.started_at, row.due_at = SagaState.RUNNING.value, row.created_at, None
    p, stored, runner, variables = (
        progress_of(row),
        Checkpointed(blueprint.context_type),
        this_process(),
        copy_context(),
    )
    history: list[HistoryEntry] = []
    report: Report | None = None
    while True:
        move = Move(p, _clock.now())
        if report is None:
            action = advance(move, rules)
        else:
            action = settle(move, rules, report.outcome, stall_timeout=config().STALL_TIMEOUT)
        change = Change.of(row, p, move, [report.entry] if report and report.entry and report.recorded else [])
        change.columns.update(stored.columns(report.context if report else None))
        change.apply_to(row)
        p = move.progress
        history.extend(HistoryEntry(saga=row, **entry) for entry in change.entries)

        attempt = Attempt(Subject(row, p, blueprint, stored, runner))
        if action.do is Do.REST:
            if action.until is None:
                break
            time.sleep(max((action.until - _clock.now()).total_seconds(), 0))
            report = None
        elif action.do is Do.LISTEN:
            report = attempt.raised(_cannot_wait(blueprint, f"at {p.step}"))
        else:
            report = isolated(variables, attempt.ask if action.do is Do.ASK else attempt.run)

    # As a prefetch would leave it, so that `history.all()` asks no database.
    entries = row.history.all()
    entries._result_cache, entries._prefetch_done = history, True  # type: ignore[attr-defined]
    row._prefetched_objects_cache = {"history": entries}  # type: ignore[attr-defined]
    return row
