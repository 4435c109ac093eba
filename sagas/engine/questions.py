"""When the engine asks a provider, through a step's `verify_execute` and `verify_compensate`.

There are two occasions. An attempt may leave doubt, and then the provider is asked before anything else happens to that
action. Or somebody wants a recheck, and then the finished steps are asked one by one while the saga waits or after it
has ended. `sagas.engine.outcomes` applies the answers of the first kind, and `sagas.engine.rechecks` the others.
"""

from datetime import datetime, timedelta

from sagas.definition.rules import SagaRules, StepRules
from sagas.definition.states import ACTIVE, Direction, SagaState
from sagas.engine.actions import Action, Do
from sagas.engine.progress import Mark, Progress, Recheck
from sagas.engine.update import ProgressUpdate

_LONGEST_PAUSE = timedelta(hours=1)


def has_question(step: StepRules, direction: Direction) -> bool:
    return step.verifies_compensate if direction is Direction.COMPENSATE else step.verifies_execute


def is_in_doubt(p: Progress) -> bool:
    """Says whether an attempt at the current action may have taken effect, for all that we know."""
    if p.doubt.is_ruled_out:
        return False
    if p.undoing:
        return p.index in p.doubt.undos or p.action.losses > 0
    return p.mark(p.index) == Mark.IN_DOUBT


def must_ask(update: ProgressUpdate, step: StepRules) -> bool:
    """Says whether the current action's question comes next. An action that is polling is called again instead."""
    p = update.progress
    p.doubt.has_question = has_question(step, p.direction)
    if not (p.doubt.has_question and is_in_doubt(p) and not p.action.polls):
        p.doubt.asking_since = None
        return False
    if p.doubt.asking_since is None:  # An operator has retried the action, or older code has left the doubt.
        p.doubt.asking_since = update.now
        if p.action.losses or p.doubt.last_attempt is None or p.doubt.last_attempt[:2] != (p.index, p.undoing):
            p.doubt.last_attempt = p.index, p.undoing, update.now
    return True


def next_try(now: datetime, unanswered: int, settles_at: datetime, gives_up_at: datetime) -> datetime:
    """The pause doubles from one second. No pause skips the moment from which a False counts, or the last one."""
    pause = min(timedelta(seconds=2 ** min(unanswered - 1, 12)), _LONGEST_PAUSE)
    return min(now + pause, gives_up_at, settles_at if settles_at > now else gives_up_at)


def direction_to_recheck(p: Progress, index: int) -> Direction | None:
    """Returns which question fits a step's standing, or None if the step is not asked about."""
    mark, is_failed = p.mark(index), p.state == SagaState.FAILED
    if index == p.index and p.operator_fields is not None and not p.undoing:
        return None
    is_stuck_in_doubt = is_failed and mark == Mark.IN_DOUBT and index == p.index and not p.undoing
    if mark in (Mark.UNDONE, Mark.FAILED) or (is_failed and mark == Mark.STUCK and index in p.doubt.undos):
        direction = Direction.COMPENSATE
    elif (mark == Mark.DONE and p.state != SagaState.RESOLVED) or is_stuck_in_doubt:
        direction = Direction.EXECUTE
    else:
        return None
    if visits := [each for name, each, way in p.recheck.marked_done if (name, way) == (p.plan[index], direction)]:
        return None if p.number_of(index) in visits else direction
    by_hand = p.recheck.done_by_hand  # Released code records only the step's name, in the history.
    return None if (p.plan[index], direction.value) in by_hand or (p.plan[index], "") in by_hand else direction


def recheck_or(update: ProgressUpdate, rules: SagaRules, release: Action) -> Action:
    """Called when the saga is about to be released. Returns the next question of a recheck, if one is due."""
    p, recheck = update.progress, update.progress.recheck
    if recheck.cursor is None or (p.state in ACTIVE and p.state != SagaState.WAITING):
        return release
    if recheck.not_before is not None and recheck.not_before > update.now:
        return Action(Do.RELEASE, min(recheck.not_before, release.until or recheck.not_before))
    if (found := _next_question(p, rules, recheck.cursor)) is not None:
        recheck.cursor, recheck.question = found
        return Action(Do.RECHECK)
    if recheck.is_wanted_again or recheck.unanswered:
        if not recheck.is_wanted_again:
            recheck.only, recheck.not_before, recheck.rounds = recheck.unanswered, recheck.again_at, recheck.rounds + 1
        recheck.cursor, recheck.is_wanted_again, recheck.unanswered, recheck.again_at = 0, False, (), None
        return recheck_or(update, rules, release)
    p.recheck = Recheck(
        result=recheck.result,
        findings=recheck.findings,
        unhandled_event=recheck.unhandled_event,
        warning=recheck.warning,
        reopened=recheck.reopened,
        marked_done=recheck.marked_done,
        quiet_since=recheck.quiet_since,
    )
    return release


def _next_question(p: Progress, rules: SagaRules, first: int) -> tuple[int, Direction] | None:
    for index in [each for each in p.recheck.only if each >= first] if p.recheck.only else range(first, len(p.marks)):
        if p.recheck.undos_only and p.mark(index) != Mark.UNDONE:
            continue
        step, direction = rules.steps.get(p.plan[index]), direction_to_recheck(p, index)
        if step is not None and p.mark(index) == Mark.FAILED and direction and not step.verifies_compensate:
            direction = Direction.EXECUTE  # A True then says that something stands.
        if step is not None and direction is not None and has_question(step, direction):
            return index, direction
    return None
