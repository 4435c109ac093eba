"""Working out one commit of a saga that a worker holds. Nothing here reads or writes."""

from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from typing import NamedTuple, TypeAlias

from sagas import _clock
from sagas.definition.blueprint import Blueprint
from sagas.definition.states import SagaState
from sagas.engine.actions import Action, Do
from sagas.engine.locking import free_locks, grant_locks, withdraw_from_locks
from sagas.engine.move import Move
from sagas.engine.planner import rest
from sagas.engine.progress import OWED, Progress
from sagas.models import SagaInstance
from sagas.runtime.calling.report import Report
from sagas.runtime.calling.subject import Checkpointed
from sagas.runtime.driving import trees
from sagas.runtime.driving.approach import Approach
from sagas.runtime.driving.shift import Shift
from sagas.runtime.intake.children import new_children
from sagas.store.change import Change
from sagas.store.passage import Enter, Halt, Need, Take

#: Changes the move, and says what comes next. It may be called more than once for a commit.
Decide: TypeAlias = Callable[[Move], Action]

LET_GO = Action(Do.REST)
_UNTIL_THE_TREE_IS_STILL = timedelta(seconds=1)


class Draft(NamedTuple):
    change: Change
    action: Action
    report: Report | None

    def as_written(self) -> "Draft":
        """Once it has gone through."""
        passage = self.change.passage
        if passage is None or passage.held is None:
            return self
        passage.held.passage = passage
        return Draft(passage.held, LET_GO, self.report)


def _has_forked(before: Progress, after: Progress) -> bool:
    return before.mark(before.index) not in OWED and after.mark(before.index) in OWED


class Drafter:
    row: SagaInstance
    progress: Progress
    blueprint: Blueprint | None
    context: Checkpointed | None
    shift: Shift
    #: How long it had been due when it was claimed.
    waited: timedelta
    #: When it fell due, until its first action.
    fell_due: datetime | None
    #: It was pending until this claim, and nobody has been told otherwise.
    is_new: bool
    #: The version at which it had ended, and no worker held a descendant.
    still_at: int | None = None

    def queue_for(self, p: Progress) -> str:
        if self.blueprint is None:
            return str(self.row.queue)
        return self.blueprint.queue_of("" if p.hook.name else p.step)

    def runs_here(self, queue: str) -> bool:
        return self.shift.queue in (None, queue)

    def is_atomic(self, p: Progress) -> bool:
        step = self.blueprint.rules.steps.get(p.step) if self.blueprint and not p.hook.name else None
        return step is not None and step.atomic

    def draft(self, decide: Decide, report: Report | None, *, may_ask: bool = True) -> Draft:
        """`may_ask` lets the commit ask at a barrier for the next action, and so be turned into a hold."""
        row, before, move = self.row, self.progress, Move(self.progress, _clock.now())
        action, p = decide(move), move.progress
        approach = Approach(row, before, p, report.outcome if report else None)
        offspring = report.offspring if report is not None and report.offspring and _has_forked(before, p) else ()
        lingers = p.may_keep_locks and self.still_at != row.version
        frees = free_locks(p) if p.must_free_locks and not (p.action.is_stuck or lingers) else ()

        need = None
        if p.action.is_stuck:
            action = LET_GO
        elif lingers:
            action = Action(Do.REST, move.now + _UNTIL_THE_TREE_IS_STILL * before.may_keep_locks)
        else:
            if action.do is not Do.REST and not self.runs_here(self.queue_for(p)):
                action = Action(Do.REST, move.now)
            obstacle = approach.obstacle(self.blueprint, action)
            if isinstance(obstacle, Enter) and self.is_atomic(p) and not self.shift.has_connection():
                may_ask = False  # Its turn at the gate would be out of date by the time that it had one.
            if not isinstance(obstacle, Action | None) and may_ask:
                need = None if p.as_child.reserved or offspring or trees.ripples(before, p) else obstacle
            if action.do is Do.REST:
                is_unanswered = obstacle is not None and not isinstance(need, Take)
                action = Action(Do.REST, move.now) if is_unanswered or row.retried_with else action
            elif (
                not p.action.is_alone
                and self.shift.is_over()
                and not (approach.is_unspent and need)
                and not approach.is_at_the_door()
            ):
                # It keeps the place in line that its waiting had earned.
                action, need = Action(Do.REST, move.now - self.waited), None

        if isinstance(need, Take):
            grant_locks(p)
        elif isinstance(need, Halt) and p.lacks_locks:
            frees = withdraw_from_locks(p)
        change = self._change(move, report)
        if offspring and self.blueprint is not None:
            change.children = new_children(row, before, self.blueprint, offspring)
        if action.do is Do.REST and not p.action.is_stuck:
            change.release(action.until)
        approach.record(change, need, frees, (approach.is_unspent and self.fell_due) or move.now)
        if need is not None and change.passage is not None:
            change.passage.if_held = partial(self._held, move, report, need)
        return Draft(change, action, report)

    def _change(self, move: Move, report: Report | None) -> Change:
        recorded = report is not None and report.recorded and report.entry
        change = Change.of(self.row, self.progress, move, [recorded] if recorded else ())
        if self.row.lost_worker:
            change.columns["lost_worker"] = ""
        if report is not None and self.context is not None:
            change.event = report.event
            change.columns.update(self.context.columns(report.context))
        if not move.progress.action.is_stuck and (queue := self.queue_for(move.progress)) != self.row.queue:
            change.columns["queue"] = queue
        return change

    def _held(self, move: Move, report: Report | None, need: Need) -> Change:
        stays_pending = isinstance(need, Halt) and self.is_new and move.states == [SagaState.RUNNING]
        held = move.held_back(for_locks=isinstance(need, Take), stays_pending=stays_pending)
        p = held.progress
        change = self._change(held, report)
        if stays_pending and not p.is_branch:
            change.columns["started_at"] = None
        change.release(rest(p, None).until)
        return change
