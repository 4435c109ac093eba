"""How an operator's repairs change a saga's progress.

Each `why_not_*` function returns the reason why a repair is refused, or an empty string if it is allowed.
"""

from sagas.definition.rules import StepRules
from sagas.definition.shape import Kind
from sagas.definition.states import ACTIVE, Direction, Reason, SagaState
from sagas.engine import questions
from sagas.engine.outcomes import succeed
from sagas.engine.planner import CANCELLED, honour_cancel
from sagas.engine.progress import OWED, Mark, Progress
from sagas.engine.update import ProgressUpdate


def _why_not_stuck(p: Progress) -> str:
    return "" if p.state == SagaState.FAILED or p.hook.given_up else f"it is {p.state}, not failed"


def why_not_mark_done(p: Progress) -> str:
    if p.state == SagaState.FAILED and p.step and p.node.kind is not Kind.STEP and not p.children.joining:
        if p.node.kind is Kind.IF:
            return f"{p.step} is an If, whose condition has to be answered. Fix it, and retry"
        return f"{p.step} is a group. Repair the child that is stuck, or retry"
    return _why_not_stuck(p)


def why_not_retry(p: Progress) -> str:
    if p.state == SagaState.FAILED and p.backward and p.irreversible_index is not None:
        return f"its step {p.plan[p.irreversible_index]} has no undo to run. Settle it by hand, and mark it done"
    return _why_not_stuck(p)


def only_for_roots(p: Progress) -> str:
    return "" if p.ancestry is None else "it is part of another saga. Do that to its root"


def retry(update: ProgressUpdate) -> None:
    p = update.progress
    if p.state != SagaState.FAILED:
        p.hook.given_up = False
        update.fresh_attempts()
        return
    update.resume()
    _forget_dates(p)
    if p.backward:
        p.marks = p.marks.replace(Mark.STUCK, Mark.DONE)
        update.go_to_next_undo()
    elif p.mark(p.index) == Mark.STUCK:  # The undo of an optional step had failed.
        p.set_mark(p.index, Mark.IN_DOUBT)
    elif p.mark(p.index) == Mark.FAILED:
        p.set_mark(p.index, Mark.NOT_REACHED)
        p.wait.elapsed = False  # A wait that ran out begins again.


def _forget_dates(p: Progress) -> None:
    """The context may have been corrected. New dates can change the timers' order, so none counts as passed."""
    if p.wait.dates:
        p.wait.dates, p.wait.timers_passed = {}, 0
    if p.optional.interrupted_wait is not None and p.optional.interrupted_wait[3]:
        p.optional.interrupted_wait = *p.optional.interrupted_wait[:2], 0, {}


def stuck_undos(p: Progress) -> list[int]:
    """Returns the indexes of the steps whose undo a retry would run first."""
    if p.state != SagaState.FAILED or not p.undoing:
        return []
    stuck = [index for index, mark in enumerate(p.marks) if mark == Mark.STUCK]
    return sorted({*stuck, p.index}) if p.mark(p.index) in OWED else stuck


def why_not_edit(p: Progress) -> str:
    """This applies both to a change of the context and to a new key."""
    if p.state != SagaState.FAILED:
        return _why_not_stuck(p)
    is_joining = p.children.joining and p.node.kind is not Kind.PARALLEL
    if p.node.is_group and p.mark(p.index) in (*OWED, Mark.STUCK) and not is_joining:
        return f"its step {p.step} is a group whose children exist already. Correct the child that is stuck"
    if undos := [index for index in stuck_undos(p) if index in p.doubt.undos]:
        return doubt_about(f"the undo of {p.plan[undos[0]]}")
    if p.step and not (p.undoing or is_joining) and questions.is_in_doubt(p):
        return doubt_about(p.step)
    return why_not_retry(p)


def doubt_about(action: str) -> str:
    return (
        f"{action} is in doubt, so an earlier request may have gone through with the old values and key. "
        "Retry it as it is, or settle it by hand and mark it done"
    )


