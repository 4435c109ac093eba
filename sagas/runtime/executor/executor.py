"""Runs one claimed saga until it ends, has to wait, or is handed to another worker.

The executor repeats four things:

1. Plan. The engine says from the saga's progress which action is next.
2. Admit. A pause, a lock or a gate may hold the saga back. Most sagas meet none of them.
3. Attempt. User code is called, and whatever it does becomes an `AttemptResult`.
4. Checkpoint. One commit stores the result, the context, a history entry and the plan for the next action.

Because each checkpoint plans the next action, the row always says what may be under way, and n plain steps take n
commits after the claim. No user code runs until the row agrees with the plan.

A commit applies only if nobody has written the row since the executor read it. Somebody may have, for example to cancel
the saga. The executor then reads the row again. If it still holds the lease, it applies its result to the new progress.
If another worker has taken the lease, it records only that its attempt finished late.
"""

import logging
import random
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from enum import Enum, auto
from functools import partial
from typing import TypeAlias, TypeVar

from django.db import Error

from sagas import _clock
from sagas._text import storable
from sagas.db import database
from sagas.db import errors as db_errors
from sagas.definition.states import SagaState
from sagas.engine.actions import Action, Do, LaneNamed, Stalled
from sagas.engine.outcomes import must_run_alone
from sagas.engine.progress import Progress
from sagas.engine.update import ProgressUpdate
from sagas.errors import ConfigurationError, InvalidContext, InvalidEvent
from sagas.models.checkpoint import Claim
from sagas.runtime.attempts.attempt import Attempt
from sagas.runtime.attempts.carriers import NotRestored, carrying
from sagas.runtime.attempts.isolation import isolated
from sagas.runtime.attempts.records import AttemptResult
from sagas.runtime.enqueue.notify import announce, announce_state
from sagas.runtime.executor import admission, atomic, calls, decisions
from sagas.runtime.executor.builder import ClaimedSaga, Decide, Draft, build_checkpoint
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.runtime.logs import log
from sagas.runtime.trees import commits, late_results, retrying
from sagas.serialization.encryption import DOCUMENT
from sagas.store import sagas as store
from sagas.store.trees import KeyHeld, RowUnavailable

T = TypeVar("T")

_TREE_ACTIONS = (Do.ADVANCE_CHILDREN, Do.RESERVE_IRREVERSIBLE, Do.REOPEN)


class Interruption(Enum):
    #: The row is not as the executor left it, so the next action has to be planned from the row.
    SAGA_CHANGED = auto()
    #: Another worker has the saga now.
    LEASE_LOST = auto()


#: A commit either stores the next action, or is interrupted.
CommitResult: TypeAlias = Action | Interruption


def wait_for_lock() -> None:
    """Workers never wait for a row's lock in the database. They pause for a random moment, and try again."""
    time.sleep(random.uniform(0.002, 0.03))


