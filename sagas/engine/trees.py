"""The decisions about parents and their children.

A group is a `SubSaga`, a `ForEach` or a `Parallel`, which differ only in how their children are made. A group is marked
as in doubt as soon as its children exist, so its undo is owed from then on.

Whenever a child turns back, ends or fails, its ancestors are updated in the same commit. Its parent then decides from
the `ChildCounts` what its children do next.
"""

from dataclasses import dataclass
from enum import Enum, auto

from sagas.definition.rules import SagaRules
from sagas.definition.shape import Kind
from sagas.definition.states import ACTIVE, ENDED, Reason, SagaState
from sagas.engine import repairs
from sagas.engine.outcomes import give_up, succeed
from sagas.engine.planner import CANCELLED, EXPIRED
from sagas.engine.progress import Mark, Progress
from sagas.engine.update import ProgressUpdate, Remark

RECALLED = "Its parent turned back."


@dataclass(frozen=True, slots=True)
class ChildCounts:
    """A summary of the children of a saga's current group."""

    #: How many children have been allowed to begin, and have neither ended nor stopped for an operator.
    active: int = 0
    #: While the group is undone, some child has not ended, and has neither turned back nor been told to.
    any_to_turn_back: bool = False
    #: Some child has been told to turn back, but its current attempt has yet to end.
    any_turning_back: bool = False
    completed: bool = False
    #: The label and the error of the first failed child.
    failure: str = ""
    #: `Result.needs_operator` has stopped that child.
    needs_operator: bool = False


class ChildCommand(Enum):
    #: Let the next `count` children begin.
    START = auto()
    #: Turn back `count` of the children that are going forward or have not begun.
    RECALL = auto()
    #: Turn back the last `count` of the completed children.
    UNDO = auto()
    #: Have all the branches undo their `always_undo` steps.
    CLEAN_UP = auto()
    WAIT = auto()


def advance_children(
    update: ProgressUpdate, rules: SagaRules, counts: ChildCounts, most: int
) -> tuple[ChildCommand, int] | None:
    """Returns a command for at most `most` children. The caller carries it out and then asks again.

    Returns None if the saga's own progress has changed instead, so that it has to be planned again.
    """
    p = update.progress
    if p.cleaning_up and p.mark(p.index) == Mark.DONE and rules.steps[p.step].holds_clean_up:
        return _cleaning_up(update, counts)
    return _undoing(update, rules, counts, most) if p.undoing else _going_forward(update, counts, most)


def _stops_the_rest(p: Progress, counts: ChildCounts) -> bool:
    """Children that run one at a time stop at a failed one, as a list of plain steps does."""
    return bool(counts.failure) and p.node.concurrency == 1


def _going_forward(update: ProgressUpdate, counts: ChildCounts, most: int) -> tuple[ChildCommand, int] | None:
    p = update.progress
    can_give_up = p.irreversible_index is None or p.node.optional or p.transition.failure_phase
    if p.children.first_error and not p.children.reservations and can_give_up:
        give_up(update, p.children.first_error, keep_unwinding=False)
        return None
    is_stopped = p.children.first_error or p.cancel_requested or _stops_the_rest(p, counts)
    count = 0 if is_stopped else min(p.node.concurrency - counts.active, p.children.count - p.children.released, most)
    if count > 0:
        p.children.released += count
        return ChildCommand.START, count
    if counts.active:
        update.enter(SagaState.WAITING)
        return ChildCommand.WAIT, 0
    if p.children.first_error or counts.failure:
        update.fail(p.children.first_error or counts.failure)
        p.children.blocked = True
        update.stop_for_operator(() if counts.needs_operator else None)
    else:
        p.children.joining = True
        update.stop_waiting()
    return None


