"""A worker's hold on one saga: the one owner of its row and progress, and of the commits under its lease.

A commit is worked out from the row as last read, and applies only if nobody has written since. If
somebody has (a cancel, an event, a late finisher), the row is read again and the commit is worked out
anew. If the lease has gone to another worker, nothing is written but the fact of having finished late.
"""

import random
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from django.db import Error

from sagas import _clock
from sagas._conf import config
from sagas.definition import registry
from sagas.definition.states import SagaState
from sagas.engine.actions import Action
from sagas.engine.move import Move
from sagas.engine.progress import Progress
from sagas.models import SagaInstance
from sagas.models.progress import progress_of
from sagas.runtime.calling.attempt import Attempt
from sagas.runtime.calling.loop import call_blocking, is_running_here
from sagas.runtime.calling.report import Report
from sagas.runtime.calling.subject import Checkpointed, Subject
from sagas.runtime.calling.timeouts import Stopwatch
from sagas.runtime.driving import lateness, leases, trees
from sagas.runtime.driving.drafting import LET_GO, Decide, Draft, Drafter
from sagas.runtime.driving.shift import Shift
from sagas.runtime.intake.announcing import announce, announce_state
from sagas.store import database
from sagas.store import sagas as store
from sagas.store.change import Change, Claim
from sagas.store.forest import Busy, Forest

T = TypeVar("T")


def wait_for_lock() -> None:
    time.sleep(random.uniform(0.002, 0.03))


