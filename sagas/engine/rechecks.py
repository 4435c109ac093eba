"""A recheck asks the provider about a saga's finished steps, and acts on each answer by that step's standing.

Only one answer ever runs code: an undo that the provider says has not happened is owed again. That uses the mechanism
of late results, so the undo gets a new idempotency key. It happens once for each step. Everything else that disagrees
becomes a `Finding`, which needs an operator's attention.
"""

from datetime import datetime

from sagas.definition.rules import SagaRules
from sagas.definition.states import ACTIVE, SagaState
from sagas.engine import questions, repairs
from sagas.engine.actions import Action, Do, Failed, LaneNamed, Outcome, Refused, Stalled, Verified
from sagas.engine.late_results import apply_late_result
from sagas.engine.outcomes import give_up, succeed
from sagas.engine.planner import advance
from sagas.engine.progress import Finding, Mark, Mismatch, Progress, RecheckResult
from sagas.engine.update import ProgressUpdate, Remark


def request(
    update: ProgressUpdate,
    rules: SagaRules,
    *,
    is_held: bool,
    undos_only: bool,
    last_attempt_at: datetime | None,
    done_by_hand: tuple[tuple[str, str], ...],
) -> bool:
    """Starts a recheck, and ends the pause of an action that is polling or asking. Returns True if the saga is due."""
    p, recheck = update.progress, update.progress.recheck
    is_pausing = p.state in ACTIVE and bool(p.action.polls or p.doubt.asking_since) and not undos_only
    if is_pausing:
        p.action.not_before = None
    if is_held and p.state in ACTIVE and not undos_only:
        p.doubt.is_woken = True
    if rules.has_questions:
        if recheck.cursor is None:
            recheck.cursor, recheck.undos_only = 0, undos_only
        else:
            recheck.is_wanted_again, recheck.undos_only = True, recheck.undos_only and undos_only
        recheck.not_before, recheck.only, recheck.result = None, (), RecheckResult.AGREED
        recheck.last_attempt_at, recheck.done_by_hand = last_attempt_at, done_by_hand
    return is_pausing or (rules.has_questions and (p.state == SagaState.WAITING or p.state not in ACTIVE))


def apply_answer(update: ProgressUpdate, rules: SagaRules, outcome: Outcome) -> Action:
    """Applies the outcome of the question that the recheck has just asked, and returns the next action."""
    p, recheck = update.progress, update.progress.recheck
    if isinstance(outcome, LaneNamed):
        return Action(Do.RECHECK)
    assert recheck.cursor is not None
    index, step = recheck.cursor, rules.steps.get(p.plan[recheck.cursor])
    recheck.question = None
    if step is None or questions.direction_to_recheck(p, index) is None:  # A deploy or a child has changed things.
        return _go_on(update, rules)
    settles_at = (recheck.last_attempt_at or datetime.min.replace(tzinfo=update.now.tzinfo)) + step.settle_time
    answer = outcome.answer if isinstance(outcome, Verified) else None
    if answer is not None and p.mark(index) == Mark.FAILED and not step.verifies_compensate:
        answer = not answer  # The step was asked whether it has happened.
    if isinstance(outcome, Verified) and answer is False and outcome.asked_at < settles_at:
        answer = None
    is_stuck = p.mark(index) in (Mark.STUCK, Mark.IN_DOUBT)

    if answer:
        recheck.findings = tuple(each for each in recheck.findings if each.index != index)
        if is_stuck:
            _go_on_from_stuck(update, rules, index)
    elif is_stuck:
        _set_result(p, RecheckResult.FLAGGED)  # The saga needs attention already.
    elif answer is None:
        recheck.asking_since = recheck.asking_since or update.now
        gives_up_at = recheck.asking_since + step.verify_timeout
        if update.now < gives_up_at:  # The later steps are asked first, and this one again after a pause.
            again = questions.next_try(update.now, recheck.rounds + 1, settles_at, gives_up_at)
            recheck.unanswered = (*recheck.unanswered, index)
            recheck.again_at = min(again, recheck.again_at or again)
            return _go_on(update, rules)
        _find(update, index, Mismatch.UNANSWERED, _error_of(outcome))
    elif p.mark(index) == Mark.UNDONE:
        recheck.is_refuted = True
        return Action(Do.REOPEN)
    else:
        _find(update, index, Mismatch.NOT_STANDING if p.mark(index) == Mark.DONE else Mismatch.STILL_STANDING)
        if p.state == SagaState.FAILED and index == p.index and p.mark(index) == Mark.FAILED and not p.undoing:
            # The step was refused, and has taken effect after all. A retry must not repeat it.
            update.put_in_doubt(is_irreversible=step.irreversible)
    return _go_on(update, rules)


