"""What each kind of commit asks of the engine.

Each function returns a `Decide`. The executor may call that several times for one commit, each time on the saga's
latest progress, so it must have no side effects.
"""

import logging

from sagas import _clock
from sagas._conf import config
from sagas.definition.states import SagaState
from sagas.engine import rechecks
from sagas.engine.actions import Action, Do, Stalled, Succeeded, may_have_had_effect
from sagas.engine.late_results import apply_late_attempt
from sagas.engine.outcomes import apply_outcome, recover, stall
from sagas.engine.planner import advance
from sagas.engine.progress import Exposure, RunMode
from sagas.engine.update import ProgressUpdate
from sagas.models import HistoryEntry, SagaInstance
from sagas.runtime.attempts.attempt import Attempt
from sagas.runtime.attempts.records import AttemptResult
from sagas.runtime.executor.builder import ClaimedSaga, Decide
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.runtime.logs import log
from sagas.runtime.trees.commits import TreeTransaction


def after_attempt(
    saga: ClaimedSaga, policy: ExecutionPolicy, result: AttemptResult, *, is_stuck: bool = False
) -> Decide:
    """Applies an attempt's outcome, unless an operator or a late result has moved the saga past that action."""
    began = saga.progress

    def decide(update: ProgressUpdate) -> Action:
        p = update.progress
        update.stop_running_alone()
        has_moved = (
            p.position != began.position
            or p.doubt.asking_since != began.doubt.asking_since
            or p.action.polls != began.action.polls
            or p.children.joining != began.children.joining
            or (p.state == SagaState.RESOLVED and began.state != SagaState.RESOLVED)
        )
        if has_moved:
            if began.doubt.has_question and not began.is_asking:
                update.note_late_end()
            action = advance(update, saga.rules)
        elif p.recheck.question is not None:
            action = rechecks.apply_answer(update, saga.rules, result.outcome)
        else:
            action = apply_outcome(update, saga.rules, result.outcome, stall_timeout=policy.stall_timeout)
        if is_stuck:
            update.set_run_mode(RunMode.STUCK)
        return action

    return decide


def after_claim(saga: ClaimedSaga) -> tuple[Decide, AttemptResult | None]:
    """Plans the first action. If the claim took over a lost worker's lease, that loss is the result to record."""
    row, p, blueprint = saga.row, saga.progress, saga.blueprint
    lost = f"The worker {row.lost_worker} was lost." if row.lost_worker and not p.action.is_stuck else ""
    missing = "" if blueprint else f"This worker's code has no saga type {row.saga_type!r}."

    def decide(update: ProgressUpdate) -> Action:
        if update.progress.action.is_stuck:
            update.note_late_end()
        update.set_run_mode(RunMode.NORMAL)
        if lost:
            keep_unwinding = blueprint is not None and blueprint.rules.continue_compensating
            most = config().MAX_RECOVERIES
            recover(update, lost, max_recoveries=most, keep_unwinding=keep_unwinding, alone=saga.was_lost_alone)
        if blueprint is None:
            return stall(update, Stalled(missing, without_code=True), config().STALL_TIMEOUT)
        return advance(update, blueprint.rules)

    if missing:
        log(logging.WARNING, row, p, "handed back. %s", missing)
    if not lost:
        return decide, None
    log(logging.WARNING, row, p, "recovering, as the worker %s was lost", row.lost_worker)
    entry = {
        "kind": HistoryEntry.Kind.ATTEMPT.value,
        "outcome": HistoryEntry.Outcome.LOST.value,
        "step": p.action_name,
        "direction": p.direction.value,
        "attempt": p.action_attempt,
        "started_at": _clock.now(),
        "worker": row.lost_worker,
        "error": lost,
    }
    return decide, AttemptResult(Stalled(lost), entry, provisional=True)


def before_running_alone(saga: ClaimedSaga, policy: ExecutionPolicy, *, may_begin: bool) -> Decide:
    """Stores that the next attempt runs alone, or hands the saga back if it may not begin."""

    def decide(update: ProgressUpdate) -> Action:
        action = advance(update, saga.rules)
        if action.do is Do.RELEASE:
            return action
        is_alone = may_begin and policy.runs_queue(saga.queue_for(update.progress))
        update.set_run_mode(RunMode.ALONE if is_alone else RunMode.NORMAL)
        return action if may_begin else Action(Do.RELEASE, update.now)

    return decide


def after_stuck_attempt(saga: ClaimedSaga, attempt: Attempt, result: AttemptResult) -> Decide:
    """Lets the saga go on after an attempt whose timeout has been stored already."""
    began = attempt.progress

    def decide(update: ProgressUpdate) -> Action:
        update.set_run_mode(RunMode.NORMAL)
        update.note_late_end()
        if began.action.exposure == Exposure.IRREVERSIBLE and may_have_had_effect(result.outcome):
            # An operator may have ruled meanwhile that the step never happened.
            succeeded = isinstance(result.outcome, Succeeded)
            apply_late_attempt(update, began, saga.rules.steps[began.step], succeeded=succeeded)
        return advance(update, saga.rules)

    return decide


def in_tree(saga: ClaimedSaga, tree: TreeTransaction) -> Decide:
    def decide(update: ProgressUpdate) -> Action:
        update.stop_running_alone()
        if update.progress.recheck.is_refuted:
            is_resolved = any(row.state == SagaState.RESOLVED for row in tree.ancestors)
            is_superseded = is_resolved or any(map(_is_superseded, [*tree.ancestors, saga.row]))
            rechecks.reopen(update, saga.rules, is_superseded=is_superseded)
        return tree.proceed(saga.row, update, saga.rules)

    return decide


def _is_superseded(row: SagaInstance) -> bool:
    """Says whether a restart has taken the saga's key, or a retry has replaced it among its siblings."""
    return (row.owner_id is None and not row.holds_key) or (row.parent_id is not None and row.position is None)
