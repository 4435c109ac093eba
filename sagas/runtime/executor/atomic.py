"""The transaction of an atomic step, in which the step's writes and its checkpoint commit together or not at all."""

import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext

from django.db import Error
from django.db.backends.base.base import BaseDatabaseWrapper

from sagas._conf import config
from sagas._text import describe_exception, storable
from sagas.db import database, sqlite
from sagas.db import errors as db_errors
from sagas.db.watchdog import Watched
from sagas.engine.actions import Stalled, Succeeded
from sagas.models import HistoryEntry
from sagas.runtime.attempts.attempt import Attempt
from sagas.runtime.attempts.records import AttemptResult
from sagas.runtime.attempts.tasks import refusing_queries_on_other_threads
from sagas.runtime.executor.builder import Draft
from sagas.runtime.executor.leases import Lease
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.runtime.logs import log

#: The seconds for which the checkpoint is tried while somebody else has the saga's row locked. It must not wait for the
#: lock, because the holder may be a view that has cancelled the saga and now waits for a row that the step wrote.
LOCK_PATIENCE = 1.0


class Contended(Exception):
    """The checkpoint cannot be written in the step's transaction, which must therefore be rolled back."""


def run(
    attempt: Attempt,
    call: Callable[[], AttemptResult],
    policy: ExecutionPolicy,
    lease: Lease,
    end_attempt: Callable[[], bool],
    write_checkpoint: Callable[[AttemptResult], Draft],
) -> tuple[AttemptResult, Draft | None]:
    """Returns the result, and the checkpoint if it was committed.

    If it was not, or if nobody can tell, the caller stores the result with an ordinary checkpoint.
    """
    db = database.connection()
    is_outermost, committed, draft = not db.in_atomic_block, False, None

    def on_commit() -> None:
        nonlocal committed
        committed = True
        until_commit.close()

    try:
        with ExitStack() as until_commit:
            until_commit.enter_context(policy.write_turn())
            with sqlite.step_transaction(_off_the_clock(policy, lease)):
                if is_outermost:
                    db.on_commit(on_commit)  # This runs before any callback that the step registers.
                with refusing_queries_on_other_threads(db.alias) if config().STRICT else nullcontext():
                    result = call()
                if not end_attempt() or not isinstance(result.outcome, Succeeded):
                    db.set_rollback(True)
                elif db.needs_rollback:
                    step = attempt.progress.step
                    raise RuntimeError(f"{step} swallowed a database error that broke its transaction.")
                else:
                    if is_outermost:
                        until_commit.callback(database.allow_idling, db)
                        _prepare_for_checkpoint(db)
                    until_commit.enter_context(Watched(db))
                    with _as_contention(), database.trusted(db):
                        draft = write_checkpoint(result)
    except Contended as contended:
        attempt.met_standby = db_errors.is_refusal(contended)
        cause = storable(f"The atomic step was rolled back, as {contended}")
        return attempt.result(Stalled(cause, began=True), HistoryEntry.Outcome.INTERRUPTED, error=cause), None
    except BaseException as error:
        if not committed:
            return attempt.raised(error), None
        log(logging.ERROR, attempt.input.row, attempt.progress, "an on_commit callback raised", error=error)
    return result, draft


def _prepare_for_checkpoint(db: BaseDatabaseWrapper) -> None:
    """At the commit, PostgreSQL would wait for the rows that foreign keys name while the saga's row is locked.

    So deferred constraints are checked now. A violation is the step's own failure.
    """
    with nullcontext() if db.vendor == "postgresql" else _as_contention():
        database.limit_idling(db, check_constraints=True)


@contextmanager
def _as_contention() -> Iterator[None]:
    """An error of our own statements is not the step's fault, unless the step had already broken the transaction."""
    try:
        yield
    except Error as error:
        if db_errors.sqlstate(error) == "25P02":
            raise
        raise Contended(f"its checkpoint failed: {describe_exception(error).splitlines()[0]}") from error


@contextmanager
def _off_the_clock(policy: ExecutionPolicy, lease: Lease) -> Iterator[None]:
    """The wait for SQLite's lock has a limit of its own, and does not mean that the step is stuck."""
    policy.report_deadline(None)
    try:
        with lease.watch.paused():
            yield
    finally:
        policy.report_deadline(lease)
