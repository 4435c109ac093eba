"""An atomic step: its writes and its checkpoint commit together, or neither does."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from django.db import Error
from django.db.backends.base.base import BaseDatabaseWrapper

from sagas._text import describe_exception, storable
from sagas.definition.event import Event
from sagas.engine.actions import Stalled, Succeeded
from sagas.models import HistoryEntry
from sagas.runtime.calling.attempt import Attempt
from sagas.runtime.calling.report import Report
from sagas.runtime.driving.drafting import Draft
from sagas.runtime.driving.settling import settling
from sagas.runtime.driving.tenure import Tenure, wait_for_lock
from sagas.runtime.logs import log
from sagas.store import database, one_writer
from sagas.store import sagas as store
from sagas.store.silence import Watched

#: Seconds for which the checkpoint is tried while somebody else has the saga's row locked. It must not wait for the
#: lock, because its holder may be a view that has cancelled the saga and now waits for a row that the step wrote.
_LOCK_PATIENCE = 1.0


class _Contended(Exception):
    """The checkpoint cannot be written in the step's transaction, which must be rolled back."""


def run_atomically(tenure: Tenure, attempt: Attempt, event: Event | None) -> tuple[Report, Draft | None]:
    """If they were not committed, or nobody can tell, the report is for an ordinary checkpoint."""
    db = database.connection()
    is_outermost, committed, draft = not db.in_atomic_block, False, None

    def on_commit() -> None:
        nonlocal committed
        committed = True
        until_commit.close()

    try:
        with ExitStack() as until_commit:
            until_commit.enter_context(tenure.shift.atomic_turn())
            with one_writer.step_transaction(_off_the_clock(tenure)):
                if is_outermost:
                    db.on_commit(on_commit)  # Runs ahead of any callback of the step's.
                report = attempt.run(event)
                if not tenure.end() or not isinstance(report.outcome, Succeeded):
                    db.set_rollback(True)
                elif db.needs_rollback:
                    step = attempt.progress.step
                    raise RuntimeError(f"{step} swallowed a database error that broke its transaction.")
                else:
                    if is_outermost:
                        _check_deferred_constraints(db)
                    until_commit.enter_context(Watched(db))
                    if is_outermost:
                        until_commit.callback(database.allow_idling, db)
                    draft = _write_inside(tenure, report, limit_idling=is_outermost)
    except _Contended as contended:
        attempt.met_standby = database.is_refusal(contended)
        cause = storable(f"The atomic step was rolled back, as {contended}")
        return attempt.report(Stalled(cause, began=True), HistoryEntry.Outcome.INTERRUPTED, error=cause), None
    except BaseException as error:
        if not committed:
            return attempt.raised(error), None
        log(logging.ERROR, tenure.row, attempt.progress, "an on_commit callback raised", error=error)
    return report, draft


def _check_deferred_constraints(db: BaseDatabaseWrapper) -> None:
    """At the commit, PostgreSQL would wait for the rows that foreign keys name while the saga's row is locked."""
    if db.vendor == "postgresql":
        with db.cursor() as cursor:
            cursor.execute("SET CONSTRAINTS ALL IMMEDIATE")


@contextmanager
def _off_the_clock(tenure: Tenure) -> Iterator[None]:
    """For a wait that has a limit of its own, and does not mean that the step is stuck."""
    tenure.shift.expect(None)
    try:
        with tenure.lease.watch.paused():
            yield
    finally:
        tenure.shift.expect(tenure.lease)


def _write_inside(tenure: Tenure, report: Report, *, limit_idling: bool) -> Draft:
    decide, position = settling(tenure, report), tenure.progress.position
    try:
        if limit_idling:
            database.limit_idling(database.connection())
        give_up_at = time.monotonic() + _LOCK_PATIENCE
        while True:
            draft, version = tenure.draft(decide, report, may_ask=False), tenure.row.version
            if tenure.write_here(draft.change):
                return draft
            if not tenure.follow(store.read(tenure.row.id)) or tenure.progress.position != position:
                break
            if time.monotonic() > give_up_at:
                raise _Contended("another transaction kept the saga locked.")
            if tenure.row.version == version:
                wait_for_lock()
    except Error as error:
        if database.sqlstate(error) == "25P02":  # The step had already broken the transaction.
            raise
        raise _Contended(f"its checkpoint failed: {describe_exception(error).splitlines()[0]}") from error
    raise _Contended("the saga moved while it ran.")
