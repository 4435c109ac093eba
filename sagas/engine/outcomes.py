"""How the outcome of an action changes a saga's progress. The loss of a worker is handled here too."""

from datetime import timedelta
from typing import assert_never

from sagas.definition.retry import Retry, pause
from sagas.definition.rules import SagaRules, StepRules
from sagas.definition.shape import Kind, Layout
from sagas.definition.states import ACTIVE, Reason, SagaState
from sagas.engine import questions
from sagas.engine.actions import (
    Action,
    Answered,
    Do,
    Elapsed,
    EventIgnored,
    EventReceived,
    Failed,
    Forked,
    LimitAnswer,
    LocksNamed,
    Outcome,
    Pending,
    Refused,
    Stalled,
    StillWaiting,
    Succeeded,
    TransitionTaken,
    Verified,
)
from sagas.engine.planner import advance, honour_cancel, owes_hook, release_until, skip
from sagas.engine.progress import OWED, CurrentTransition, Mark, Mismatch, Progress
from sagas.engine.update import ProgressUpdate, Remark

_SHORTEST_STALL = timedelta(seconds=0.25)
_LONGEST_STALL = timedelta(seconds=15)


def policy_for(p: Progress, rules: SagaRules) -> Retry:
    """Returns the retry policy of the current action."""
    source = rules.steps[p.called_step] if p.called_step else rules
    return source.compensation_retry if p.hook.name or p.undoing else source.retry


def apply_outcome(update: ProgressUpdate, rules: SagaRules, outcome: Outcome, *, stall_timeout: timedelta) -> Action:
    """Applies the outcome of the current action, and returns the next action."""
    p = update.progress
    if isinstance(outcome, LimitAnswer):
        _apply_limit_answer(update, outcome)
        return advance(update, rules)
    if not p.step:
        p.wait.event = outcome.event if isinstance(outcome, Failed | Stalled) else None
    if isinstance(outcome, Stalled):
        return stall(update, outcome, stall_timeout)
    p.action.stalled_since = p.action.not_before = None
    p.as_child.reserved = False
    is_woken, p.doubt.is_woken = p.doubt.is_woken, False
    if p.recheck.cursor is not None and isinstance(outcome, Succeeded | Failed | Pending):
        p.recheck.last_attempt_at = update.now
    match outcome:
        case Verified():
            _apply_answer(update, rules, outcome)
        case Failed() if p.doubt.asking_since is not None:
            _fail_question(update, rules, outcome)
        case Succeeded():
            succeed(update, rules.steps.get(p.step))
        case Failed():
            _fail(update, rules, outcome)
        case Pending():
            _poll(update, rules, outcome)
        case Answered(applies=applies):
            if not applies:
                skip(update, 1 + p.node.then)
            elif p.node.kind is Kind.IF:
                update.pass_step(Mark.DONE)
            else:
                p.action.applies = True
        case Forked(children=children):
            update.fresh_attempts()
            p.set_mark(p.index, Mark.IN_DOUBT)
            p.children.count, p.action.attempt = children, 1
        case StillWaiting():
            p.wait.since, p.wait.until = outcome.since, outcome.until
            p.wait.timers_passed, p.action.losses, p.action.recoveries = outcome.timers_passed, 0, 0
            p.wait.declined, p.wait.dates = outcome.declined, outcome.dates
            is_interrupted = bool(p.optional.pending_undos) and p.needs_new_worker and not p.action.failures
            if not (honour_cancel(update) or is_interrupted):
                update.enter(SagaState.WAITING)
                return questions.recheck_or(update, rules, release_until(p, outcome.until))
        case EventReceived():
            p.wait.event = outcome.event
        case Elapsed(done=done):
            if done:
                succeed(update, rules.steps[p.step])
            else:
                p.wait.elapsed = True
        case TransitionTaken():
            _begin_transition(update, outcome)
        case EventIgnored():
            p.wait.declined = outcome.declined
        case _:
            assert_never(outcome)
    if is_woken and (p.action.polls or p.doubt.asking_since) and not isinstance(outcome, Failed):
        p.action.not_before = None
    return advance(update, rules)


