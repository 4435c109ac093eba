"""Decides which action a saga takes next.

`advance` does everything that needs no user code, such as turning back, passing a step that has no undo, entering a
phase and ending. It stops at the first thing that a worker has to do.
"""

from collections.abc import Iterator
from datetime import datetime, timedelta

from sagas.definition.rules import SagaRules, StepRules
from sagas.definition.shape import Kind, Node
from sagas.definition.states import ACTIVE, Reason, SagaState
from sagas.engine import machines, questions
from sagas.engine.actions import Action, Do
from sagas.engine.progress import OWED, Exposure, Mark, Progress
from sagas.engine.update import ProgressUpdate, Remark

CANCELLED = "The saga was cancelled."
EXPIRED = "The saga did not complete within its timeout."

_ACTIONS = {do: Action(do) for do in Do}


def advance(update: ProgressUpdate, rules: SagaRules) -> Action:
    p = update.progress
    p.needs_new_worker |= rules.needs_new_worker
    if p.recheck.is_refuted:
        return _ACTIONS[Do.REOPEN]
    if p.recheck.question is not None and not _is_wait_over(p, update.now):
        return _ACTIONS[Do.RECHECK]
    action, p.recheck.question = None, None
    while action is None:
        if p.state not in ACTIVE:
            action = _after_the_end(update, rules)
        elif p.backward:
            action = _backward(update, rules)
        else:
            action = _forward(update, rules)
    if action.do is not Do.HAND_BACK:
        p.action.exposure = _exposure(rules.steps[p.step]) if action.do is Do.EXECUTE else Exposure.NONE
    if action.do is not Do.RELEASE and p.action.not_before is not None and p.action.not_before > update.now:
        action = release_until(p, p.action.not_before)
    return questions.recheck_or(update, rules, action) if action.do is Do.RELEASE else action


def _is_wait_over(p: Progress, now: datetime) -> bool:
    is_waiting = p.state == SagaState.WAITING
    until = release_until(p, p.wait.until if is_waiting else None).until
    return (is_waiting and p.cancel_requested and not p.children.reservations) or (until is not None and until <= now)


def release_until(p: Progress, until: datetime | None) -> Action:
    """Returns the action that releases the saga until the given time, or until it expires if that is sooner."""
    if p.deadline is not None and p.can_expire:
        until = p.deadline if until is None else min(until, p.deadline)
    return Action(Do.RELEASE, until)


def _exposure(step: StepRules) -> Exposure:
    if step.atomic:
        return Exposure.NONE
    return Exposure.IRREVERSIBLE if step.irreversible else Exposure.EFFECT


def _missing_step(name: str) -> Action:
    cause = f"This worker's code has no step {name!r}. Deploy it, or keep it in `retired_steps`."
    return Action(Do.HAND_BACK, cause=cause)


def _missing_clean_up(p: Progress, rules: SagaRules) -> Action | None:
    """Hands the saga back if this code would complete or commit without a clean-up, because it lacks the step."""
    for index, name in enumerate(p.plan if p.optional.clean_ups else ()):
        if name in p.optional.clean_ups and p.mark(index) in OWED:
            for each in _with_branches(name, p.shape.node_at(index)):
                if each not in rules.steps:
                    return _missing_step(each)
    return None


def _with_branches(name: str, node: Node) -> Iterator[str]:
    yield name
    for plan, shape in node.branches:
        for index, inner in enumerate(plan):
            yield from _with_branches(inner, shape.node_at(index))


def _rules_for(p: Progress, rules: SagaRules) -> StepRules | Action:
    step = rules.steps.get(p.step)
    if step is None:
        return _missing_step(p.step)
    if step.kind != p.node.kind:
        was, now = (kind.replace("_", " ") for kind in (p.node.kind, step.kind))
        cause = f"{p.step!r} was of the kind '{was}' when the saga started, and is '{now}' in this worker's code."
        return Action(Do.HAND_BACK, cause=f"{cause} Rename the new one, and keep the old in `retired_steps`.")
    return step


