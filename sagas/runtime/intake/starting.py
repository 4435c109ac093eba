"""Making new sagas: for workers to run, or to run here."""

from datetime import datetime, timedelta

from sagas import _clock
from sagas._conf import config
from sagas._durations import Duration, to_timedelta
from sagas.definition import codec
from sagas.definition.blueprint import Blueprint
from sagas.definition.names import Key, clean_key
from sagas.definition.states import SagaState
from sagas.engine.actions import Do
from sagas.engine.move import Move
from sagas.engine.planner import advance
from sagas.engine.progress import Progress
from sagas.errors import InvalidArgument
from sagas.models import SagaInstance
from sagas.models.ids import new_id
from sagas.runtime.calling import tracing
from sagas.runtime.intake.announcing import announce_state, wake_if_due
from sagas.store import sagas as store
from sagas.store.columns import columns_for


def checked_input(blueprint: Blueprint, context: object) -> str:
    return codec.dump(codec.coerce(blueprint.context_type, context)).text


def new_row(blueprint: Blueprint, input_json: str, key: Key | None, delay: Duration | None = None) -> SagaInstance:
    """An unsaved, pending saga."""
    saga_id, now = new_id(), _clock.now()
    due = now + (timedelta() if delay is None else to_timedelta(delay, "delay", InvalidArgument))
    progress = _first_progress(blueprint, due)
    row = SagaInstance(
        id=saga_id,
        saga_type=blueprint.name,
        key=str(saga_id) if key is None else clean_key(key),
        created_at=now,
        due_at=due,
        queue=blueprint.queue_of(progress.step),
        context_json=input_json,
        input_json=input_json,
    )
    for name, value in columns_for(row, Progress(), progress, now).items():
        setattr(row, name, value)
    if config().TRACING:
        row.trace_json = tracing.start_trace(row)
    return row


def _first_progress(blueprint: Blueprint, due: datetime) -> Progress:
    progress = Progress(
        plan=blueprint.plan,
        phase=blueprint.graph.initial if blueprint.graph else "",
        deadline=None if blueprint.timeout is None else due + blueprint.timeout,
    )
    # With its first action planned ahead, the claim is all that has to be stored before that runs.
    move = Move(progress, due)
    return move.progress if advance(move, blueprint.rules).do is Do.EXECUTE else progress


def store_new(blueprint: Blueprint, row: SagaInstance) -> SagaInstance:
    """Returns `row` itself, or the saga that already holds its key."""
    blueprint.require_queues()
    stored = store.insert(row)
    if stored is row:
        announce_state(row, None, SagaState.PENDING)
        wake_if_due(row, row.created_at)
    return stored


def start(
    blueprint: Blueprint, context: object, key: Key | None, delay: Duration | None = None
) -> tuple[SagaInstance, bool]:
    """The key's holder, and whether this call made it."""
    row = new_row(blueprint, checked_input(blueprint, context), key, delay)
    stored = store_new(blueprint, row)
    return stored, stored is row
