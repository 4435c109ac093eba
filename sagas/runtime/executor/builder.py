"""The executor's copy of a claimed saga, and building that saga's next checkpoint. Nothing here reads or writes."""

from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import NamedTuple, TypeAlias

from sagas import _clock
from sagas._conf import config
from sagas.definition import registry
from sagas.definition.rules import SagaRules
from sagas.definition.states import SagaState
from sagas.engine.actions import Action, Do
from sagas.engine.progress import Progress
from sagas.engine.update import ProgressUpdate
from sagas.limits.check import AdmissionPlan
from sagas.models import SagaInstance
from sagas.models.checkpoint import Checkpoint, Claim
from sagas.models.progress import progress_of
from sagas.runtime.attempts.records import AttemptResult, StoredContext
from sagas.runtime.enqueue.children import forked_children
from sagas.runtime.executor.leases import Lease
from sagas.runtime.executor.policy import ExecutionPolicy

#: Changes the progress, and returns the next action.
Decide: TypeAlias = Callable[[ProgressUpdate], Action]

RELEASE = Action(Do.RELEASE)


class Draft(NamedTuple):
    """A checkpoint that has yet to be written, and the action that follows it."""

    checkpoint: Checkpoint
    action: Action
    result: AttemptResult | None

    def as_written(self) -> "Draft":
        """If the next action was not admitted, the store wrote another checkpoint, which releases the saga."""
        request = self.checkpoint.admission
        if request is None or request.held is None:
            return self
        request.held.admission = request
        return Draft(request.held, RELEASE, self.result)


class ClaimedSaga:
    """A saga's row and progress as the executor last read or wrote them."""

    def __init__(self, claim: Claim) -> None:
        row = claim.row
        assert row.token is not None
        assert row.due_at is not None
        self.row = row
        self.progress = progress_of(row)
        #: It is None if this worker's code does not know the saga's type.
        self.blueprint = registry.blueprints.get(row.saga_type)
        self.context = StoredContext(self.blueprint.context_type) if self.blueprint else None
        self.lease = Lease(row.id, row.token, row.due_at)
        #: Whether a lost worker ran no other attempt. A process that runs many attempts takes negative tokens.
        self.was_lost_alone = self.progress.action.is_alone or (claim.lost_token is not None and claim.lost_token >= 0)
        #: How long the saga had been due when it was claimed.
        self.waited = _clock.now() - claim.fell_due
        #: When it fell due. This is its place in any line that it joins before its first attempt.
        self.fell_due: datetime | None = claim.fell_due
        has_just_started = row.started_at is not None and row.due_at == row.started_at + config().LEASE
        #: It was pending until this claim, and no signal has said otherwise yet.
        self.is_new = row.state == SagaState.RUNNING and has_just_started
        #: The row's version when the saga had ended and no worker held any of its descendants.
        self.descendants_idle_at: int | None = None

    @property
    def rules(self) -> SagaRules:
        assert self.blueprint is not None
        return self.blueprint.rules

    def queue_for(self, p: Progress) -> str:
        if self.blueprint is None:
            return str(self.row.queue)
        return self.blueprint.queue_of(p.called_step)

    def follow(self, row: SagaInstance | None) -> bool:
        """Takes over a row that has just been read. Returns False if the lease is gone."""
        if row is None or row.token != self.lease.token:
            return False
        self.row, self.progress = row, progress_of(row)
        return True

    def apply(self, draft: Draft) -> None:
        """Takes over a checkpoint that has just been written."""
        checkpoint, _, result = draft
        checkpoint.apply_to(self.row)
        self.progress = checkpoint.update.progress
        if result is not None and result.entry is not None:
            self.fell_due = None
        if result is not None and self.context is not None:
            self.context.adopt(self.row, result.context, result.loaded)


def build_checkpoint(
    saga: ClaimedSaga, policy: ExecutionPolicy, decide: Decide, result: AttemptResult | None, *, may_ask: bool = True
) -> Draft:
    """With `may_ask`, the same commit asks any pause, lock or gate to admit the next action."""
    update = ProgressUpdate(saga.progress, _clock.now())
    action, p = decide(update), update.progress
    children = forked_children(saga.row, saga.progress, p, saga.blueprint, result.child_specs) if result else []
    if p.action.is_stuck:
        action = RELEASE
    elif action.do is not Do.RELEASE and not policy.runs_queue(saga.queue_for(p)):
        action = Action(Do.RELEASE, update.now)

    # A saga that is handed back between two steps is made due in the past, so that it keeps its place in the queue.
    must_stop = action.do is not Do.RELEASE and not p.action.is_alone and policy.should_release()
    hand_back = Action(Do.RELEASE, update.now - saga.waited) if must_stop else None
    plan = AdmissionPlan(saga, update, result.outcome if result else None, policy.paused_types.names)
    action = plan.decide(action, hand_back, may_ask=may_ask and not children, has_connection=policy.has_connection())

    checkpoint = _checkpoint(saga, result, update)
    checkpoint.children = children
    if action.do is Do.RELEASE and not p.action.is_stuck:
        checkpoint.release(action.until)
    plan.add_to(checkpoint, partial(_checkpoint, saga, result))
    return Draft(checkpoint, action, result)


def _checkpoint(saga: ClaimedSaga, result: AttemptResult | None, update: ProgressUpdate) -> Checkpoint:
    entries = [result.entry] if result is not None and result.recorded and result.entry else ()
    checkpoint = Checkpoint.of(saga.row, saga.progress, update, entries)
    if saga.row.lost_worker:
        checkpoint.columns["lost_worker"] = ""
    if result is not None and saga.context is not None:
        checkpoint.event = result.event
        if result.event is not None and result.event.must_be_handled and result.event.reason:
            checkpoint.rechecks = [update.now, *checkpoint.rechecks]  # The recheck raises the saga's attention.
        checkpoint.columns.update(saga.context.columns(result.context))
    if not update.progress.action.is_stuck and (queue := saga.queue_for(update.progress)) != saga.row.queue:
        checkpoint.columns["queue"] = queue
    return checkpoint
