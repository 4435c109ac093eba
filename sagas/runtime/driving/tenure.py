"""A worker's hold on one saga, and the commits that it makes under that lease.

A commit is worked out from the row as last read, and applies only if nobody has written since. If
somebody has (a cancel, an event, a late finisher), the row is read again and the commit is worked out
anew. If the lease has gone to another worker, nothing is written but the fact of having finished late.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import TypeAlias, TypeVar

from sagas import _clock
from sagas._conf import config
from sagas.definition.blueprint import Blueprint
from sagas.definition.states import Direction
from sagas.engine.actions import Action, Do, Failed, Stalled, Succeeded
from sagas.engine.move import Move
from sagas.engine.outcomes import finish_late
from sagas.engine.progress import Exposure, Progress
from sagas.models import HistoryEntry, SagaInstance
from sagas.runtime.calling.report import Report
from sagas.runtime.calling.subject import Subject
from sagas.runtime.driving.leases import Lease
from sagas.runtime.driving.shift import Shift
from sagas.runtime.intake.announcing import announce, release_events, wake_if_due
from sagas.runtime.logs import log
from sagas.store import database
from sagas.store import sagas as store
from sagas.store.change import Change, Entry
from sagas.store.columns import progress_of

T = TypeVar("T")

#: Changes the move, and says what comes next. It may be called more than once for a commit.
Decide: TypeAlias = Callable[[Move], Action]

LET_GO = Action(Do.REST)


class Contended(Exception):
    """An atomic step's checkpoint cannot be written in its transaction, which must be rolled back."""


@dataclass(slots=True)
class Written:
    change: Change
    action: Action
    report: Report | None


class Tenure:
    def __init__(self, row: SagaInstance, fell_due: datetime, blueprint: Blueprint | None, shift: Shift) -> None:
        assert row.token is not None
        assert row.due_at is not None
        self.row = row
        self.progress = progress_of(row)
        self.blueprint = blueprint
        self.shift = shift
        self.lease = Lease(row.id, row.token, row.due_at)
        self.subject = Subject(row, self.progress, blueprint, shift.runner) if blueprint else None
        #: Only a test's transaction can be open around a whole saga.
        self.in_test = database.connection().in_atomic_block
        self._waited = _clock.now() - fell_due

    def _hold(self, row: SagaInstance, progress: Progress) -> None:
        self.row, self.progress = row, progress
        if self.subject is not None:
            self.subject.row, self.subject.progress = row, progress

    def still_alive(self) -> None:
        """Validators, signal receivers and dead connections can hang outside any attempt, too."""
        self.lease.expect_within(config().STEP_TIMEOUT.total_seconds())

    def persist(self, function: Callable[[], T]) -> T:
        def call() -> T:
            self.still_alive()
            return function()

        return self.shift.persist(call)

    def reread(self) -> bool:
        """False if the lease is gone."""
        row = store.read(self.row.id)
        if row is None or row.token != self.lease.token:
            return False
        self._hold(row, progress_of(row))
        return True

    def write(self, decide: Decide, report: Report | None, *entries: Entry) -> Written | None:
        """One try at a commit. Nothing here changes until `accept` is told that it went through."""
        move = Move(self.progress, _clock.now())
        action = decide(move)
        if report is not None and report.entry is not None:
            entries = (report.entry,)
        change = Change.of(self.row, self.progress, move, entries)
        if self.row.lost_worker:
            change.columns["lost_worker"] = ""
        if report is not None and self.subject is not None:
            change.event = report.event
            change.columns.update(self.subject.context_columns(report.context))

        queue = self.queue_for(move.progress)
        if queue != self.row.queue:
            change.columns["queue"] = queue
        if action.do is Do.REST:
            change.release(action.until)
        elif not self.runs_here(queue):
            change.release(move.now)
            action = LET_GO
        elif self.shift.is_over():
            # It keeps the place in line that its waiting had earned.
            change.release(move.now - self._waited)
            action = LET_GO
        return Written(change, action, report) if store.write(self.row, change) else None

    def queue_for(self, p: Progress) -> str:
        if self.blueprint is None:
            return self.row.queue
        return self.blueprint.queue_of("" if p.hook else p.step)

    def runs_here(self, queue: str) -> bool:
        return self.shift.queue in (None, queue)

    def accept(self, written: Written) -> Action:
        row, move = self.row, written.change.move
        written.change.apply_to(row)
        self._hold(row, move.progress)
        if self.subject is not None and written.report is not None:
            self.subject.adopt(written.report.context)
        if len(move.states) > 1:
            announce(row, move)
            self.persist(lambda: release_events(row, move))
        if not self.runs_here(row.queue):
            wake_if_due(row, move.now)
        return written.action

    def commit(self, decide: Decide, report: Report | None = None, entry: Entry | None = None) -> Action | None:
        """Returns the next action, or None if it has to be planned afresh from the row as it now is.

        `entry` is a history entry that is not a report's.
        """
        before = self.progress
        proof = report.entry if report is not None else entry
        entries = [entry] if entry else []
        doubtful = False

        def try_once() -> Written | bool:
            """True to plan afresh, False if the lease is gone."""
            nonlocal doubtful
            while True:
                if doubtful:
                    held = self.reread()
                    # The answer to an earlier try may have been lost, and not the try itself.
                    if proof is None or store.is_recorded(self.row.id, proof):
                        return held
                    if not held and report is not None and not report.provisional:
                        self._report_late(before, report)
                    if not held or (report is not None and report.provisional):
                        return held
                doubtful = True
                if written := self.write(decide, report, *entries):
                    return written

        result = self.persist(try_once)
        if isinstance(result, Written):
            return self.accept(result)
        return None if result else LET_GO

    def _report_late(self, then: Progress, report: Report) -> None:
        """The one write that a worker makes without the lease. It can only add to what is owed."""
        assert self.blueprint is not None
        assert report.entry is not None
        match report.outcome:
            case Succeeded() | Failed(in_doubt=True) | Stalled(began=True):
                took_effect = then.direction is Direction.EXECUTE and then.exposure != Exposure.NONE
            case _:
                took_effect = False
        entry = {**report.entry, "outcome": HistoryEntry.Outcome.LATE.value, "changes_json": ""}
        entry["detail"] = report.entry["outcome"]
        log(logging.WARNING, self.row, then, "%s finished after its lease was lost", then.action_name)
        with database.atomic():
            row = store.read(self.row.id, lock=True)
            if row is None:
                log(logging.ERROR, self.row, then, "it has been purged, so nothing can undo that")
                return
            progress = progress_of(row)
            move = Move(progress, _clock.now())
            steps, succeeded = self.blueprint.rules.steps, isinstance(report.outcome, Succeeded)
            reopened = took_effect and finish_late(move, then.index, steps[then.step], succeeded=succeeded)
            change = Change.of(row, progress, move, [entry])
            if reopened and row.token is None:
                change.columns["due_at"] = move.now
            store.write(row, change)
            change.apply_to(row)
            announce(row, move)
            wake_if_due(row, move.now)