def _after_the_end(update: ProgressUpdate, rules: SagaRules) -> Action | None:
    p = update.progress
    if _expire(update):
        return None
    if p.hook.name and p.hook.name not in rules.hooks:
        update.drop_hook()
    return _ACTIONS[Do.HOOK] if owes_hook(p) else release_until(p, None)


def _expire(update: ProgressUpdate) -> bool:
    """Turns the saga back if its deadline has passed, and returns whether it did."""
    p = update.progress
    if p.deadline is None or p.deadline > update.now or not p.can_expire:
        return False
    update.note(Remark.EXPIRED, EXPIRED)
    update.turn_back(Reason.EXPIRED, EXPIRED)
    return True


def owes_hook(p: Progress) -> bool:
    """Says whether the saga has a hook that is ready to run."""
    return (
        bool(p.hook.name) and not p.hook.given_up and not (p.as_child.hook_deferred and p.state == SagaState.COMPLETED)
    )


def _forward(update: ProgressUpdate, rules: SagaRules) -> Action | None:
    p = update.progress
    if p.shape and not p.undoing and _skip_other_arm(update):
        return None
    if machines.commit_is_due(p):
        if (missing := _missing_clean_up(p, rules)) is not None:
            return missing
        machines.complete_transition(update, rules)
        return None
    if honour_cancel(update):
        return None
    if p.as_child.timeout is not None:
        p.deadline, p.as_child.timeout = update.now + timedelta(seconds=p.as_child.timeout), None
    if _expire(update):
        return None
    if p.optional.resume_index is not None:
        return _undo(update, rules)
    if p.optional.pending_undos and _begin_pending_undo(update):
        return None
    if p.transition.has_failed:
        if p.step not in rules.steps:
            return _missing_step(p.step)
        machines.follow_on_failure(update, rules)
        return None
    if p.index == len(p.plan):
        return _between_steps(update, rules)
    if isinstance(step := _rules_for(p, rules), Action):
        return step
    # Once an attempt may have taken effect, the step applies, even if a deploy has given it an `applies` since.
    if step.conditional and not p.action.applies and p.mark(p.index) != Mark.IN_DOUBT:
        return _ACTIONS[Do.CHECK_CONDITION]
    if p.node.is_group:
        return _ACTIONS[
            Do.JOIN if p.children.joining else Do.ADVANCE_CHILDREN if p.mark(p.index) == Mark.IN_DOUBT else Do.FORK
        ]
    if step.waits and p.wait.event is None and not p.wait.elapsed:
        return _ACTIONS[Do.CHECK_WAIT]
    update.stop_waiting()
    if questions.must_ask(update, step):
        return _ACTIONS[Do.VERIFY]
    if step.irreversible and p.ancestry is not None and p.irreversible_index is None and not p.as_child.reserved:
        return _ACTIONS[Do.RESERVE_IRREVERSIBLE]
    return _ACTIONS[Do.EXECUTE]


def skip(update: ProgressUpdate, count: int) -> None:
    for _ in range(count):
        update.pass_step(Mark.SKIPPED)


def _skip_other_arm(update: ProgressUpdate) -> bool:
    """Skips the second arm of an `If` on reaching it, if the condition was true. Such an `If` is marked done."""
    p = update.progress
    for start, index in p.shape.second_arms:
        if start == p.index and p.mark(index) == Mark.DONE:
            skip(update, p.shape[index].otherwise)
            return True
    return False


