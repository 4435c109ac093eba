"""What happens next.

`advance` makes every change that needs no user code (turning back, passing a step that has no undo,
entering a phase, ending), and stops at the first thing that a worker has to do.
"""

from datetime import datetime

from sagas.definition.rules import SagaRules, StepRules
from sagas.definition.states import ACTIVE, Reason, SagaState
from sagas.engine.actions import Action, Do
from sagas.engine.move import Move, Remark
from sagas.engine.progress import OWED, Exposure, Mark, Progress

CANCELLED = "The saga was cancelled."
EXPIRED = "The saga did not complete within its timeout."

_ACTIONS = {do: Action(do) for do in Do}


def advance(move: Move, rules: SagaRules) -> Action:
    p = move.progress
    action = None
    while action is None:
        if p.state not in ACTIVE:
            action = _after_the_end(move, rules)
        elif p.backward:
            action = _backward(move, rules)
        else:
            action = _forward(move, rules)
    if action.do is not Do.HAND_BACK:
        p.exposure = _exposure(rules.steps[p.step]) if action.do is Do.EXECUTE else Exposure.NONE
    if action.do is not Do.REST and p.not_before is not None and p.not_before > move.now:
        return rest(p, p.not_before)
    return action


def rest(p: Progress, until: datetime | None) -> Action:
    """Rest until then, or until the saga expires if that is sooner."""
    if p.deadline is not None and p.state in ACTIVE and not p.backward and p.sealed is None:
        until = p.deadline if until is None else min(until, p.deadline)
    return Action(Do.REST, until)


def _exposure(step: StepRules) -> Exposure:
    if step.atomic:
        return Exposure.NONE
    return Exposure.IRREVERSIBLE if step.irreversible else Exposure.EFFECT


def _missing_step(p: Progress) -> Action:
    cause = f"This worker's code has no step {p.step!r}. Deploy it, or keep it in `retired_steps`."
    return Action(Do.HAND_BACK, cause=cause)


def _after_the_end(move: Move, rules: SagaRules) -> Action:
    p = move.progress
    if p.hook and p.hook not in rules.hooks:
        move.drop_hook()
    return _ACTIONS[Do.HOOK if p.hook and not p.hook_given_up else Do.REST]


def _forward(move: Move, rules: SagaRules) -> Action | None:
    p = move.progress
    if honour_cancel(move):
        return None
    if p.deadline is not None and p.deadline <= move.now and p.sealed is None:
        move.note(Remark.EXPIRED, EXPIRED)
        move.turn_back(Reason.EXPIRED, EXPIRED)
        return None
    if p.index == len(p.plan):
        return _between_steps(move, rules)
    step = rules.steps.get(p.step)
    if step is None:
        return _missing_step(p)
    # An attempt that may have taken effect settles the question, even if `applies` was added since.
    if step.conditional and not p.admitted and p.mark(p.index) != Mark.IN_DOUBT:
        return _ACTIONS[Do.ASK]
    if step.waits and p.event is None and not p.elapsed:
        return _ACTIONS[Do.LISTEN]
    move.stop_waiting()
    return _ACTIONS[Do.EXECUTE]


def honour_cancel(move: Move) -> bool:
    """Act on a cancel that was waiting for an attempt to settle. True if the saga turned back."""
    p = move.progress
    if not p.cancel_requested:
        return False
    p.cancel_requested = False
    if p.sealed is not None:
        move.note(Remark.CANCEL_TOO_LATE, step=p.plan[p.sealed])
        return False
    move.turn_back(Reason.CANCELLED, CANCELLED)
    return True


def _between_steps(move: Move, rules: SagaRules) -> Action | None:
    p = move.progress
    if p.target_phase or p.target_state:
        _arrive(move)
    elif p.phase and p.phase not in rules.phases:
        return Action(Do.HAND_BACK, cause=f"This worker's code has no phase {p.phase!r}.")
    elif p.phase and not rules.phases[p.phase]:
        return _ACTIONS[Do.LISTEN]
    else:
        move.finish(SagaState.COMPLETED)
    return None


def _arrive(move: Move) -> None:
    """Complete a state machine's transition, whose step has succeeded."""
    p = move.progress
    phase, state, trigger = p.target_phase, p.target_state, p.trigger
    cause = f"{trigger} arrived in the phase {p.phase!r}" if trigger else f"The phase {p.phase!r} timed out"
    move.forget_transition()
    if phase:
        p.phase = phase
        move.note(Remark.PHASE, phase)
    elif state == SagaState.FAILED:
        move.fail(f"{cause}.")
    elif p.sealed is not None:
        move.fail(f"{cause}, but the step {p.plan[p.sealed]} cannot be undone.")
    else:
        move.turn_back(Reason.CANCELLED if trigger else Reason.EXPIRED, f"{cause}.")


def _backward(move: Move, rules: SagaRules) -> Action | None:
    p = move.progress
    if p.mark(p.index) not in OWED:
        if p.last_marked(*OWED) is not None:
            move.go_to_next_undo()
        elif (stuck := p.last_marked(Mark.STUCK)) is not None:
            p.index = stuck
            move.finish(SagaState.FAILED)
        else:
            move.go_to(0)
            move.finish(SagaState.COMPENSATED)
        return None
    step = rules.steps.get(p.step)
    if step is None:
        return _missing_step(p)
    if not step.undoable:
        p.set_mark(p.index, Mark.NOTHING_TO_UNDO)
        return None
    return _ACTIONS[Do.COMPENSATE]
