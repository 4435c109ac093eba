"""Driving one claimed saga until it rests, ends or has to be handed back.

The loop is: plan, act, checkpoint. The checkpoint after one action also plans the next, so the stored
progress always says what may be under way, and a saga of n plain steps takes n commits after its claim.
Nothing runs until what is stored agrees with the plan.
"""

import logging
from contextlib import nullcontext
from datetime import datetime
from functools import partial

from django.db import Error

from sagas import _clock
from sagas._conf import config
from sagas._text import describe_exception, storable
from sagas.definition import registry
from sagas.definition.states import SagaState
from sagas.engine.actions import Action, Do, Stalled, Succeeded
from sagas.engine.move import Move
from sagas.engine.outcomes import recover, settle, stall
from sagas.engine.planner import advance
from sagas.errors import InvalidContext, InvalidEvent
from sagas.models import HistoryEntry, SagaInstance
from sagas.runtime.calling.attempt import Attempt
from sagas.runtime.calling.report import Report
from sagas.runtime.calling.subject import Subject
from sagas.runtime.calling.timeouts import call_blocking
from sagas.runtime.driving import leases
from sagas.runtime.driving.listening import current_event, listen
from sagas.runtime.driving.shift import Shift
from sagas.runtime.driving.tenure import LET_GO, Contended, Decide, Tenure, Written
from sagas.runtime.intake.announcing import announce_state
from sagas.runtime.logs import log
from sagas.store import database
from sagas.store import sagas as store
from sagas.store.columns import progress_of

_ATOMIC_TRIES = 20


def claim(shift: Shift, queue: str, since: datetime | None) -> tuple[SagaInstance, datetime] | None:
    unanswered = None

    def try_once() -> tuple[SagaInstance, datetime] | None:
        nonlocal unanswered
        now = _clock.now()
        if unanswered is not None and (row := store.find_claim(queue, unanswered)):
            return row, now
        unanswered = store.new_lease(shift.runner.worker, now)
        return store.claim(queue, since, now, unanswered)

    claimed = shift.persist(try_once)
    if claimed is not None and claimed[0].state == SagaState.RUNNING:
        row = claimed[0]
        if row.started_at and row.due_at == row.started_at + config().LEASE:
            announce_state(row, SagaState.PENDING, SagaState.RUNNING)
    return claimed


def drive(row: SagaInstance, fell_due: datetime, shift: Shift) -> None:
    tenure = Tenure(row, fell_due, registry.blueprints.get(row.saga_type), shift)
    if tenure.subject is not None:
        tenure.subject.poll_cancel = partial(call_blocking, partial(_cancel_requested, tenure.lease))
    # Inside a test's transaction, no other connection can see the row to claim it or to renew its lease.
    with nullcontext() if tenure.in_test else leases.keep(tenure.lease):
        tenure.still_alive()
        action = None
        while action is None or action.do is not Do.REST:
            action = _take_up(tenure) if action is None else _act(tenure, action)


def _unfit(tenure: Tenure) -> str:
    """Why this process can run nothing of the saga, if that is so."""
    if tenure.subject is None:
        return f"This worker's code has no saga type {tenure.row.saga_type!r}."
    try:
        tenure.subject.check_context()
    except InvalidContext as error:
        return storable(f"This worker's code cannot load the context. {error}")
    return ""


def _take_up(tenure: Tenure) -> Action | None:
    """Plan from the row as it was claimed or read again, and store the plan if it changes anything."""
    row, p, blueprint = tenure.row, tenure.progress, tenure.blueprint
    lost = f"The worker {row.lost_worker} was lost." if row.lost_worker else ""
    # A loss is counted before the context is loaded, since that may be what kills each worker.
    unfit = "" if lost and blueprint is not None else _unfit(tenure)

    def decide(move: Move) -> Action:
        if lost:
            keep_unwinding = blueprint is not None and blueprint.rules.continue_compensating
            recover(move, lost, max_recoveries=config().MAX_RECOVERIES, keep_unwinding=keep_unwinding)
        if unfit or blueprint is None:
            return stall(move, Stalled(unfit, without_code=True), config().STALL_TIMEOUT)
        return advance(move, blueprint.rules)

    if unfit:
        log(logging.WARNING, row, p, "handed back. %s", unfit)
    if lost:
        log(logging.WARNING, row, p, "recovering, as the worker %s was lost", row.lost_worker)
        entry = {
            "kind": HistoryEntry.Kind.ATTEMPT.value,
            "outcome": HistoryEntry.Outcome.LOST.value,
            "step": p.action_name,
            "direction": p.direction.value,
            "attempt": p.action_attempt,
            "started_at": _clock.now(),
            "worker": row.lost_worker,
            "error": lost,
        }
        return tenure.commit(decide, entry=entry)
    move = Move(p, _clock.now())
    action = decide(move)
    if action.do is not Do.REST and move.progress == p and tenure.runs_here(tenure.queue_for(p)):
        return action
    return tenure.commit(decide)


