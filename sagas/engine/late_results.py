"""How an attempt that ends after its worker has lost the lease changes a saga's progress.

Such a result can only add to the undos that are owed, or to what is in doubt. A recheck owes an undo again in the same
way.
"""

from sagas.definition.rules import SagaRules, StepRules
from sagas.definition.states import ACTIVE, Direction, SagaState
from sagas.engine.actions import Failed, Outcome, Succeeded, may_have_had_effect
from sagas.engine.progress import OWED, Exposure, Mark, Progress
from sagas.engine.update import ProgressUpdate, Remark


def apply_late_outcome(update: ProgressUpdate, rules: SagaRules, then: Progress, outcome: Outcome) -> bool:
    """Applies an attempt that began at `then`, and ended after its worker lost the lease.

    Returns True if the saga has new work for a worker.
    """
    p = update.progress
    index = p.index_of(then.number)
    is_undo = then.direction is Direction.COMPENSATE and then.doubt.has_question and not then.is_asking
    if is_undo and not (isinstance(outcome, Failed) and outcome.is_definite):
        update.note_late_end()
        if index is not None and p.mark(index) in (*OWED, Mark.STUCK):
            _doubt_undo(update, index)
    elif then.direction is Direction.EXECUTE and then.action.exposure != Exposure.NONE and may_have_had_effect(outcome):
        step = rules.steps[then.step]
        update.note_late_end()
        if step.verifies_compensate and index is not None and p.mark(index) == Mark.UNDONE:
            _doubt_undo(update, index)  # That undo may have covered this effect.
        return apply_late_attempt(update, then, step, succeeded=isinstance(outcome, Succeeded))
    return False


def _doubt_undo(update: ProgressUpdate, index: int) -> None:
    p = update.progress
    p.doubt.undos = tuple({*p.doubt.undos, index})
    if p.index == index and p.undoing and p.state in ACTIVE:
        update.begin_asking()


def apply_late_result(update: ProgressUpdate, index: int, step: StepRules, *, succeeded: bool) -> bool:
    """Records that a step's `execute` may have taken effect after its worker lost the lease.

    If the step's undo has begun, it may have run before the effect, so it is owed once more. Returns True if the saga
    has new work for a worker.
    """
    p = update.progress
    mark, name = p.mark(index), p.plan[index]
    if not p.backward and step.undoable and _has_given_up(p, index):
        return _owe_optional(update, index)
    if not p.backward:
        if p.index == index and step.verifies_execute and not p.undoing:  # An earlier False is out of date.
            update.put_in_doubt(is_irreversible=step.irreversible)
            update.begin_asking()
        p.irreversible_confirmed |= succeeded and step.irreversible
        return False
    if step.irreversible:
        # An operator ruled that the step had no effect. Nothing more is undone until an operator has looked again.
        if p.state == SagaState.COMPENSATED:
            update.resume()
        p.irreversible_index = p.index = index
        p.set_mark(index, Mark.STUCK)
        update.fail(f"The irreversible step {name} finished after the saga was cancelled.")
        return True
    if not step.undoable:
        return False
    # The undo gets a new idempotency key even if it seems not to have begun, because an undo that an operator has
    # retried has already used its key.
    _owe_under_new_key(update, index)
    if mark in OWED and p.index != index:
        return False
    if mark == Mark.UNDONE:
        p.set_mark(index, Mark.IN_DOUBT)
    update.note(Remark.OWED_AGAIN, step=name)
    if p.state == SagaState.COMPENSATED:
        update.resume()
        update.go_to_next_undo()
    elif p.state == SagaState.RESOLVED:
        update.fail(f"The step {name} took effect after its undo had begun, and the saga was resolved.")
    else:
        return False
    return True


def apply_late_attempt(update: ProgressUpdate, then: Progress, step: StepRules, *, succeeded: bool) -> bool:
    """Does what `apply_late_result` does, for an attempt that began at the progress `then`.

    No undo would find the effect if a commit has dropped the step since, if it has a new key, or if the saga has gone
    on because the provider denied it. So an operator is told.
    """
    p = update.progress
    index = p.index_of(then.number)
    if index is None:
        since = "a commit had made it final"
    elif p.execute_rounds.get(index, 0) != then.key_round:
        since = "an operator had given it a new key"
    elif step.verifies_execute and p.mark(index) == Mark.FAILED and index != p.index and not p.backward:
        since = "the saga had gone on without it"
    else:
        return apply_late_result(update, index, step, succeeded=succeeded)
    p.recheck.warning = f"An attempt at {then.step} finished after {since}. Check that it took effect only once."
    update.note(Remark.MISMATCH, p.recheck.warning, step=then.step)
    return False


def _has_given_up(p: Progress, index: int) -> bool:
    return (
        p.mark(index) in (Mark.UNDONE, Mark.STUCK)
        or (p.index == index and p.optional.resume_index is not None)
        or index in p.optional.pending_undos
    )


def _owe_optional(update: ProgressUpdate, index: int) -> bool:
    p = update.progress
    _owe_under_new_key(update, index)
    update.note(Remark.OWED_AGAIN, step=p.plan[index])
    if p.mark(index) == Mark.UNDONE:
        p.set_mark(index, Mark.IN_DOUBT)
        p.optional.pending_undos = (*p.optional.pending_undos, index)
    if p.state == SagaState.COMPLETED:
        update.reopen_completed()
    elif p.state == SagaState.RESOLVED:
        update.fail(f"The step {p.plan[index]} took effect after its undo had begun, and the saga was resolved.")
    else:
        return p.state == SagaState.WAITING and p.needs_new_worker
    return True


def _owe_under_new_key(update: ProgressUpdate, index: int) -> None:
    p = update.progress
    p.undo_rounds = {**p.undo_rounds, index: p.undo_rounds.get(index, 0) + 1}
    if p.index == index and p.undoing and p.doubt.has_question and p.state in ACTIVE:
        # The undo may be under way with its old key. Without asking first, it would be made twice.
        _doubt_undo(update, index)
