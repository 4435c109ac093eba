"""Builds and stores the rows of new sagas."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any

from django.db.models import Model

from sagas import _clock
from sagas._conf import config
from sagas._durations import Duration, to_timedelta
from sagas.db import database
from sagas.definition.blueprint import Blueprint
from sagas.definition.context import SagaContext
from sagas.definition.names import Key, clean_key
from sagas.definition.states import SagaState
from sagas.engine.actions import Do
from sagas.engine.planner import advance
from sagas.engine.progress import Progress
from sagas.engine.update import ProgressUpdate
from sagas.errors import InvalidArgument, InvalidContext, KeyReused
from sagas.models import SagaInstance
from sagas.models.about import reference_to
from sagas.models.ids import new_id
from sagas.models.limits import AdmissionState
from sagas.models.progress import columns_for
from sagas.runtime.attempts import carriers, tracing
from sagas.runtime.enqueue.notify import announce_state, wake_when_due
from sagas.serialization import codec
from sagas.serialization.document import Document, dotted
from sagas.store import sagas as store
from sagas.store.portable import COLUMNS


def checked_input(blueprint: Blueprint, context: object) -> str:
    return codec.dump(codec.coerce(blueprint.context_type, context)).text


def new_row(
    blueprint: Blueprint,
    input_json: str,
    key: Key | None,
    delay: Duration | None = None,
    about: object = None,
    *,
    capture: Callable[[], str | None] = carriers.capture,
) -> SagaInstance:
    """Returns an unsaved, pending saga."""
    saga_id, now = new_id(), _clock.now()
    due = now if delay is None else now + to_timedelta(delay, "delay", InvalidArgument)
    values = _first_columns(blueprint, due) if blueprint.timeout else _unchanging_first_columns(blueprint)
    values = values | {
        "id": saga_id,
        "carried_json": (carried := capture()),
        "key": carriers.key_under(carried, saga_id if key is None else key),
        "created_at": now,
        "due_at": due,
        "queue": blueprint.queue_of(values["current_step"]),
        "context_json": input_json,
        "input_json": input_json,
    }
    if blueprint.expected_within:
        values["expected_by"] = due + blueprint.expected_within
    if blueprint.has_locks:
        values.update(place=AdmissionState.APPROACHING.value, queued_at=due)
    row = SagaInstance(*values.values())  # type: ignore[misc]
    if about is not None:
        row.about_ref = reference_to(about)
    if config().TRACING:
        row.trace_json = tracing.start_trace(row)
    return row


def _first_columns(blueprint: Blueprint, due: datetime) -> dict[str, Any]:
    """Returns the initial value of every column, in the order of the model's fields."""
    progress = Progress(
        plan=blueprint.plan,
        shape=blueprint.shape,
        phase=blueprint.graph.initial if blueprint.graph else "",
        needs_new_worker=blueprint.rules.needs_new_worker,
        deadline=None if blueprint.timeout is None else due + blueprint.timeout,
    )
    # The first action is planned here, so that only the claim has to be stored before that action runs.
    update = ProgressUpdate(progress, due)
    action = advance(update, blueprint.rules)
    if action.do is Do.EXECUTE and not blueprint.has_locks and update.progress.step not in blueprint.gates:
        progress = update.progress
    blank = SagaInstance(saga_type=blueprint.name)
    return {name: getattr(blank, name) for name in COLUMNS} | columns_for(blank, Progress(), progress, due)


@lru_cache(maxsize=1024)
def _unchanging_first_columns(blueprint: Blueprint) -> dict[str, Any]:
    """Caches the columns of a saga type without a timeout, because only a deadline depends on the time."""
    return _first_columns(blueprint, _clock.now())


def store_new(blueprint: Blueprint, rows: Sequence[SagaInstance]) -> list[SagaInstance]:
    """Stores new sagas, and returns for each row either the row itself or the saga that already holds its key.

    A caller that passes more than one row must open a transaction.
    """
    blueprint.require_queues()
    holders: dict[str, SagaInstance] = {}
    for batch in store.batches(rows):
        with database.guarded():
            holders.update((holder.key, holder) for holder in store.insert(batch))
    new = [row for row in rows if holders[row.key] is row]
    if config().STRICT and len(new) < len(rows):
        for row in rows:
            if holders[row.key] is not row:
                _refuse_other_input(blueprint, row, holders[row.key])
    for row in new:
        row.was_created = True
        announce_state(row, None, SagaState.PENDING)
    if new:
        wake_when_due(new[0])
    return [holders[row.key] for row in rows]


def _refuse_other_input(blueprint: Blueprint, row: SagaInstance, holder: SagaInstance) -> None:
    """Compares a repeated start with the key's first input, which a restart may have corrected since."""
    first = holder
    while first.restarted_from_id and (earlier := SagaInstance.objects.filter(pk=first.restarted_from_id).first()):
        first = earlier
    try:
        given, stored = (codec.load(blueprint.context_type, Document.parse(each.input_json)) for each in (row, first))
    except InvalidContext:
        return  # This code cannot read the first input, so it cannot tell.
    if (path := codec.first_set_difference(given, stored)) is not None:
        raise KeyReused(
            f"The key {row.key!r} of {blueprint.name} was used with a different `{dotted(path)}`. "
            "Give each operation a key of its own.",
            holder,
        )


def start(
    blueprint: Blueprint, context: object, key: Key | None, delay: Duration | None = None, about: object = None
) -> tuple[SagaInstance, bool]:
    """Returns the saga that holds the key, and whether this call created it."""
    database.sync_clock()
    row = new_row(blueprint, checked_input(blueprint, context), key, delay, about)
    (stored,) = store_new(blueprint, [row])
    return stored, stored is row


def new_rows(
    blueprint: Blueprint, contexts: Iterable[object], key: Callable[[Any], Key] | None, about: Any = None
) -> list[SagaInstance]:
    if key is not None and not callable(key):
        raise InvalidArgument(f"`key` must be a function that gives a context's key, not {type(key).__name__}.")
    if isinstance(contexts, SagaContext | Mapping | str) or not isinstance(contexts, Iterable):
        raise InvalidArgument(f"start_many takes an iterable of contexts, not a {type(contexts).__name__}.")
    of_context = callable(about) and not isinstance(about, Model | type)
    if about is not None and not of_context:
        reference_to(about)
    database.sync_clock()
    rows = []
    for index, given in enumerate(contexts):
        try:
            context = codec.coerce(blueprint.context_type, given)
            text, own_key = codec.dump(context).text, None if key is None else clean_key(key(context))
            rows.append(new_row(blueprint, text, own_key, about=about(context) if of_context else about))
        except (InvalidContext, InvalidArgument) as error:
            raise type(error)(f"The context at index {index}: {error} Nothing was started.") from None
    return rows


def store_all(blueprint: Blueprint, rows: Sequence[SagaInstance]) -> list[SagaInstance]:
    with database.atomic():
        return store_new(blueprint, rows)