def _act(tenure: Tenure, action: Action) -> Action | None:
    subject = tenure.subject
    assert subject is not None
    if _unfit(tenure):
        return None
    # After a long pause of this process, the saga may be someone else's by now.
    if tenure.lease.is_worn() and not tenure.persist(tenure.lease.renew):
        return LET_GO
    if action.do is Do.HAND_BACK:
        log(logging.WARNING, tenure.row, tenure.progress, "handed back. %s", action.cause)
        return _checkpoint(tenure, Report(Stalled(action.cause)))
    try:
        has_event = action.do is Do.EXECUTE and subject.progress.event is not None
        event = tenure.persist(lambda: current_event(subject)) if has_event else None
    except InvalidEvent as error:
        return _checkpoint(tenure, Report(Stalled(storable(f"This worker's code cannot load the event. {error}"))))

    attempt = Attempt(subject, database.as_if_autocommit if tenure.in_test else nullcontext)
    tenure.lease.expect_within(attempt.timeout)
    if action.do is Do.ASK:
        report = attempt.ask()
    elif action.do is Do.LISTEN:
        report = tenure.persist(lambda: listen(attempt))
    elif attempt.step is not None and attempt.step.atomic:
        report, written = _run_atomically(tenure, attempt, partial(attempt.run, event))
        if written is not None:
            tenure.still_alive()
            return tenure.accept(written)
    else:
        report = attempt.run(event)
    if report.entry is not None and "error" in report.entry:
        # An alarm may have left a connection in the middle of a query.
        database.drop_connections(only_broken=not attempt.timed_out)
    return _checkpoint(tenure, report)


def _settling(tenure: Tenure, subject: Subject, report: Report) -> Decide:
    position, rules = tenure.progress.position, subject.blueprint.rules

    def decide(move: Move) -> Action:
        if move.progress.position != position:
            return advance(move, rules)  # An operator or a late finisher has overtaken the action.
        return settle(move, rules, report.outcome, stall_timeout=config().STALL_TIMEOUT)

    return decide


def _checkpoint(tenure: Tenure, report: Report) -> Action | None:
    assert tenure.subject is not None
    return tenure.commit(_settling(tenure, tenure.subject, report), report)


def _run_atomically(tenure: Tenure, attempt: Attempt, run: partial[Report]) -> tuple[Report, Written | None]:
    """Commit the step's writes and its checkpoint together, or neither.

    If they were not committed, or nobody can tell, the report is for an ordinary checkpoint.
    """
    db, position = database.connection(), tenure.progress.position
    committed, written = [], None
    try:
        with database.atomic():
            if len(db.atomic_blocks) == 1:
                db.on_commit(lambda: committed.append(True))  # Runs ahead of any callback of the step's.
            report = run()
            if not isinstance(report.outcome, Succeeded):
                db.set_rollback(True)
                return report, None
            if db.needs_rollback:
                raise RuntimeError(f"{attempt.progress.step} swallowed a database error that broke its transaction.")
            written = _write_inside(tenure, attempt.subject, report, position)
    except Contended as contended:
        cause = storable(f"The atomic step was rolled back, as {contended}")
        return attempt.report(Stalled(cause, began=True), HistoryEntry.Outcome.INTERRUPTED, error=cause), None
    except Exception as error:
        if not committed:
            return attempt.raised(error), None
        log(logging.ERROR, tenure.row, attempt.progress, "an on_commit callback raised", exc_info=error)
    return report, written


def _write_inside(tenure: Tenure, subject: Subject, report: Report, position: object) -> Written:
    decide = _settling(tenure, subject, report)
    try:
        for _ in range(_ATOMIC_TRIES):
            if written := tenure.write(decide, report):
                return written
            if not tenure.reread() or tenure.progress.position != position:
                break
    except Error as error:
        if database.sqlstate(error) == "25P02":  # The step had already broken the transaction.
            raise
        raise Contended(f"its checkpoint failed: {describe_exception(error)}") from error
    raise Contended("the saga moved while it ran.")


def _cancel_requested(lease: leases.Lease) -> bool:
    row = store.read(lease.saga_id)
    return row is None or row.token != lease.token or progress_of(row).cancel_requested
