"""Chooses the user code that an action calls: a step, a condition, a wait, a group, `locks` or a gate's `per`."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from sagas._conf import config
from sagas.db import database
from sagas.db.watchdog import WatchedStep
from sagas.engine.actions import Action, Do
from sagas.errors import DefinitionError, InvalidContext
from sagas.models.progress import progress_of
from sagas.runtime.attempts.attempt import Attempt
from sagas.runtime.attempts.event_loop import call_blocking, is_running_here
from sagas.runtime.attempts.groups import Fork, Join
from sagas.runtime.attempts.limits import GetLane, GetLocks
from sagas.runtime.attempts.questions import Question
from sagas.runtime.attempts.records import AttemptInput, AttemptResult
from sagas.runtime.executor import admission
from sagas.runtime.executor.builder import ClaimedSaga
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.runtime.executor.waits import check_wait, current_event
from sagas.store import sagas as store

_CLASSES: dict[Do, type[Attempt]] = {
    Do.FORK: Fork,
    Do.JOIN: Join,
    Do.GET_LOCKS: GetLocks,
    Do.GET_LANE: GetLane,
    Do.VERIFY: Question,
    Do.RECHECK: Question,
}
_QUESTIONS = frozenset([Do.CHECK_CONDITION, Do.GET_LOCKS, Do.GET_LANE, Do.VERIFY, Do.RECHECK])


def prepare(
    saga: ClaimedSaga, policy: ExecutionPolicy, action: Action, *, is_in_test: bool
) -> tuple[Attempt, Callable[[], AttemptResult]]:
    """Returns the attempt, and the function that makes it. Raises if this code cannot load the context or the event."""
    assert saga.blueprint is not None
    assert saga.context is not None
    saga.context.follow(saga.row)
    poll_cancel = partial(_is_cancel_requested, saga, policy) if policy.is_durable else bool
    given = AttemptInput(
        saga.row, saga.progress, saga.blueprint, saga.context, policy.worker_id, poll_cancel, policy.is_durable
    )
    read = partial(policy.read, lease=saga.lease)
    event, sent_by = current_event(given, read) if action.do is Do.EXECUTE else (None, "")

    def guard(timeout: float) -> AbstractContextManager[None]:
        if is_in_test:
            return database.as_if_autocommit()
        if policy.sessions is None and policy.is_durable:
            return WatchedStep(database.connection(), limit=timeout + config().LEASE.total_seconds())
        return nullcontext()

    attempt: Attempt = _CLASSES.get(action.do, Attempt)(given, guard, policy.escapes)
    attempt.sent_by = sent_by

    if isinstance(attempt, Join):
        attempt.children = partial(read, partial(policy.writer.tree_store.children_to_join, given.row, given.progress))
    elif isinstance(attempt, GetLocks):
        attempt.root = admission.root_progress(saga, policy)
    if action.do in _QUESTIONS:
        return attempt, attempt.ask
    if action.do is not Do.CHECK_WAIT:
        return attempt, partial(attempt.run, event)
    if policy.is_durable:
        return attempt, partial(check_wait, attempt, read)
    where = saga.progress.step or saga.progress.phase
    return attempt, partial(attempt.raised, cannot_wait(saga.blueprint.name, f"at {where}"))


def is_atomic(attempt: Attempt, action: Action) -> bool:
    is_step = action.do not in _QUESTIONS and action.do is not Do.CHECK_WAIT
    return is_step and attempt.step is not None and attempt.step.atomic


def can_load_context(saga: ClaimedSaga) -> bool:
    assert saga.context is not None
    try:
        saga.context.follow(saga.row)
    except InvalidContext:
        return False
    return True


def cannot_wait(saga_type: str, where: str) -> DefinitionError:
    return DefinitionError(f"{saga_type} waits {where}, which it cannot do with durable=False.")


def _is_cancel_requested(saga: ClaimedSaga, policy: ExecutionPolicy) -> bool:
    """Answers `ctx.saga.cancel_requested`. A step that has lost its lease should stop too."""
    read = partial(store.read, saga.row.id)
    if policy.thread is None:
        row = call_blocking(partial(policy.writer.read, read))
    elif not is_running_here() and database.connection().in_atomic_block:
        row = read()  # On SQLite, the batch writer may be waiting for this very transaction.
    else:
        row = policy.writer.read(read)
    return row is None or row.token != saga.lease.token or progress_of(row).cancel_requested