def reopen(update: ProgressUpdate, rules: SagaRules, *, is_superseded: bool) -> None:
    """Acts on an undo that the provider says has not happened. The caller has locked the saga and its ancestors.

    If a restart or a retry has replaced the saga, whatever stands may belong to its successor, and is left alone.
    """
    p, recheck = update.progress, update.progress.recheck
    index = recheck.cursor
    assert index is not None
    recheck.is_refuted, recheck.cursor = False, index + 1
    if p.mark(index) != Mark.UNDONE:
        return
    is_second_time, name = index in recheck.reopened, p.plan[index]
    cannot_stop = is_second_time and not p.backward and p.state != SagaState.COMPLETED
    if is_superseded or p.state == SagaState.RESOLVED or cannot_stop:
        _find(update, index, Mismatch.STILL_STANDING)
        return
    recheck.findings = tuple(each for each in recheck.findings if each.index != index)
    recheck.reopened, recheck.last_attempt_at = (*recheck.reopened, *[index] * (not is_second_time)), update.now
    was_failed = p.state == SagaState.FAILED
    apply_late_result(update, index, rules.steps[name], succeeded=False)
    _set_result(p, RecheckResult.FLAGGED if is_second_time or was_failed else RecheckResult.MENDED)
    if p.state == SagaState.WAITING and p.node.is_group:  # The undo has to wait for the children, which may never end.
        _find(update, index, Mismatch.STILL_STANDING)
    elif was_failed:  # The undo has to wait for an operator, who may resolve the saga for its other failure.
        _find(update, index, Mismatch.STILL_STANDING)
        if is_second_time:
            p.set_mark(index, Mark.STUCK)
    elif is_second_time and p.state in ACTIVE:
        if p.backward:
            update.go_to(index)
        else:
            p.optional.pending_undos = tuple(each for each in p.optional.pending_undos if each != index)
            update.begin_optional_undo(index, p.index)
        give_up(update, f"The provider says for the second time that {name} has not been undone.", keep_unwinding=False)


def note_unhandled_event(update: ProgressUpdate, name: str | None) -> None:
    """Records the name of an event that had to be handled and was not, or that there is no such event any more."""
    recheck = update.progress.recheck
    if name and not recheck.unhandled_event:
        update.note(Remark.MISMATCH, f"The event {name} was not handled.", step="")
    recheck.unhandled_event = name or ""


def mark_quiet_since(update: ProgressUpdate, version: int, last_entry: int) -> None:
    update.progress.recheck.quiet_since = version, last_entry


def why_not_dismiss(p: Progress) -> str:
    if p.state == SagaState.FAILED or p.hook.given_up:
        return "it has a stuck action. Retry it, mark it done or resolve it"
    return "" if p.mismatch is not None else "nothing that can be dismissed has been found"


def dismiss(update: ProgressUpdate) -> None:
    recheck = update.progress.recheck
    recheck.findings = tuple(each._replace(is_dismissed=True) for each in recheck.findings)
    recheck.unhandled_event = recheck.warning = ""


def _go_on(update: ProgressUpdate, rules: SagaRules) -> Action:
    recheck = update.progress.recheck
    assert recheck.cursor is not None
    recheck.cursor += 1
    return advance(update, rules)


def _go_on_from_stuck(update: ProgressUpdate, rules: SagaRules, index: int) -> None:
    """The stuck action has happened after all. Any other undo that is stuck stays so."""
    p = update.progress
    _set_result(p, RecheckResult.MENDED)
    if index != p.index:
        p.set_mark(index, Mark.UNDONE)
        update.forget_undo_doubt(index)
    elif not repairs.why_not_retry(p):
        update.resume()
        succeed(update, rules.steps[p.step])


def _find(update: ProgressUpdate, index: int, kind: Mismatch, error: str = "") -> None:
    p, recheck = update.progress, update.progress.recheck
    _set_result(p, RecheckResult.UNANSWERED if kind is Mismatch.UNANSWERED else RecheckResult.FLAGGED)
    known = next((each for each in recheck.findings if each.index == index), None)
    # The same answer raises nothing again, and silence does not replace what the provider has said.
    if known is None or (known.kind != kind and (kind is not Mismatch.UNANSWERED or known.is_dismissed)):
        recheck.findings = (*(each for each in recheck.findings if each.index != index), Finding(index, kind))
        update.note(Remark.MISMATCH, f"{kind.describe(p.plan[index])} {error}".strip(), step=p.plan[index])


def _set_result(p: Progress, result: RecheckResult) -> None:
    p.recheck.result = max(p.recheck.result, result)


def _error_of(outcome: Outcome) -> str:
    if isinstance(outcome, Stalled):
        return outcome.cause
    return outcome.error if isinstance(outcome, Failed | Refused) else ""