def _begin_transition(update: ProgressUpdate, taken: TransitionTaken) -> None:
    p = update.progress
    update.go_to(len(p.plan))
    first_index = p.index if taken.failure_phase else 0
    p.transition = CurrentTransition(
        taken.phase, taken.state, taken.trigger, taken.commits, taken.failure_phase, first_index
    )
    if taken.fired is not None:
        p.machine.fired = dict([*p.machine.fired.items(), taken.fired])
    if taken.steps.plan:
        # Once a step has succeeded, it does not matter that it was optional. Forgetting that keeps the row smaller.
        shape = p.shape.without_optional(lambda index: p.mark(index) == Mark.DONE)
        p.plan, p.shape = Layout(p.plan, shape).then(taken.steps)
        p.wait.event = taken.event


def _apply_limit_answer(update: ProgressUpdate, outcome: LimitAnswer) -> None:
    p = update.progress
    if isinstance(outcome, LocksNamed):
        p.locks.names = outcome.locks
    elif isinstance(outcome, Refused) and not honour_cancel(update):
        if outcome.turns_back and not p.backward and p.irreversible_index is None:
            update.turn_back(Reason.STEP_FAILED, outcome.error)
        else:
            update.fail(outcome.error)


def succeed(update: ProgressUpdate, step: StepRules | None) -> None:
    p = update.progress
    if p.hook.name:
        update.drop_hook()
        return
    if findings := p.recheck.findings:
        p.recheck.findings = tuple(each for each in findings if each[:2] != (p.index, Mismatch.STILL_STANDING))
    if p.undoing:
        if p.children.joining:
            p.children.merged_back = (*p.children.merged_back, p.index)
        p.set_mark(p.index, Mark.UNDONE)
        update.forget_undo_doubt(p.index)
        update.go_to_next_undo() if p.optional.resume_index is None else update.end_optional_undo()
    else:
        if step is not None and step.irreversible and p.irreversible_index is None:
            p.irreversible_index = p.index
        if step is not None and (step.always_undo or step.holds_clean_up) and p.step not in p.optional.clean_ups:
            p.optional.clean_ups = (*p.optional.clean_ups, p.step)
        update.pass_step(Mark.DONE)


def _fail(update: ProgressUpdate, rules: SagaRules, outcome: Failed) -> None:
    p = update.progress
    policy = outcome.policy or policy_for(p, rules)
    is_atomic = bool(p.called_step) and rules.steps[p.called_step].atomic
    if outcome.in_doubt or (p.undoing and not (outcome.is_definite or is_atomic)):
        update.doubt()
    if outcome.was_probe:
        p.last_error = outcome.error
        return
    p.action.failures += 1
    will_retry = outcome.retryable and p.action.failures < policy.attempts
    delay = pause(policy, p.action.failures, outcome.roll) if outcome.delay is None else outcome.delay
    if p.doubt.asking_since is not None:
        p.last_error, p.doubt.was_last_attempt, p.doubt.retry_at = outcome.error, not will_retry, update.now + delay
    elif will_retry:
        _try_again(p, outcome.error)
        p.action.not_before = update.now + delay
    elif outcome.operator_fields is not None and not (p.undoing or p.hook.name):
        if p.mark(p.index) != Mark.IN_DOUBT:
            p.set_mark(p.index, Mark.FAILED)
        if not honour_cancel(update):
            update.fail(outcome.error)
            update.stop_for_operator(outcome.operator_fields)
    else:
        give_up(update, outcome.error, keep_unwinding=rules.continue_compensating)
        if p.mark(p.index) == Mark.STUCK:
            update.stop_for_operator(outcome.operator_fields)