class Tenure(Drafter):
    def __init__(self, claim: Claim, shift: Shift) -> None:
        row = claim.row
        assert row.token is not None
        assert row.due_at is not None
        self.row = row
        self.progress = progress_of(row)
        self.blueprint = registry.blueprints.get(row.saga_type)
        self.context = Checkpointed(self.blueprint.context_type) if self.blueprint else None
        self.shift = shift
        self.lease = leases.Lease(row.id, row.token, row.due_at)
        #: If it took over a lease: whether the lost worker's attempt had no neighbours.
        self.lost_alone = self.progress.action.is_alone or (claim.lost_token is not None and claim.lost_token >= 0)
        #: The attempt that is under way.
        self.attempt: Attempt | None = None
        #: Held to end an attempt, since another thread may give it up as stuck, and then acts for this one.
        self.turn = threading.Lock()
        self.given_up: Attempt | None = None
        self.waited, self.fell_due = _clock.now() - claim.fell_due, claim.fell_due
        has_just_started = row.started_at is not None and row.due_at == row.started_at + config().LEASE
        self.is_new = row.state == SagaState.RUNNING and has_just_started

    def announce_start(self) -> None:
        if self.is_new:
            self.is_new = False
            announce_state(self.row, SagaState.PENDING, SagaState.RUNNING)

    def subject(self) -> Subject:
        assert self.blueprint is not None
        assert self.context is not None
        return Subject(self.row, self.progress, self.blueprint, self.context, self.shift.runner, self._poll_cancel)

    def _poll_cancel(self) -> bool:
        read = partial(store.read, self.row.id)
        if not self.shift.shared:
            row = call_blocking(partial(self.shift.books.read, read))
        elif not is_running_here() and database.connection().in_atomic_block:
            row = read()  # On SQLite, the coordinator may be waiting for this transaction.
        else:
            row = self.shift.books.read(read)
        return row is None or row.token != self.lease.token or progress_of(row).cancel_requested

    def begin(self, attempt: Attempt) -> None:
        self.attempt = attempt
        self.lease.expect_within(attempt.timeout, attempt.watch)
        self.shift.expect(self.lease)

    def end(self) -> bool:
        """False if the attempt has been given up as stuck."""
        with self.turn:
            if self.attempt is not None:
                self.attempt = None
                # Validators and signal receivers can hang outside any attempt, too.
                self.lease.expect_within(config().STEP_TIMEOUT.total_seconds(), Stopwatch())
                self.shift.expect(self.lease)
            return self.given_up is None

    def persist(self, function: Callable[[], T]) -> T:
        """Through an outage. That is no hang of this process, but a lease is not kept up for it for long."""
        lease = self.lease

        def call() -> T:
            self.shift.expect(lease)
            try:
                return function()
            except Error:
                lease.failing_since = lease.failing_since or time.monotonic()
                raise

        with lease.watch.paused():
            result = self.shift.persist(call)
        lease.failing_since = None
        self.shift.expect(lease)
        return result

    def read(self, function: Callable[[], T]) -> T:
        return self.persist(partial(self.shift.books.read, function))

    def follow(self, row: SagaInstance | None) -> bool:
        """Go on from the row as it has just been read. False if the lease is gone."""
        if row is None or row.token != self.lease.token:
            return False
        self.row, self.progress = row, progress_of(row)
        return True

    def is_secure(self) -> bool:
        """After a long pause of this process, the saga may be someone else's by now."""
        while self.lease.until - _clock.now() < config().LEASE / 2:
            if self.persist(partial(self.shift.books.call, partial(leases.renew, [self.lease]))):
                break
            row = self.read(partial(store.read, self.row.id))
            if row is None or row.token != self.lease.token:
                return False
            wait_for_lock()
        return True

    def accept(self, draft: Draft) -> Action:
        row, (change, action, report) = self.row, draft.as_written()
        if change.move.progress.state != SagaState.PENDING:
            self.announce_start()
        if report is not None and report.entry is not None:
            self.fell_due = None
        change.apply_to(row)
        self.progress = change.move.progress
        if self.context is not None and report is not None:
            self.context.adopt(row, report.context, report.loaded)
        announce(row, change)
        return action

    def commit(self, decide: Decide, report: Report | None = None, then: Progress | None = None) -> Action | None:
        """Returns the next action, or None if it has to be planned afresh from the row as it now is.

        `then` is the progress at which the report was earned, if that is not the present one.
        """
        then = then or self.progress
        doubtful = False

        def try_once() -> Draft | bool:
            """True to plan afresh, False if the lease is gone."""
            nonlocal doubtful
            while True:
                if doubtful and (held := self._after_refusal(report, then)) is not None:
                    return held
                draft, doubtful = self.draft(decide, report), True
                if self._write(draft.change):
                    return draft

        result = self.persist(try_once)
        if isinstance(result, Draft):
            return self.accept(result)
        return None if result else LET_GO

    def _write(self, change: Change) -> bool:
        if not trees.concerns_others(self.progress, change):
            return self.shift.books.write(self.row, change)
        if trees.is_plain_end(self.progress, change):
            return self.shift.books.end_child(self.row, change)
        return self.shift.books.call(partial(self.write_here, change))

    def write_here(self, change: Change) -> bool:
        """Write on this thread's connection, with no wait for a lock."""
        if not trees.concerns_others(self.progress, change):
            return store.write_many([(self.row, change)])[0]
        try:
            with database.brief(savepoint=True):
                ripple = trees.Ripple(Forest(wait=False), self.progress, change.move.now)
                ripple.forest.lock([self.row.id])
                ripple.commit(self.row, self.progress, change)
        except Busy:
            return False
        return True

    def commit_in_tree(self, decide: Callable[[trees.Ripple, Move], Action]) -> Action:
        """As `commit`, for a decision that is made under the tree's lock. Making it twice must do no harm."""

        def try_once() -> Draft | bool:
            """True if a row is locked, False if the lease is gone."""
            try:
                with database.brief(savepoint=True):
                    ripple = trees.Ripple(Forest(wait=False), self.progress, _clock.now())
                    if not self.follow(ripple.forest.lock([self.row.id])[0]):
                        return False
                    draft = self.draft(partial(decide, ripple), None, may_ask=False)
                    ripple.commit(self.row, self.progress, draft.change)
            except Busy:
                return store.read(self.row.id) is not None
            return draft

        while (result := self.persist(partial(self.shift.books.call, try_once))) is True:
            wait_for_lock()
        return self.accept(result) if result else LET_GO

    def _after_refusal(self, report: Report | None, then: Progress) -> bool | None:
        """After a write that failed, or got no answer: whether the lease is still held, or None to write again."""
        books, version = self.shift.books, self.row.version
        row = books.read(partial(store.read, self.row.id))
        if row is not None and row.version == version:
            wait_for_lock()
            self.lease.failing_since = self.lease.failing_since or time.monotonic()
        held = self.follow(row)
        if report is None or report.entry is None:
            return held
        # The answer to an earlier try may have been lost, and not the try itself.
        if report.recorded and books.read(partial(store.is_recorded, self.row.id, report.entry)):
            return held
        if report.provisional or (row is not None and row.token is None and row.version == version + 1):
            return held
        if held:
            return None
        assert self.blueprint is not None
        record = partial(lateness.record, self.row, self.blueprint.rules, then, report)
        while (written := books.call(record)) is None:
            wait_for_lock()
        for late_row, change in written:
            announce(late_row, change)
        return False