def _undoing(
    update: ProgressUpdate, rules: SagaRules, counts: ChildCounts, most: int
) -> tuple[ChildCommand, int] | None:
    p = update.progress
    if counts.any_to_turn_back:
        return ChildCommand.RECALL, most
    is_stopped = _stops_the_rest(p, counts) and not (rules.continue_compensating and p.backward)
    if counts.completed and not (counts.any_turning_back or is_stopped) and counts.active < p.node.concurrency:
        return ChildCommand.UNDO, min(p.node.concurrency - counts.active, most)
    if counts.active:
        return ChildCommand.WAIT, 0
    if counts.failure:
        give_up(update, counts.failure, keep_unwinding=rules.continue_compensating)
        p.children.blocked = p.state == SagaState.FAILED
        return None
    update.note(Remark.GROUP_UNDONE)
    if p.node.kind is Kind.PARALLEL and p.backward and p.index not in p.children.merged_back:
        p.children.joining = True  # The undos of earlier steps and the hook must see what the branches stored.
    else:
        succeed(update, None)
    return None


def _cleaning_up(update: ProgressUpdate, counts: ChildCounts) -> tuple[ChildCommand, int] | None:
    p = update.progress
    if not p.children.released:
        p.children.released = len(p.node.branches)
        return ChildCommand.CLEAN_UP, p.children.released
    if counts.active:
        return ChildCommand.WAIT, 0
    if counts.failure:
        update.fail(counts.failure)
        p.children.blocked = True
    else:
        p.optional.cleaned_groups = (*p.optional.cleaned_groups, p.index)
        update.end_optional_undo()
    return None


def clean_up(update: ProgressUpdate) -> None:
    """Has a branch undo its `always_undo` steps, because its saga has succeeded."""
    update.progress.cleaning_up = True
    if update.progress.state == SagaState.COMPLETED:
        update.resume()


def recall(update: ProgressUpdate, parent: Progress, *, held: bool) -> None:
    """Turns a child back for its parent. If it is `held` by a worker, that waits until the current attempt ends."""
    p = update.progress
    _tell_cause(p, *parent.visible_cause)
    if held and p.state in ACTIVE:
        p.cancel_requested = True
    else:
        update.turn_back(Reason.CANCELLED, RECALLED)


def _tell_cause(child: Progress, reason: Reason | None, error: str) -> None:
    """Gives a branch the cause for which its owner turned back.

    There is no reason while an optional group is undone, and then the branch keeps its own.
    """
    if child.is_branch and reason is not None:
        child.as_child.owner_cause = reason, error


def _coming_cause(p: Progress) -> tuple[Reason | None, str]:
    """Returns the reason and the error for which an ancestor has turned back, or is about to."""
    if p.undoing or p.state in ENDED:
        return p.visible_cause
    if p.cancel_requested:
        return Reason.CANCELLED, CANCELLED
    return (Reason.STEP_FAILED, p.children.first_error) if p.children.first_error else (Reason.EXPIRED, EXPIRED)


def concerns_ancestors(before: Progress, after: Progress) -> bool:
    """Says whether a child's ancestors must be told of this update."""
    return (
        before.backward != after.backward
        or before.holds_reservation != after.holds_reservation
        or before.irreversible_index != after.irreversible_index
        or before.has_committed != after.has_committed
        or (before.state != after.state and not (before.state in ACTIVE and after.state in ACTIVE))
    )


def affects_relatives(before: Progress, after: Progress) -> bool:
    """Says whether other sagas of the tree have to change in the same commit."""
    if after.ancestry is not None:
        return concerns_ancestors(before, after)
    return settles_descendants(before, after)


def settles_descendants(before: Progress, after: Progress) -> bool:
    """Says whether a root has just completed, been resolved or committed, so that its descendants stay as they are."""
    has_ended = after.state != before.state and after.state in (SagaState.COMPLETED, SagaState.RESOLVED)
    return (has_ended or after.machine.dropped != before.machine.dropped) and after.has_groups


