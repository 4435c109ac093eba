"""Driving one claimed saga until it rests, ends or has to be handed back.

The loop is: plan, act, checkpoint. The checkpoint after one action also plans the next, so the stored
progress always says what may be under way, and a saga of n plain steps takes n commits after its claim.
Nothing runs until what is stored agrees with the plan.
"""

import logging
from contextlib import ExitStack, nullcontext
from functools import partial

from sagas import _clock
from sagas._conf import config
from sagas._text import storable
from sagas.engine.actions import Action, Do, Sorted, Stalled
from sagas.engine.move import Move
from sagas.engine.outcomes import must_run_alone, recover, stall
from sagas.engine.planner import advance
from sagas.engine.progress import RunMode
from sagas.errors import InvalidContext, InvalidEvent
from sagas.models import HistoryEntry
from sagas.models.holds import LOCKS, Place
from sagas.runtime.calling.attempt import Attempt
from sagas.runtime.calling.carrying import NotRestored, carrying
from sagas.runtime.calling.grouping import ATTEMPTS, Join
from sagas.runtime.calling.isolation import isolated
from sagas.runtime.calling.preliminaries import Declare, Sort
from sagas.runtime.calling.report import Report
from sagas.runtime.driving import clearing, retrying
from sagas.runtime.driving.approach import GATED, pause_of
from sagas.runtime.driving.atomic import run_atomically
from sagas.runtime.driving.drafting import LET_GO
from sagas.runtime.driving.listening import current_event, listen
from sagas.runtime.driving.settling import checkpoint, resume_stuck
from sagas.runtime.driving.tenure import Tenure, wait_for_lock
from sagas.runtime.driving.trees import Ripple
from sagas.runtime.logs import log
from sagas.store import barriers, database
from sagas.store import sagas as store
from sagas.store.forest import children_to_join, is_still_below
from sagas.store.silence import each_statement_watched

_KINDS = {**ATTEMPTS, Do.DECLARE: Declare, Do.SORT: Sort}


def drive(tenure: Tenure) -> None:
    row, shift, db = tenure.row, tenure.shift, database.connection()
    in_test = db.in_atomic_block  # Only a test's transaction can be open around a whole saga.
    shift.books.keep(tenure.lease)
    try:
        with each_statement_watched(db):
            shift.expect(tenure.lease)
            clearing.read_pauses(tenure)
            if not pause_of(row, tenure.progress):
                tenure.announce_start()
            action = None
            while action is None or action.do is not Do.REST:
                action = _take_up(tenure) if action is None else _go_on(tenure, action, in_test)
    finally:
        shift.books.drop(tenure.lease)
        shift.expect(None)


def _go_on(tenure: Tenure, action: Action, in_test: bool) -> Action | None:
    if action.do in GATED:
        _reserve_connection(tenure)
    if isinstance(obstacle := clearing.obstacle_to(tenure, action), Action):
        action = obstacle
    elif obstacle is not None:
        return clearing.ask(tenure)
    elif (cleared := clearing.await_roots_locks(tenure, action)) is not action:
        return cleared
    if action.do in (Do.TEND, Do.PLEDGE):
        return tenure.commit_in_tree(partial(_with_the_tree, tenure))
    if tenure.shift.shared and must_run_alone(tenure.progress):
        return _act_alone(tenure)
    return isolated(tenure.shift.variables, _act, tenure, action, in_test)


def _reserve_connection(tenure: Tenure) -> None:
    """An atomic step waits for its connection before it passes a pause or a gate, as that wait can be long."""
    if tenure.is_atomic(tenure.progress):
        tenure.shift.reserve_connection()


def _take_up(tenure: Tenure) -> Action | None:
    """Plan from the row as it was claimed or read again, and store the plan if it changes anything.

    The context is not loaded yet, since that may be what kills each worker.
    """
    if tenure.row.retried_with is not None and not tenure.row.lost_worker:
        return _retry_with_ancestor(tenure)
    row, p, blueprint = tenure.row, tenure.progress, tenure.blueprint
    lost = f"The worker {row.lost_worker} was lost." if row.lost_worker and not p.action.is_stuck else ""
    missing = "" if blueprint else f"This worker's code has no saga type {row.saga_type!r}."

    def decide(move: Move) -> Action:
        move.set_run_mode(RunMode.NORMAL)
        if lost:
            keep_unwinding = blueprint is not None and blueprint.rules.continue_compensating
            most = config().MAX_RECOVERIES
            recover(move, lost, max_recoveries=most, keep_unwinding=keep_unwinding, alone=tenure.lost_alone)
        if blueprint is None:
            return stall(move, Stalled(missing, without_code=True), config().STALL_TIMEOUT)
        return advance(move, blueprint.rules)

    if p.may_keep_locks and tenure.read(partial(is_still_below, row, p, _clock.now())):
        tenure.still_at = row.version
    if missing:
        log(logging.WARNING, row, p, "handed back. %s", missing)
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
        return tenure.commit(decide, Report(Stalled(lost), entry, provisional=True))
    move = Move(p, _clock.now())
    action = decide(move)
    is_ready = action.do is not Do.REST and row.place != Place.WAITING and not p.must_free_locks
    if is_ready and tenure.runs_here(tenure.queue_for(p)):
        if move.progress == p:
            return action
        # What has to be asked first has no effect, and the commit of its answer stores the plan.
        if move.is_unchanged_but_for_exposure(p) and isinstance(
            question := clearing.obstacle_to(tenure, action), Action
        ):
            return question
    if action.do in GATED and row.place == Place.WAITING and row.barrier != LOCKS:
        _reserve_connection(tenure)  # It keeps its turn at the gate only if this commit asks for it.
    return tenure.commit(decide)


