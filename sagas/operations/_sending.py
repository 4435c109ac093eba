"""Lets an operator send the event that a saga waits for. Unlike `Saga.send`, this is recorded in the history."""

from sagas.definition import registry
from sagas.definition.event import Event
from sagas.errors import NotApplicable
from sagas.models import SagaInstance
from sagas.operations._base import Actor, Target, operating
from sagas.runtime.enqueue import sending
from sagas.store import events


def send_awaited(
    saga: Target, *, event: Event, actor: Actor = None, note: str = "", expected_version: int | None = None
) -> SagaInstance:
    with operating("send", saga, actor, note, expected_version) as operation:
        row = operation.row
        blueprint = registry.lookup(row.saga_type)
        if type(event) not in blueprint.awaited(row.current_step, row.phase):
            raise NotApplicable(f"{row} is not waiting for {event.event_name}.")
        wait_id = events.wait_id(row, operation.update.progress)
        sending.send(blueprint, row.key, event, None, wait_id=wait_id, sent_by=operation.entry["actor"])
        operation.entry["detail"] = event.event_name
    return row
