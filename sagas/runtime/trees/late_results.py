"""Records the result of an attempt that finished after its worker had lost the lease.

This is the only write that a worker makes to a saga that it has lost. The write can only add to the undos that are
owed.
"""

import logging

from sagas import _clock
from sagas.db import database
from sagas.definition.rules import SagaRules
from sagas.engine.late_results import apply_late_outcome
from sagas.engine.progress import Progress
from sagas.engine.update import ProgressUpdate
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.checkpoint import Checkpoint, Write
from sagas.models.erased import is_erased
from sagas.models.progress import progress_of
from sagas.runtime.attempts.records import AttemptResult
from sagas.runtime.logs import log
from sagas.runtime.trees.commits import TreeTransaction
from sagas.store import sagas as store
from sagas.store.trees import RowUnavailable, TreeStore


def record(saga: SagaInstance, rules: SagaRules, then: Progress, result: AttemptResult) -> list[Write] | None:
    """Records a late result. Returns the writes that were made, or None if a row is locked.

    `then` is the saga's progress at the time when the attempt began.
    """
    assert result.entry is not None
    entry = {**result.entry, "outcome": HistoryEntry.Outcome.LATE.value, "changes_json": ""}
    entry["detail"] = result.entry["outcome"]
    try:
        with database.short_transaction(savepoint=True):
            tree = TreeTransaction(TreeStore(wait=False), then, now := _clock.now())
            (row,) = tree.rows.lock([saga.id])
            if is_erased(row):
                entry.update(error="", traceback="", note="")
            update = ProgressUpdate(progress := progress_of(row), now)
            reopened = apply_late_outcome(update, rules, then, result.outcome)
            checkpoint = Checkpoint.of(row, progress, update, [entry])
            if reopened and row.token is None:
                checkpoint.columns["due_at"] = now
            tree.commit(row, progress, checkpoint)
    except RowUnavailable:
        # A purge deletes a large tree's root first, so a child can outlive its root.
        if all(store.read(pk) is not None for pk in {saga.id, saga.root_id or saga.id}):
            return None
        log(logging.ERROR, saga, then, "%s finished after the saga was purged", then.action_name)
        return []
    log(logging.WARNING, saga, then, "%s finished after its lease was lost", then.action_name)
    checkpoint.apply_to(row)
    return [(row, checkpoint)]
