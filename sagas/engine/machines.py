"""How a state machine's transition ends: in its target, with a commit, or in the phase of its `on_failure`."""

from typing import TypeVar

from sagas.definition.rules import SagaRules
from sagas.definition.shape import Kind, Shape
from sagas.definition.states import Reason, SagaState
from sagas.engine.progress import OWED, CurrentTransition, Mark, Progress
from sagas.engine.update import ProgressUpdate, Remark

T = TypeVar("T")

#: An undo can bounce after a commit. So the plan keeps this many undone visits that a recheck can ask about.
MOST_UNDOS_KEPT = 12


def commit_is_due(p: Progress) -> bool:
    """Says whether a committing transition has nothing left to do, so that a cancel can no longer come before it.

    A child first needs a reservation from its ancestors, as for an irreversible step, unless they are sealed already.
    """
    if not p.transition.commits or p.index < len(p.plan) or p.undoing or p.optional.pending_undos:
        return False
    return p.ancestry is None or p.as_child.reserved or p.has_committed or p.is_past_irreversible


def complete_transition(update: ProgressUpdate, rules: SagaRules) -> None:
    """Completes a transition whose steps have all succeeded."""
    p = update.progress
    phase, state, trigger = p.transition.phase, p.transition.state, p.transition.trigger
    cause = f"{trigger} arrived in the phase {p.phase!r}" if trigger else f"The phase {p.phase!r} timed out"
    if p.transition.commits:
        _commit(update, rules)
    update.forget_transition()
    if phase:
        p.phase = phase
        update.note(Remark.PHASE, phase)
    elif state == SagaState.FAILED:
        update.fail(f"{cause}.")
    elif p.irreversible_index is not None:
        update.fail(f"{cause}, but the step {p.plan[p.irreversible_index]} cannot be undone.")
    else:
        update.turn_back(Reason.CANCELLED if trigger else Reason.EXPIRED, f"{cause}.")


def _commit(update: ProgressUpdate, rules: SagaRules) -> None:
    """Drops every visit from the plan, except those that still need their clean-up, and the latest refunds."""
    p, machine, recheck = update.progress, update.progress.machine, update.progress.recheck
    cleaned = {name for name, step in rules.steps.items() if step.always_undo}
    standing = [index for index in range(len(p.plan)) if p.mark(index) in OWED]
    asked = {name for name, step in rules.steps.items() if step.verifies_compensate}
    undone = [index for index, name in enumerate(p.plan) if p.mark(index) == Mark.UNDONE and name in asked]
    to_keep = [*(index for index in standing if p.plan[index] in cleaned), *undone[-MOST_UNDOS_KEPT:]]
    kept = {old: new for new, old in enumerate(sorted(to_keep))}
    final = [p.plan[i] for i in standing if i not in kept and p.shape.node_at(i).kind is not Kind.IF]

    def moved(by_index: dict[int, T]) -> dict[int, T]:
        return {kept[index]: value for index, value in by_index.items() if index in kept}

    for finding in recheck.findings:  # What needs attention must not disappear with its step.
        if not finding.is_dismissed and finding.index not in kept:
            recheck.warning = recheck.warning or finding.kind.describe(p.plan[finding.index])
    recheck.findings = tuple(each._replace(index=kept[each.index]) for each in recheck.findings if each.index in kept)
    recheck.reopened = tuple(kept[index] for index in recheck.reopened if index in kept)
    # The latest of each action stays too. With none left, a recheck would go by the history, and skip every visit.
    latest = {(each[0], each[2]): each for each in recheck.marked_done}.values()
    recheck.marked_done = tuple(each for each in recheck.marked_done if each in latest or p.index_of(each[1]) in kept)
    recheck.only = recheck.unanswered = ()
    recheck.cursor = None if recheck.cursor is None else 0

    machine.kept, machine.had_groups = tuple(map(p.number_of, kept)), p.has_groups
    machine.dropped += len(p.plan) - len(kept)
    machine.committed_at, machine.committed_steps = update.now, tuple(dict.fromkeys([*machine.committed_steps, *final]))
    p.plan, p.marks = tuple(p.plan[index] for index in kept), "".join(p.marks[index] for index in kept)
    p.shape = Shape.of({new: p.shape.node_at(old) for old, new in kept.items()})
    p.undo_rounds, p.execute_rounds = moved(p.undo_rounds), moved(p.execute_rounds)
    p.irreversible_index, p.irreversible_confirmed, p.last_error = None, False, ""
    p.doubt.undos, p.doubt.last_attempt, p.children.merged_back = (), None, ()
    update.go_to(len(p.plan))
    update.note(Remark.COMMITTED, step="")


def follow_on_failure(update: ProgressUpdate, rules: SagaRules) -> None:
    """The transition's step has failed for good. Whatever may stand of it is undone, and the machine goes on."""
    p, transition = update.progress, update.progress.transition
    transition.has_failed = False
    if p.mark(p.index) == Mark.IN_DOUBT and (rules.steps[p.step].irreversible or not rules.steps[p.step].undoable):
        update.fail(f"{p.last_error} {p.step} may have taken effect, and it cannot be undone.")
        return
    update.note(Remark.ON_FAILURE, transition.failure_phase)
    visits = [index for index in range(p.index, transition.first_index - 1, -1) if p.mark(index) in OWED]
    owed = [index for index in visits if p.plan[index] not in rules.steps or rules.steps[p.plan[index]].undoable]
    p.optional.pending_undos = (*owed, *p.optional.pending_undos)
    p.transition = CurrentTransition(phase=transition.failure_phase, trigger=transition.trigger)
    update.go_to(len(p.plan))