def give_new_key(update: ProgressUpdate) -> None:
    """Gives the stuck action a new idempotency key. A group has none, and neither has a state machine's phase."""
    p = update.progress
    p.needs_new_worker = True
    if p.state != SagaState.FAILED:
        p.hook_round += 1
    elif p.undoing:
        p.undo_rounds = {**p.undo_rounds, **{index: p.undo_rounds.get(index, 0) + 1 for index in stuck_undos(p)}}
    elif p.step:
        p.execute_rounds = {**p.execute_rounds, p.index: p.execute_rounds.get(p.index, 0) + 1}


def blocking_event(p: Progress) -> int | None:
    """Returns the id of the event that a failed state machine cannot get past. `mark_done` sets that event aside."""
    return p.wait.event if p.state == SagaState.FAILED and not p.step else None


def done_by_hand(p: Progress) -> str:
    """Returns the direction of the action that `mark_done` would pass."""
    if p.state != SagaState.FAILED:
        return Direction.HOOK.value
    return (Direction.COMPENSATE if p.undoing else Direction.EXECUTE).value


def mark_done(update: ProgressUpdate, step: StepRules | None) -> None:
    """Treats the failed action as a success. `step` holds the current step's rules, if the code still has that step."""
    p = update.progress
    if p.state != SagaState.FAILED:
        update.drop_hook()
        return
    if p.needs_new_worker and p.step:
        p.recheck.marked_done = (*p.recheck.marked_done, (p.step, p.number, done_by_hand(p)))
    update.resume()
    _forget_dates(p)
    if p.step and (not p.backward or p.mark(p.index) in (*OWED, Mark.STUCK)):
        succeed(update, step)
    if p.backward:
        p.irreversible_index = None
        p.marks = p.marks.replace(Mark.STUCK, Mark.DONE)
        update.go_to_next_undo()


def why_not_resolve(p: Progress) -> str:
    return only_for_roots(p) or ("" if p.state == SagaState.FAILED else f"it is {p.state}, not failed")


def resolve(update: ProgressUpdate) -> None:
    update.finish(SagaState.RESOLVED)


def only_doubt_prevents_cancel(p: Progress) -> bool:
    """Says whether a cancel is prevented only by an irreversible step in doubt, which an operator can rule on."""
    in_doubt = p.irreversible_index == p.index and p.mark(p.index) == Mark.IN_DOUBT and not p.irreversible_confirmed
    return p.state == SagaState.FAILED and in_doubt and p.ancestry is None


def why_not_cancel(p: Progress) -> str:
    if p.ancestry is not None:
        return only_for_roots(p)
    if p.state not in ACTIVE and p.state != SagaState.FAILED:
        return f"it is already {p.state}"
    if p.backward:
        return "it has already turned back"
    if p.optional.reopened:
        return "it has completed, and is only undoing an optional step that finished late"
    if p.cleaning_up:
        return "all its steps have succeeded, and it is cleaning up"
    if p.irreversible_index is not None and p.is_past_irreversible and not only_doubt_prevents_cancel(p):
        return f"its step {p.plan[p.irreversible_index]} cannot be undone"
    if p.cancel_requested and p.state != SagaState.FAILED:
        return "it is already being cancelled"
    return ""


def cancel(update: ProgressUpdate, *, held: bool) -> None:
    """Cancels the saga. If it is `held` by a worker, an attempt may be under way, so the cancel is only requested."""
    p = update.progress
    if p.state == SagaState.FAILED and p.children.reservations:
        update.resume()  # A descendant's irreversible attempt decides whether it is too late.
    if p.state == SagaState.FAILED:
        if only_doubt_prevents_cancel(p):
            p.irreversible_index = None
            p.set_mark(p.index, Mark.FAILED)
        update.turn_back(Reason.CANCELLED, CANCELLED)
        return
    p.cancel_requested = True
    if not held:
        honour_cancel(update)


def why_not_restart(p: Progress) -> str:
    if p.ancestry is not None:
        return only_for_roots(p)
    if p.state != SagaState.COMPENSATED:
        return f"it is {p.state}, not compensated"
    if p.has_committed:
        return "what it has committed still stands, and a restart would do that again"
    if p.hook.name:
        return f"its hook {p.hook.name} has not succeeded yet"
    return ""
