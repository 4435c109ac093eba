"""What follows a commit: signals, log records and wake-ups."""

import copy
import logging
from datetime import datetime
from functools import partial
from itertools import pairwise
from typing import Any

from sagas.definition import registry
from sagas.definition.states import SagaState
from sagas.models import SagaInstance
from sagas.models.progress import progress_of
from sagas.runtime.intake.alarms import spread
from sagas.runtime.intake.waking import wake, wake_at
from sagas.runtime.logs import log
from sagas.signals import saga_state_changed
from sagas.store import database
from sagas.store.change import Change


def sender_of(row: SagaInstance) -> type:
    blueprint = registry.blueprints.get(row.saga_type)
    return SagaInstance if blueprint is None else type(blueprint.saga)


def after_commit(function: Any, *args: Any, **kwargs: Any) -> None:
    db = database.connection()
    if db.in_atomic_block or (db.connection is not None and not db.autocommit):
        db.on_commit(partial(function, *args, **kwargs))
    else:
        function(*args, **kwargs)  # As `on_commit` would, but that opens a connection to find out.


def announce_state(row: SagaInstance, previous: SagaState | None, state: SagaState) -> None:
    if saga_state_changed.receivers and row.owner_id is None:
        # A copy, so that a receiver can do no harm by changing it.
        after_commit(_signal, copy.copy(row), previous, state)


def _signal(row: SagaInstance, previous: SagaState | None, state: SagaState) -> None:
    try:
        saga_state_changed.send_robust(sender_of(row), instance=row, previous=previous, state=state)
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        log(logging.ERROR, row, progress_of(row), "a signal's receiver raised", error=error)


def announce(row: SagaInstance, change: Change) -> None:
    """`row` holds what the change made of it."""
    for child in change.children:
        announce_state(child, None, SagaState.PENDING)
    soonest: dict[str, datetime] = {}
    for each, written in (row, change), *change.others:
        for previous, state in pairwise(written.move.states):
            level = logging.ERROR if state == SagaState.FAILED else logging.INFO
            log(level, each, written.move.progress, "%s -> %s", previous, state)
            announce_state(each, previous, state)
        if written.frees_events:
            blueprint = registry.blueprints.get(each.saga_type)
            after_commit(wake, each.queue if blueprint is None else blueprint.queue)
        if each.token is None and each.due_at is not None:
            soonest[each.queue] = min(each.due_at, soonest.get(each.queue, each.due_at))
    for queue, moment in soonest.items():
        after_commit(wake_at, queue, moment)
    if change.passage is not None and change.passage.tidings is not None:
        after_commit(spread, change.passage.tidings)


def wake_when_due(row: SagaInstance) -> None:
    if row.token is None and row.due_at is not None:
        after_commit(wake_at, row.queue, row.due_at)
