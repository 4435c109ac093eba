"""The one write that a worker makes without the lease. It can only add to what is owed."""

import logging

from sagas import _clock
from sagas.definition.rules import SagaRules
from sagas.definition.states import Direction
from sagas.engine.actions import Succeeded, may_have_had_effect
from sagas.engine.move import Move
from sagas.engine.outcomes import finish_late
from sagas.engine.progress import Exposure, Progress
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.progress import progress_of
from sagas.runtime.calling.report import Report
from sagas.runtime.driving.trees import Ripple
from sagas.runtime.logs import log
from sagas.store import database
from sagas.store import sagas as store
from sagas.store.change import Change, Write
from sagas.store.forest import Busy, Forest


def record(saga: SagaInstance, rules: SagaRules, then: Progress, report: Report) -> list[Write] | None:
    """Returns what it wrote, or None if the row is locked just now."""
    assert report.entry is not None
    is_exposed = then.direction is Direction.EXECUTE and then.action.exposure != Exposure.NONE
    took_effect = is_exposed and may_have_had_effect(report.outcome)
    entry = {**report.entry, "outcome": HistoryEntry.Outcome.LATE.value, "changes_json": ""}
    entry["detail"] = report.entry["outcome"]
    try:
        with database.brief(savepoint=True):
            ripple = Ripple(Forest(wait=False), then, now := _clock.now())
            (row,) = ripple.forest.lock([saga.id])
            move = Move(progress := progress_of(row), now)
            succeeded = isinstance(report.outcome, Succeeded)
            reopened = took_effect and finish_late(move, then.index, rules.steps[then.step], succeeded=succeeded)
            change = Change.of(row, progress, move, [entry])
            if reopened and row.token is None:
                change.columns["due_at"] = now
            ripple.commit(row, progress, change)
    except Busy:
        # A purge deletes a large tree's root first, so a child can outlive its root.
        if all(store.read(pk) is not None for pk in {saga.id, saga.root_id or saga.id}):
            return None
        log(logging.ERROR, saga, then, "%s finished after the saga was purged", then.action_name)
        return []
    log(logging.WARNING, saga, then, "%s finished after its lease was lost", then.action_name)
    change.apply_to(row)
    return [(row, change)]