class SagaExecutor:
    def __init__(self, claim: Claim, policy: ExecutionPolicy) -> None:
        self.saga = ClaimedSaga(claim)
        self.policy = policy
        self.lease = self.saga.lease
        #: The attempt that is under way.
        self.attempt: Attempt | None = None
        #: Ending an attempt takes this lock, because the watchdog's thread may give the attempt up at the same moment.
        self.attempt_lock = threading.Lock()
        self._is_given_up = False
        # Only a test's transaction can be open around a whole saga.
        self._is_in_test = policy.is_durable and database.connection().in_atomic_block

    def run(self) -> None:
        with self.policy.holding(self.lease):
            if not admission.is_paused(self.saga, self.policy):
                self._announce_start()
            result = self._plan()
            while result is not Interruption.LEASE_LOST:
                if result is Interruption.SAGA_CHANGED:
                    result = self._plan()
                elif result.do is Do.RELEASE:
                    return
                else:
                    result = self._perform(result)

    # Planning and admission.

    def _plan(self) -> CommitResult:
        """Plans from the row as it was claimed or read again, and stores the plan if that changes anything.

        The context is not loaded yet, because loading it may be what kills each worker.
        """
        saga = self.saga
        if saga.row.retried_with is not None and not saga.row.lost_worker:
            return self._retry_with_ancestor()
        admission.check_descendants(saga, self.policy)
        decide, loss = decisions.after_claim(saga)
        if loss is not None:
            return self.commit(decide, loss)
        update = ProgressUpdate(saga.progress, _clock.now())
        return admission.without_commit(saga, self.policy, update, decide(update)) or self.commit(decide)

    def _perform(self, planned: Action) -> CommitResult:
        action = admission.admit(self.saga, self.policy, planned)
        if not isinstance(action, Action):
            return self.commit(action)
        if action.do in _TREE_ACTIONS:
            return self._commit_in_tree()
        if self.policy.thread is not None and must_run_alone(self.saga.progress):
            return self._attempt_alone()
        return self._attempt(action)

    def _attempt_alone(self) -> CommitResult:
        """An action that has lost two workers runs with no other attempt in its process, to show if it is the cause.

        That it runs alone is stored only once it does, so that no other attempt's crash counts against it.
        """
        assert self.policy.thread is not None
        with self.policy.thread.running_alone(self.saga.progress) as is_alone:
            may_begin = is_alone and admission.is_still_admitted(self.saga, self.policy)
            result = self.commit(decisions.before_running_alone(self.saga, self.policy, may_begin=may_begin))
            if isinstance(result, Interruption) or result.do is Do.RELEASE:
                return result
            action = admission.admit(self.saga, self.policy, result)
            return self._attempt(action) if isinstance(action, Action) and action.do not in _TREE_ACTIONS else result

    def _retry_with_ancestor(self) -> Interruption:
        self.policy.call(partial(retrying.retry_marked, self.saga.row), self.lease)
        if not self.saga.follow(self._read(partial(store.read, self.saga.row.id))):
            return Interruption.LEASE_LOST
        if self.saga.row.retried_with is not None:
            wait_for_lock()
        return Interruption.SAGA_CHANGED

    # Attempts.

    def _attempt(self, action: Action) -> CommitResult:
        """Runs the action with fresh context variables and with the saga's carriers, and stores its result."""
        return isolated(self.policy.variables, self._attempt_with_carriers, action)

    def _attempt_with_carriers(self, action: Action) -> CommitResult:
        self.policy.begin_sessions()
        with ExitStack() as carriers:
            try:
                carriers.enter_context(carrying(self.saga.row, self.policy.retire_process))
            except NotRestored as error:
                cause = str(error)
            else:
                return self._attempt_and_checkpoint(action, carriers)
        self.policy.clean_up(None, None)
        return self._hand_back(cause, without_code=True)

    def _attempt_and_checkpoint(self, action: Action, carriers: ExitStack) -> CommitResult:
        if action.do is Do.HAND_BACK and calls.can_load_context(self.saga):
            return self._hand_back(action.cause)
        try:
            attempt, call = calls.prepare(self.saga, self.policy, action, is_in_test=self._is_in_test)
        except InvalidContext as error:
            return self._hand_back(f"This worker's code cannot load the context. {error}", without_code=True)
        except InvalidEvent as error:
            return self._hand_back(f"This worker's code cannot load the event. {error}")
        if not self._ensure_lease():
            return Interruption.LEASE_LOST

        self._begin_attempt(attempt)
        draft = None
        if calls.is_atomic(attempt, action) and self.policy.is_durable:
            result, draft = atomic.run(attempt, call, self.policy, self.lease, self._end_attempt, self._write_atomic)
        else:
            result = call()
        was_given_up = not self._end_attempt()
        carriers.close()  # A carrier may have changed this thread's connections, so it ends before they are returned.
        self.policy.clean_up(attempt, result)

        if was_given_up:
            return self._resume_after_stuck(attempt, result)
        if isinstance(result.outcome, LaneNamed):
            admission.reserve_connection(self.saga, self.policy)
        return self._checkpoint(result, attempt) if draft is None else self._accept(draft)

    def _ensure_lease(self) -> bool:
        """Renews a lease that is nearly over. After a long pause of this process, another worker may have the saga."""
        while self.lease.is_half_over() and not self.policy.renew(self.lease):
            row = self._read(partial(store.read, self.saga.row.id))
            if row is None or row.token != self.lease.token:
                return False
            wait_for_lock()
        return True

    def _begin_attempt(self, attempt: Attempt) -> None:
        self.attempt = attempt
        self.lease.expect_within(attempt.timeout, attempt.watch)
        self.policy.report_deadline(self.lease)

    def _end_attempt(self) -> bool:
        """Returns False if the watchdog has given the attempt up as stuck."""
        with self.attempt_lock:
            if self.attempt is not None:
                self.attempt = None
                self.lease.expect_bookkeeping()
                self.policy.report_deadline(self.lease)
            return not self._is_given_up

    def _hand_back(self, cause: str, *, without_code: bool = False) -> CommitResult:
        log(logging.WARNING, self.saga.row, self.saga.progress, "handed back. %s", cause := storable(cause))
        return self._checkpoint(AttemptResult(Stalled(cause, without_code=without_code)))

    def give_up_stuck(self, attempt: Attempt) -> None:
        """Stores the timeout of an attempt that cannot be interrupted. The watchdog calls it, with `attempt_lock` held.

        The lease is kept, so that nothing else of the saga overlaps the attempt.
        """
        self._is_given_up = self.lease.pinned = True
        result = attempt.overran()
        self.commit(decisions.after_attempt(self.saga, self.policy, result, is_stuck=True), result)

    def _resume_after_stuck(self, attempt: Attempt, result: AttemptResult) -> CommitResult:
        """An attempt that was given up has ended after all. It stays timed out, and the saga can go on."""
        self._is_given_up = self.lease.pinned = False
        if self.saga.progress is attempt.progress:  # Its timeout could not be stored.
            return self._checkpoint(attempt.overran() if attempt.step and attempt.step.atomic else result)
        unrecorded = AttemptResult(result.outcome, result.entry, recorded=False)
        return self.commit(decisions.after_stuck_attempt(self.saga, attempt, result), unrecorded, attempt)

    # Commits.

    def _checkpoint(self, result: AttemptResult, attempt: Attempt | None = None) -> CommitResult:
        """Stores an attempt's result. If it cannot be stored at all, the attempt fails in doubt with the reason."""
        try:
            return self.commit(decisions.after_attempt(self.saga, self.policy, result), result)
        except (KeyHeld, ConfigurationError) as error:
            assert attempt is not None
            return self._checkpoint(attempt.unusable(f"{self.saga.progress.step} made no children. {error}"))
        except (Error, UnicodeError) as error:
            if attempt is None or database.connection().in_atomic_block or db_errors.is_worth_repeating(error):
                raise
            # Only the first line is kept, because the rest of the message may quote the context.
            said = str(error).partition("\n")[0][:200].encode("ascii", "backslashreplace").decode()
        log(logging.ERROR, self.saga.row, self.saga.progress, "the database refused a checkpoint. %s", said)
        return self._checkpoint(attempt.unusable(f"The database refused to store its outcome. {said}"))

    def commit(self, decide: Decide, result: AttemptResult | None = None, of: Attempt | None = None) -> CommitResult:
        """Builds a checkpoint and writes it, again and again until it applies or there is no point in trying.

        `of` is the attempt that gave the result, if the saga has been written since that attempt began.
        """
        saga, has_tried = self.saga, False
        began = saga.progress if of is None else of.progress

        def try_to_write() -> Draft | Interruption:
            nonlocal has_tried
            while True:
                if has_tried and (interruption := self._after_failed_write(result, began)):
                    return interruption
                draft, has_tried = build_checkpoint(saga, self.policy, decide, result), True
                if self.policy.writer.write(saga.row, saga.progress, draft.checkpoint):
                    return draft

        written = self.policy.retry_on_outage(try_to_write, self.lease)
        return self._accept(written) if isinstance(written, Draft) else written

    def _after_failed_write(self, result: AttemptResult | None, began: Progress) -> Interruption | None:
        """Finds out why a write was refused or got no answer. Returns None if the result should be written again."""
        saga, writer = self.saga, self.policy.writer
        version, row = saga.row.version, writer.read(partial(store.read, saga.row.id))
        if (
            result
            and row
            and began.recheck.question
            and not DOCUMENT.are_equal(row.context_json, saga.row.context_json)
        ):
            result.context = result.loaded = None  # An operator's edit must not be overwritten by a recheck's answer.
        if row is not None and row.version == version:  # The row is locked.
            wait_for_lock()
            self.lease.note_failure()
        has_lease = saga.follow(row)
        interruption = Interruption.SAGA_CHANGED if has_lease else Interruption.LEASE_LOST
        if result is None or result.entry is None:
            return interruption
        # The write may have gone through, and only its answer been lost. The history shows whether it did.
        if result.recorded and writer.read(partial(store.is_recorded, saga.row.id, result.entry)):
            return interruption
        if result.provisional or (row is not None and row.token is None and row.version == version + 1):
            return interruption
        if has_lease:
            return None
        while (written := writer.call(partial(late_results.record, saga.row, saga.rules, began, result))) is None:
            wait_for_lock()
        for late_row, checkpoint in written:
            announce(late_row, checkpoint)
        return Interruption.LEASE_LOST

    def _write_atomic(self, result: AttemptResult) -> Draft:
        """Writes an atomic step's checkpoint inside the step's own transaction."""
        saga, give_up_at = self.saga, time.monotonic() + atomic.LOCK_PATIENCE
        decide, position = decisions.after_attempt(saga, self.policy, result), saga.progress.position
        while True:
            draft, version = build_checkpoint(saga, self.policy, decide, result, may_ask=False), saga.row.version
            if commits.write_without_waiting(saga.row, saga.progress, draft.checkpoint):
                return draft
            if not saga.follow(store.read(saga.row.id)) or saga.progress.position != position:
                raise atomic.Contended("the saga moved while it ran.")
            if time.monotonic() > give_up_at:
                raise atomic.Contended("another transaction kept the saga locked.")
            if saga.row.version == version:
                wait_for_lock()

    def _commit_in_tree(self) -> CommitResult:
        """Advances the saga's children, reserves an irreversible attempt or reopens an undo, under the tree's lock."""
        saga, rows = self.saga, self.policy.writer.tree_store

        def try_to_write() -> Draft | Interruption:
            try:
                with rows.transaction():
                    tree = commits.TreeTransaction(rows, saga.progress, _clock.now())
                    if not saga.follow(rows.lock([saga.row.id])[0]):
                        return Interruption.LEASE_LOST
                    draft = build_checkpoint(saga, self.policy, decisions.in_tree(saga, tree), None, may_ask=False)
                    tree.commit(saga.row, saga.progress, draft.checkpoint)
            except RowUnavailable:
                return Interruption.SAGA_CHANGED if store.read(saga.row.id) else Interruption.LEASE_LOST
            return draft

        while (written := self.policy.call(try_to_write, self.lease)) is Interruption.SAGA_CHANGED:
            wait_for_lock()
        return self._accept(written) if isinstance(written, Draft) else written

    def _accept(self, draft: Draft) -> Action:
        """Brings the executor's copy of the saga up to date after a commit, and sends its signals and wake-ups."""
        draft = draft.as_written()
        if draft.checkpoint.update.progress.state != SagaState.PENDING:
            self._announce_start()
        self.saga.apply(draft)
        if self.policy.is_durable:
            announce(self.saga.row, draft.checkpoint)
        return draft.action

    def _announce_start(self) -> None:
        if self.saga.is_new and self.policy.is_durable:
            announce_state(self.saga.row, SagaState.PENDING, SagaState.RUNNING)
        self.saga.is_new = False

    def _read(self, function: Callable[[], T]) -> T:
        return self.policy.read(function, self.lease)


def run_claimed(claim: Callable[[], list[Claim]], policy: ExecutionPolicy) -> None:
    """Claims and runs sagas one after another, until none is due or the policy says to stop."""
    while not policy.should_release() and (claims := policy.call(claim)):
        SagaExecutor(claims[0], policy).run()
