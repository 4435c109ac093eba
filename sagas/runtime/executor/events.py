"""Matches new events to their sagas.

A saga finds its events by itself whenever it checks its wait. Matching only makes sure that the saga does check, or
records why an event will never be consumed.
"""

from datetime import datetime, timedelta

from sagas import _clock
from sagas._conf import config
from sagas.db import database
from sagas.definition import registry
from sagas.definition.blueprint import asks_providers
from sagas.definition.states import ENDED, SagaState
from sagas.engine.update import ProgressUpdate
from sagas.models import SagaEvent, SagaInstance
from sagas.models.checkpoint import Checkpoint, HandledEvent
from sagas.models.progress import progress_of
from sagas.models.routing import write_alias
from sagas.runtime.enqueue.notify import wake_when_due
from sagas.runtime.executor import rechecks
from sagas.runtime.logs import logger
from sagas.store import events
from sagas.store import sagas as store
from sagas.store.rechecks import new_request
from sagas.store.trees import superseded_at

_WHEN_LOCKED = timedelta(seconds=0.05)


def match_next(queue: str) -> bool:
    """Deals with the queue's longest due event, and with its longest due recheck. Returns False if neither exists."""
    return _match_event(queue) | rechecks.advance_next(queue)


def _match_event(queue: str) -> bool:
    now, ttl = _clock.now(), config().EVENT_TTL
    # No lock here is waited for, so a stalled worker or an operator's long transaction holds nobody up.
    with database.short_transaction():
        event = events.lock_next_due(queue, now)
        if event is None:
            return False
        saga = store.holder(event.saga_type, event.key)
        if saga is None or ((since := superseded_at(saga)) is not None and since <= event.created_at):
            if event.created_at + ttl > now:
                events.postpone(event, event.created_at + ttl, None)
            else:
                _mark_dead(event, None, f"No saga with this key claimed it within EVENT_TTL ({ttl}).", now)
        elif saga.state in ENDED:
            early = saga.completed_at is not None and event.created_at < saga.completed_at
            reason = "The saga was {} without claiming it." if early else "The saga was already {}."
            _mark_dead(event, saga, reason.format(saga.state), now)
        else:
            events.postpone(event, now + (ttl if _alert_all(saga, queue, now) else _WHEN_LOCKED), saga.pk)
    return True


def _mark_dead(event: SagaEvent, saga: SagaInstance | None, reason: str, now: datetime) -> None:
    logger.warning("The event %s for %s %r is dead. %s", event.name, event.saga_type, event.key, reason)
    events.mark_handled(HandledEvent(event.pk, SagaEvent.State.DEAD, reason), saga.pk if saga else None, now)
    # The event may be news from a provider, such as a payment that has landed after the saga gave up.
    blueprint = registry.blueprints.get(event.saga_type)
    if saga is not None and (event.must_be_handled or (blueprint and asks_providers(blueprint))):
        new_request(saga, now).save(using=write_alias())


def _alert_all(saga: SagaInstance, queue: str, now: datetime) -> bool:
    """Alerts the saga and its branches, which share its key. Returns False if one of them could not be alerted."""
    if not _alert(saga, queue, now):
        return False
    branches = SagaInstance.objects.active().filter(key=saga.key, saga_type=saga.saga_type, owner_id=saga.pk)
    return saga.shape_json is None or all([_alert(branch, queue, now) for branch in branches])  # noqa: C419


def _alert(saga: SagaInstance, queue: str, now: datetime) -> bool:
    """Makes sure that the saga looks for events after this moment. Returns False if it is locked or has ended."""
    # The lock keeps the saga from ending before this commit, which would make it overlook the event.
    row = store.read(saga.pk, lock=True, skip_locked=True)
    if row is None or row.state in ENDED:
        return False
    if row.token is None and (row.state != SagaState.WAITING or progress_of(row).node.is_group):
        return True  # The saga will look for events anyway before it next waits.
    # A worker may have just looked and be about to release the saga. The new version makes its commit fail.
    update = ProgressUpdate(progress := progress_of(row), now)
    update.put_question_off()
    checkpoint = Checkpoint.of(row, progress, update)
    if row.token is None and row.state == SagaState.WAITING:
        checkpoint.columns["due_at"] = min(row.due_at or now, now)
    store.write(row, checkpoint)
    checkpoint.apply_to(row)
    if row.queue != queue:
        wake_when_due(row)
    return True