def _begin_pending_undo(update: ProgressUpdate) -> bool:
    """Begins the next pending undo of an optional step, and returns whether it did.

    This happens only between two steps or during a wait, because the current step's attempts would be forgotten.
    """
    p = update.progress
    has_begun = p.wait.event is not None or p.wait.elapsed or p.action.failures or p.as_child.reserved
    if has_begun or p.mark(p.index) != Mark.NOT_REACHED or (p.wait.since and not p.needs_new_worker):
        return False  # A released worker would not take an interrupted wait up again.
    if p.wait.since is not None:
        p.optional.interrupted_wait = p.wait.since, p.wait.until, p.wait.timers_passed, p.wait.dates
    index, p.optional.pending_undos = p.optional.pending_undos[0], p.optional.pending_undos[1:]
    update.begin_optional_undo(index, p.index)
    return True


def honour_cancel(update: ProgressUpdate) -> bool:
    """Acts on a cancel that was waiting for an attempt to end. Returns True if the saga turned back."""
    p = update.progress
    if not p.cancel_requested or p.children.reservations or p.awaits_irreversible_answer:
        return False
    p.cancel_requested = False
    if p.irreversible_index is not None:
        update.note(Remark.CANCEL_TOO_LATE, step=p.plan[p.irreversible_index])
        return False
    if p.cleaning_up and p.ancestry is None:  # A child that its parent recalls has to turn back all the same.
        update.note(Remark.CANCEL_TOO_LATE)
        return False
    update.turn_back(Reason.CANCELLED, CANCELLED)
    return True


def _between_steps(update: ProgressUpdate, rules: SagaRules) -> Action | None:
    p = update.progress
    if p.transition.phase or p.transition.state:
        if p.transition.commits and not machines.commit_is_due(p):
            return _ACTIONS[Do.RESERVE_IRREVERSIBLE]
        machines.complete_transition(update, rules)
    elif p.phase and p.phase not in rules.phases:
        return Action(Do.HAND_BACK, cause=f"This worker's code has no phase {p.phase!r}.")
    elif p.phase and not rules.phases[p.phase]:
        return _ACTIONS[Do.CHECK_WAIT]
    elif (missing := _missing_clean_up(p, rules)) is not None:
        return missing
    elif not (rules.has_clean_up and _begin_next_clean_up(update, rules)):
        update.finish(SagaState.COMPLETED)
    return None


def _begin_next_clean_up(update: ProgressUpdate, rules: SagaRules) -> bool:
    """Begins to undo the last `always_undo` step that still stands, and returns whether there was one."""
    p = update.progress
    if p.is_branch and not p.cleaning_up:
        return False  # The branch's saga says when to clean up.
    for index in reversed(range(len(p.marks))):
        step = rules.steps.get(p.plan[index])
        is_owed = step is not None and (step.always_undo or step.holds_clean_up) and p.mark(index) in OWED
        if is_owed and index not in p.optional.cleaned_groups:
            if not p.cleaning_up:
                update.note(Remark.CLEANING_UP, step="")
            p.cleaning_up, p.deadline = True, None
            update.begin_optional_undo(index, len(p.plan))
            return True
    return False


def _backward(update: ProgressUpdate, rules: SagaRules) -> Action | None:
    p = update.progress
    if p.mark(p.index) not in OWED:
        if p.last_marked(*OWED) is not None:
            update.go_to_next_undo()
        elif (stuck := p.last_marked(Mark.STUCK)) is not None:
            p.index = stuck
            update.finish(SagaState.FAILED)
        else:
            update.go_to(0)
            update.finish(SagaState.COMPENSATED)
        return None
    return _undo(update, rules)


def _undo(update: ProgressUpdate, rules: SagaRules) -> Action | None:
    p = update.progress
    if p.node.kind is not Kind.IF:
        if isinstance(step := _rules_for(p, rules), Action):
            return step
        if p.node.is_group:
            return _ACTIONS[Do.JOIN if p.children.joining else Do.ADVANCE_CHILDREN]
        if step.undoable:
            return _ACTIONS[Do.VERIFY if questions.must_ask(update, step) else Do.COMPENSATE]
    p.set_mark(p.index, Mark.NOTHING_TO_UNDO if p.optional.resume_index is None else Mark.FAILED)
    if p.optional.resume_index is not None:
        update.end_optional_undo()
    return None
