"""What follows a commit: signals, log records and wake-ups."""

import copy
import logging
from datetime import datetime
from functools import partial
from itertools import pairwise
from typing import Any

from django.db import transaction

from sagas.definition import registry
from sagas.definition.states import ENDED, SagaState
from sagas.engine.move import Move
from sagas.models import SagaInstance
from sagas.models.routing import write_alias
from sagas.runtime.intake.waking import wake
from sagas.runtime.logs import log
from sagas.signals import saga_state_changed
from sagas.store import events


def sender_of(row: SagaInstance) -> type:
    blueprint = registry.blueprints.get(row.saga_type)
    return SagaInstance if blueprint is None else type(blueprint.saga)


def after_commit(function: Any, *args: Any, **kwargs: Any) -> None:
    transaction.on_commit(partial(function, *args, **kwargs), using=write_alias())


def announce_state(row: SagaInstance, previous: SagaState | None, state: SagaState) -> None:
    if saga_state_changed.receivers:
        # A copy, so that a receiver can do no harm by changing it.
        after_commit(
            saga_state_changed.send_robust, sender_of(row), instance=copy.copy(row), previous=previous, state=state
        )


def announce(row: SagaInstance, move: Move) -> None:
    """`row` holds what the move made of it."""
    for previous, state in pairwise(move.states):
        level = logging.ERROR if state == SagaState.FAILED else logging.INFO
        log(level, row, move.progress, "%s -> %s", previous, state)
        announce_state(row, previous, state)


def wake_if_due(row: SagaInstance, now: datetime) -> None:
    if row.token is None and row.due_at is not None and row.due_at <= now:
        after_commit(wake, row.queue)


def release_events(row: SagaInstance, move: Move) -> None:
    """When a saga ends, have the events that it never claimed recorded as dead."""
    if len(move.states) > 1 and move.progress.state in ENDED and row.holds_key:
        blueprint = registry.blueprints.get(row.saga_type)
        if (blueprint is None or blueprint.event_types) and events.make_pending_due(row, move.now):
            after_commit(wake, row.queue if blueprint is None else blueprint.queue)