def reserve_irreversible(update: ProgressUpdate, ancestors: list[Progress]) -> bool:
    """Reserves a child's irreversible attempt, or turns the child back if an ancestor is turning back.

    Returns False if the child has to ask again later, because other children's reserved attempts will decide whether an
    ancestor turns back.
    """

    def would_turn_back(p: Progress) -> bool:
        has_expired = p.deadline is not None and p.deadline <= update.now
        return bool(p.children.first_error or p.cancel_requested or has_expired) and (
            p.irreversible_index is None or p.node.optional
        )

    if turning := [
        p for p in ancestors if p.undoing or p.state in ENDED or (would_turn_back(p) and not p.children.reservations)
    ]:
        _tell_cause(update.progress, *_coming_cause(turning[0]))
        update.turn_back(Reason.CANCELLED, RECALLED)
    elif any(map(would_turn_back, ancestors)):
        return False
    else:
        update.progress.as_child.reserved = True
    return True


def tell_ancestor(update: ProgressUpdate, child: str, before: Progress, after: Progress) -> None:
    """Records in an ancestor that a descendant has reserved, ended or carried out an irreversible attempt."""
    p = update.progress
    if before.holds_reservation != after.holds_reservation:
        p.children.reservations = (
            tuple(each for each in p.children.reservations if each != child) + (child,) * after.holds_reservation
        )
    has_passed_irreversible = not before.is_past_irreversible and after.is_past_irreversible and not after.backward
    if has_passed_irreversible or (after.has_committed and not before.has_committed):
        # No operator can rule on the ancestor that the step had no effect, because other descendants may be past an
        # irreversible step too.
        p.irreversible_index, p.irreversible_confirmed = (
            p.index if p.irreversible_index is None else p.irreversible_index,
            True,
        )


def tell_parent(update: ProgressUpdate, before: Progress, after: Progress) -> None:
    assert after.ancestry is not None
    p = update.progress
    if (group := p.index_of(after.ancestry.path[-1][0])) is None:
        return  # A commit has dropped the group. If the child gets stuck, its tree needs attention all the same.
    update.put_question_off()
    is_current = p.index == group and p.mark(group) == Mark.IN_DOUBT and not p.undoing
    if (
        after.backward
        and not before.backward
        and is_current
        and not (after.ancestry.tolerated or p.children.first_error)
    ):
        p.children.first_error = f"{after.ancestry.label}: {after.original_error}"
    # If the child has children itself, one repair can take it to its end, or turn it back and fail it again.
    has_moved = after.state != SagaState.FAILED or after.backward != before.backward
    if before.state == SagaState.FAILED and after.state != SagaState.RESOLVED and has_moved:
        if p.state == SagaState.FAILED and (p.children.blocked or p.mark(group) == Mark.STUCK):
            repairs.retry(update)
        elif p.mark(group) == Mark.STUCK:  # The parent went on undoing the steps before this group.
            p.set_mark(group, Mark.IN_DOUBT)
    elif after.state not in ENDED and (
        before.state == SagaState.RESOLVED or (before.state == SagaState.COMPENSATED and not after.ancestry.tolerated)
    ):
        _reopen(update, group, f"{after.ancestry.label}: {after.last_error}")


def _reopen(update: ProgressUpdate, group: int, error: str) -> None:
    """Makes a parent wait again for a child that a late result has reopened."""
    p = update.progress
    if p.state == SagaState.RESOLVED:
        update.fail(error)
        p.children.blocked = True
    if p.undoing and p.index == group:
        p.children.joining = False  # The parent has to wait for this child again.
    if p.mark(group) != Mark.UNDONE:
        return
    p.set_mark(group, Mark.IN_DOUBT)
    update.note(Remark.OWED_AGAIN, step=p.plan[group])
    if not p.backward:
        p.optional.pending_undos = (*p.optional.pending_undos, group)
    if p.state == SagaState.COMPENSATED:
        update.resume()
        update.go_to_next_undo()
    elif p.state == SagaState.COMPLETED:
        update.reopen_completed()


def release_hook(update: ProgressUpdate) -> None:
    """Lets a descendant's `on_completed` run, because the root has completed."""
    update.progress.as_child.hook_deferred = False


def forget_failed_children(update: ProgressUpdate) -> None:
    """Clears the group's error once a retry has replaced every child that turned back."""
    update.progress.children.first_error = ""