def _retry_with_ancestor(tenure: Tenure) -> Action | None:
    tenure.persist(partial(tenure.shift.books.call, partial(retrying.retry_marked, tenure.row)))
    if not tenure.follow(tenure.read(partial(store.read, tenure.row.id))):
        return LET_GO
    if tenure.row.retried_with is not None:
        wait_for_lock()
    return None


def _with_the_tree(tenure: Tenure, ripple: Ripple, move: Move) -> Action:
    assert tenure.blueprint is not None
    move.stop_running_alone()
    return ripple.proceed(tenure.row, move, tenure.blueprint.rules)


def _act_alone(tenure: Tenure) -> Action | None:
    """It is stored that the attempt runs alone only once it does, so that no neighbour's crash counts against it."""
    shift, blueprint = tenure.shift, tenure.blueprint
    assert blueprint is not None
    with tenure.lease.watch.paused():
        has_room = shift.make_room(tenure.progress)
    # The wait may have been long, and its gate may have been paused meanwhile.
    may_begin = has_room and not (tenure.row.barrier and tenure.read(partial(barriers.is_paused, tenure.row.barrier)))
    if may_begin:
        _reserve_connection(tenure)

    def decide(move: Move) -> Action:
        action = advance(move, blueprint.rules)
        if action.do is Do.REST:
            return action
        is_alone = may_begin and tenure.runs_here(tenure.queue_for(move.progress))
        move.set_run_mode(RunMode.ALONE if is_alone else RunMode.NORMAL)
        return action if may_begin else Action(Do.REST, move.now)

    try:
        action = tenure.commit(decide)
        if action is None or action.do is Do.REST:
            return action
        if isinstance(obstacle := clearing.obstacle_to(tenure, action), Action):
            action = obstacle
        elif obstacle is not None or action.do in (Do.TEND, Do.PLEDGE):
            return action
        return isolated(shift.variables, _act, tenure, action, False)
    finally:
        if has_room:
            shift.leave_room()


def _hand_back(tenure: Tenure, cause: str, *, without_code: bool = False) -> Action | None:
    log(logging.WARNING, tenure.row, tenure.progress, "handed back. %s", cause := storable(cause))
    return checkpoint(tenure, Report(Stalled(cause, without_code=without_code)))


def _act(tenure: Tenure, action: Action, in_test: bool) -> Action | None:
    with ExitStack() as carried:
        try:
            carried.enter_context(carrying(tenure.row, tenure.shift.became_unfit))
        except NotRestored as error:
            cause = str(error)
        else:
            return _act_within(carried, tenure, action, in_test)
    database.drop_connections(only_broken=True)
    tenure.shift.after_action(troubled=False)
    return _hand_back(tenure, cause, without_code=True)


def _act_within(carried: ExitStack, tenure: Tenure, action: Action, in_test: bool) -> Action | None:
    subject, shift = tenure.subject(), tenure.shift
    try:
        subject.context.follow(subject.row)
    except InvalidContext as error:
        return _hand_back(tenure, f"This worker's code cannot load the context. {error}", without_code=True)
    if action.do is Do.HAND_BACK:
        return _hand_back(tenure, action.cause)
    try:
        event = current_event(subject, tenure.read) if action.do is Do.EXECUTE else None
    except InvalidEvent as error:
        return _hand_back(tenure, f"This worker's code cannot load the event. {error}")
    if not tenure.is_secure():
        return Action(Do.REST)

    kind = _KINDS.get(action.do, Attempt)
    attempt, draft = kind(subject, database.as_if_autocommit if in_test else nullcontext, shift.escapes), None
    if isinstance(attempt, Join):
        attempt.children = partial(tenure.read, partial(children_to_join, subject.row, subject.progress))
    elif isinstance(attempt, Declare):
        attempt.root = clearing.root_of(tenure)
    tenure.begin(attempt)
    if action.do in (Do.ASK, Do.DECLARE, Do.SORT):
        report = attempt.ask()
    elif action.do is Do.LISTEN:
        report = listen(attempt, tenure.read)
    elif attempt.step is not None and attempt.step.atomic:
        report, draft = run_atomically(tenure, attempt, event)
    else:
        report = attempt.run(event)
    stands = tenure.end()
    carried.close()  # While this thread still has the connections that a carrier may have changed.
    _tidy_up(tenure, attempt, report)
    if not stands:
        return resume_stuck(tenure, attempt, report)
    if isinstance(report.outcome, Sorted):
        _reserve_connection(tenure)  # The answer of `per` is stored only by the commit that asks at the gate.
    return checkpoint(tenure, report, attempt) if draft is None else tenure.accept(draft)


def _tidy_up(tenure: Tenure, attempt: Attempt, report: Report) -> None:
    if attempt.left_loop_running:
        tenure.shift.became_unfit(f"{attempt} left an event loop running")
    # An alarm may have left a connection in the middle of a query, and a failover may have left it on a standby.
    if report.entry is not None and "error" in report.entry:
        database.drop_connections(only_broken=not (attempt.timed_out or attempt.met_standby))
    tenure.shift.after_action(troubled=isinstance(report.outcome, Stalled) and report.outcome.began)