def _apply_answer(update: ProgressUpdate, rules: SagaRules, outcome: Verified) -> None:
    """Applies what the provider says about the current action, which is in doubt."""
    p, step, doubt = update.progress, rules.steps[update.progress.step], update.progress.doubt
    if doubt.asking_since is None or doubt.last_attempt is None:
        return  # An operator has retried the action meanwhile, and it is asked about afresh.
    # The provider's search may lag, and the request may still be on its way.
    settles_at, gives_up_at = doubt.last_attempt[2] + step.settle_time, doubt.asking_since + step.verify_timeout
    is_known_effect = p.irreversible_confirmed and p.irreversible_index == p.index
    # An undo may seem to have nothing left to do only because the provider does not show a late effect yet.
    late_settles_at = doubt.late_at + step.settle_time if doubt.late_at else outcome.asked_at
    settles_at = max(settles_at, late_settles_at)
    if outcome.answer and not (p.undoing and outcome.asked_at < late_settles_at):
        succeed(update, step)
    elif outcome.answer is False and outcome.asked_at >= settles_at and not is_known_effect:
        _rule_out(update, rules, step)
    elif update.now < gives_up_at:
        doubt.unanswered += 1
        p.action.not_before = questions.next_try(update.now, doubt.unanswered, settles_at, gives_up_at)
    else:
        _stop_asking(update, rules, f"The provider gave no answer within {step.verify_timeout}.")


def _rule_out(update: ProgressUpdate, rules: SagaRules, step: StepRules) -> None:
    """The action has not happened. A step that can be undone stays in doubt all the same, as a part of it may have."""
    p, doubt = update.progress, update.progress.doubt
    doubt.asking_since, doubt.is_ruled_out = None, True
    if p.undoing:
        update.forget_undo_doubt(p.index)
    elif p.irreversible_index == p.index:
        p.irreversible_index, p.action.applies = None, True
        if not step.undoable:
            p.set_mark(p.index, Mark.FAILED)  # With this mark a recheck asks about it, even after a cancel.
    if doubt.was_last_attempt:
        if p.transition.failure_phase and not (p.undoing or step.undoable):
            p.set_mark(p.index, Mark.FAILED)  # A step in doubt that has no undo would keep `on_failure` from applying.
        give_up(update, p.last_error, keep_unwinding=rules.continue_compensating)
    elif doubt.retry_at is not None:  # The loss of a worker has counted its attempt already.
        p.action.attempt, p.action.not_before, doubt.retry_at = p.action.attempt + 1, doubt.retry_at, None


def _fail_question(update: ProgressUpdate, rules: SagaRules, outcome: Failed) -> None:
    """A question that raises uses up one of the action's attempts."""
    p, policy = update.progress, outcome.policy or policy_for(update.progress, rules)
    if outcome.was_probe:
        return
    p.action.failures += 1
    if p.action.failures < policy.attempts:
        p.action.not_before = update.now + pause(policy, p.action.failures, outcome.roll)
    else:
        _stop_asking(update, rules, f"Asking the provider failed too. {outcome.error}")


def _stop_asking(update: ProgressUpdate, rules: SagaRules, why: str) -> None:
    p = update.progress
    p.doubt.asking_since = None
    update.note(Remark.GAVE_UP, why)
    give_up(update, f"{p.last_error} {why}".strip(), keep_unwinding=rules.continue_compensating)


def _poll(update: ProgressUpdate, rules: SagaRules, outcome: Pending) -> None:
    p = update.progress
    p.action.polling_since = p.action.polling_since or update.now
    p.action.polls, p.action.losses, p.action.recoveries = p.action.polls + 1, 0, 0
    update.doubt()
    give_up_at = p.action.polling_since + outcome.timeout
    if update.now < give_up_at:
        p.action.not_before = min(update.now + outcome.delay, give_up_at)
    else:
        error = f"{p.step} was still pending after its timeout of {outcome.timeout}."
        update.note(Remark.GAVE_UP, error)
        give_up(update, error, keep_unwinding=rules.continue_compensating)


def _try_again(p: Progress, error: str) -> None:
    if p.hook.name:
        p.hook.error, p.hook.attempt = error, p.hook.attempt + 1
    else:
        p.last_error, p.action.attempt = error, p.action.attempt + 1


