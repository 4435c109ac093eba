"""Sends events. Sending only inserts rows, in the caller's transaction, and locks no saga."""

from sagas import _clock
from sagas.db import database
from sagas.definition import registry
from sagas.definition.blueprint import Blueprint
from sagas.definition.event import Event, is_event_type
from sagas.definition.names import Key, clean_key
from sagas.errors import InvalidEvent, KeyReused
from sagas.models import SagaEvent
from sagas.models.checkpoint import HandledEvent
from sagas.runtime.attempts.carriers import key_here
from sagas.runtime.enqueue.notify import after_commit
from sagas.runtime.enqueue.starting import start
from sagas.runtime.enqueue.wakeups import wake
from sagas.serialization import codec
from sagas.store import events
from sagas.store import sagas as store


def _new_row(event: Event, key: Key, event_id: Key | None, *, as_stored: bool = False) -> SagaEvent:
    if is_event_type(event):
        raise InvalidEvent("An event is an instance, not its class: add the brackets.")
    if not is_event_type(type(event)):
        raise InvalidEvent(f"An event must be an instance of a subclass of Event, not {type(event).__name__}.")
    database.sync_clock()
    return SagaEvent(
        key=clean_key(key) if as_stored else key_here(key),
        name=event.event_name,
        event_id=None if event_id is None else clean_key(event_id, "An event_id"),
        payload_json=codec.dump(event).text,
        created_at=_clock.now(),
        must_be_handled=(
            "must_be_handled" not in type(event).model_fields and getattr(event, "must_be_handled", None) is True
        )
        or None,
    )


def send(
    blueprint: Blueprint, key: Key, event: Event, event_id: Key | None, *, wait_id: str | None = None, sent_by: str = ""
) -> SagaEvent:
    """Stores an event for one saga type. With `wait_id`, only that wait can take it, and `key` is the stored key."""
    row = _new_row(event, key, event_id, as_stored=wait_id is not None)
    row.wait_id, row.sent_by = wait_id, sent_by or None
    if row.name not in blueprint.events:
        known = ", ".join(blueprint.events) or "no events"
        raise InvalidEvent(f"{blueprint.name} does not listen for {row.name}. It listens for {known}.")
    blueprint.require_queues()
    row.saga_type, row.queue, row.due_at = blueprint.name, blueprint.queue, row.created_at
    with database.atomic():
        with database.guarded():
            stored = events.insert(row)
        if stored is row:
            starts_on = blueprint.saga.starts_on
            if starts_on is not None and starts_on.event_name == row.name:
                _start_on(blueprint, row, event)
            after_commit(wake, row.queue)
    return stored


def _start_on(blueprint: Blueprint, row: SagaEvent, event: Event) -> None:
    if store.holder(blueprint.name, row.key) is not None:
        return
    try:
        saga, created = start(blueprint, blueprint.saga.context_from(event), row.key)
    except KeyReused:  # Another event has just started the saga.
        return
    if blueprint.graph is not None:
        awaited = blueprint.awaited("", blueprint.graph.initial)
    else:
        awaited = [event_type for step in blueprint.plan for event_type in blueprint.awaited(step, "")]
    # If the saga also waits for the event, it stays pending. Otherwise starting the saga has consumed it.
    if created and blueprint.saga.starts_on not in awaited:
        events.mark_handled(HandledEvent(row.pk, SagaEvent.State.CONSUMED), saga.pk, row.created_at)
        store.record(saga, {"kind": "event", "outcome": "consumed", "detail": row.name, "started_at": row.created_at})
        row.refresh_from_db()


def publish(event: Event, key: Key, event_id: Key | None) -> list[SagaEvent]:
    row = _new_row(event, key, event_id)
    listeners = [blueprint for blueprint in registry.blueprints.values() if row.name in blueprint.events]
    if not listeners:
        row.state, row.handled_at = SagaEvent.State.DEAD, row.created_at
        row.reason = "No saga type listens for this event."
        return [events.insert(row)]
    with database.atomic():
        return [send(blueprint, key, event, event_id) for blueprint in listeners]