def give_up(update: ProgressUpdate, error: str, *, keep_unwinding: bool) -> None:
    """Handles an action that has failed for good. The saga goes on, turns back or fails, depending on the action."""
    p = update.progress
    if p.hook.name:
        p.hook.error, p.hook.given_up = error, True
    elif p.undoing:
        p.last_error = error
        if p.mark(p.index) in OWED:
            p.set_mark(p.index, Mark.STUCK)
        if not (keep_unwinding and p.backward):
            update.fail(error)
    else:
        if p.step and p.mark(p.index) != Mark.IN_DOUBT:
            p.set_mark(p.index, Mark.FAILED)
        if p.step and p.node.optional:
            p.last_error = error
            update.begin_optional_undo(p.index, p.index + 1) if p.mark(p.index) in OWED else update.go_to(p.index + 1)
        elif p.step and p.transition.failure_phase:
            p.last_error, p.transition.has_failed = error, True
            update.fresh_attempts()
        elif p.irreversible_index is None and (p.step or p.cancel_requested):
            update.turn_back(Reason.CANCELLED if p.cancel_requested else Reason.STEP_FAILED, error)
        else:
            # Either the saga is past an irreversible step, or a guard is broken, which is no cause to undo anything.
            honour_cancel(update)
            update.fail(error)


def stall(update: ProgressUpdate, outcome: Stalled, timeout: timedelta) -> Action:
    """Hands the saga back so that a worker tries again. If that goes on for `timeout`, an operator has to step in."""
    p = update.progress
    p.recheck.question = None
    if outcome.began:
        update.doubt()
    p.as_child.reserved = False
    if p.state not in ACTIVE and not owes_hook(p):
        return Action(Do.RELEASE)
    if p.action.stalled_since is None:
        p.action.stalled_since = update.now
        if not outcome.began:
            update.note(Remark.HANDED_BACK, outcome.cause)
    stalled_for = update.now - p.action.stalled_since
    if p.hook.name:
        p.hook.error = outcome.cause
    else:
        p.last_error = outcome.cause
    if stalled_for < timeout:
        return Action(Do.RELEASE, update.now + min(max(stalled_for / 2, _SHORTEST_STALL), _LONGEST_STALL))
    update.note(Remark.GAVE_UP, outcome.cause)
    if p.hook.name:
        p.hook.given_up = True
        return Action(Do.RELEASE)
    update.fail(outcome.cause)
    if outcome.without_code:
        update.drop_hook()
    return Action(Do.RELEASE, update.now if p.hook.name else None)


def recover(
    update: ProgressUpdate, error: str, *, max_recoveries: int, keep_unwinding: bool, alone: bool = True
) -> None:
    """Handles the loss of the worker that held the saga, which may have happened at any point of the current action.

    Unless the action ran `alone`, another attempt in the process may have caused the crash. The loss then does not
    count towards `max_recoveries`.
    """
    p = update.progress
    if p.recheck.question is not None:
        # A question changes nothing. It is asked again after a pause, in case it is what kills workers.
        p.recheck.question, p.recheck.rounds = None, p.recheck.rounds + 1
        p.recheck.not_before = update.now + timedelta(seconds=2 ** min(p.recheck.rounds - 1, 12))
        return
    if p.state not in ACTIVE and not owes_hook(p):
        return
    was_asking = p.doubt.asking_since is not None
    if was_asking and p.doubt.late_at:  # A late result may have begun the asking while an attempt was under way.
        update.note_late_end()
    update.doubt()
    p.as_child.reserved = False
    if p.node.is_group and p.mark(p.index) in OWED and not (p.children.joining or p.hook.name):
        return  # The worker was only advancing the children, which is no reason to give the group up.
    p.action.losses += 1
    p.action.recoveries += alone
    if not alone or p.action.recoveries <= max_recoveries:
        if not was_asking:
            _try_again(p, error)
        return
    error = f"{error} Given up after {max_recoveries} recoveries (MAX_RECOVERIES)."
    if p.doubt.asking_since is not None and not was_asking:
        p.last_error, p.doubt.was_last_attempt = error, True
    else:
        p.doubt.asking_since = None
        give_up(update, error, keep_unwinding=keep_unwinding)


def must_run_alone(p: Progress) -> bool:
    return p.action.losses >= 2
