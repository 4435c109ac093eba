"""The repairs that an operator can make to one saga: retry, mark done, resolve, cancel and restart."""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from sagas._tracebacks import scrub_locals
from sagas.db import database
from sagas.definition import registry
from sagas.definition.states import SagaState
from sagas.engine import repairs
from sagas.errors import InvalidArgument, NotApplicable
from sagas.models import SagaEvent, SagaInstance
from sagas.models.checkpoint import HandledEvent
from sagas.models.progress import progress_of
from sagas.operations._base import Actor, Target, lock_with_ancestors, operating
from sagas.operations._editing import correct, edited, store_edit
from sagas.runtime.enqueue.starting import new_row, store_new
from sagas.runtime.trees import retrying
from sagas.serialization import codec
from sagas.serialization.document import Document, to_json
from sagas.store import events
from sagas.store import sagas as store
from sagas.store.trees import KeyHeld, troubled_below

_MOST_RETRIED_AT_ONCE = 20


@scrub_locals
def retry(
    saga: Target,
    *,
    context: Mapping[str, Any] | None = None,
    new_key: bool = False,
    actor: Actor = None,
    note: str = "",
    expected_version: int | None = None,
) -> SagaInstance:
    """Resume a failed saga where it stopped, or run a hook that was given up on, with fresh attempts.

    `context` gives new values for some of the context's fields. `new_key` gives the stuck action a new idempotency key,
    and an edit implies it. Both are refused while that action is in doubt.

    A retry without either also retries the saga's stuck descendants. If there are many, workers do that afterwards.
    """
    is_correction = bool(context) or new_key
    below = None if is_correction else partial(_retry_below, actor=actor, note=note)
    with operating("retry", saga, actor, note, expected_version, below) as operation:
        if is_correction:
            correct(operation, context or None, new_key=new_key)
        if not repairs.why_not_retry(operation.update.progress):
            repairs.retry(operation.update)
    return operation.row


def _retry_below(row: SagaInstance, *, actor: Actor, note: str) -> None:
    below = troubled_below(row, progress_of(row)).filter(failure__isnull=False)
    stuck = list(below.order_by("-pk")[: _MOST_RETRIED_AT_ONCE + 1])
    if len(stuck) > _MOST_RETRIED_AT_ONCE:
        retrying.leave_to_workers(row, below)
        stuck = []
    for each in *stuck, row:
        try:
            retrying.replace_compensated(*lock_with_ancestors(each.pk))
        except KeyHeld as error:
            raise NotApplicable(f"Cannot retry {each}. {error}") from None
    for each in stuck:  # Children are retried before their parents, because retrying a child resumes its parent.
        with suppress(NotApplicable), operating("retry", each, actor, note, None) as operation:
            if not repairs.why_not_retry(operation.update.progress):
                repairs.retry(operation.update)


@scrub_locals
def mark_done(
    saga: Target,
    *,
    context: Mapping[str, Any] | None = None,
    actor: Actor = None,
    note: str = "",
    expected_version: int | None = None,
) -> SagaInstance:
    """Record that the stuck action was done by hand, and let the saga go on.

    `context` gives new values for some of the context's fields.
    """
    with operating("mark_done", saga, actor, note, expected_version) as operation:
        p = operation.update.progress
        above = map(progress_of, operation.tree.ancestors)
        if (
            p.state == SagaState.FAILED
            and not p.backward
            and any(each.undoing and not each.cleaning_up for each in above)
        ):
            raise NotApplicable(f"Cannot mark {operation.row} done: it is about to be undone with its parent.")
        if context:
            store_edit(operation, edited(registry.lookup(operation.row.saga_type), operation.row.context_json, context))
        blueprint = registry.blueprints.get(operation.row.saga_type)
        step = blueprint.rules.steps.get(operation.update.progress.step) if blueprint else None
        if (event := repairs.blocking_event(operation.update.progress)) is not None:
            set_aside = HandledEvent(event, SagaEvent.State.IGNORED, "An operator marked it as done.")
            events.mark_handled(set_aside, operation.row.pk, operation.update.now)
        operation.entry["detail"] = repairs.done_by_hand(operation.update.progress)
        repairs.mark_done(operation.update, step)
    return operation.row


def resolve(saga: Target, *, actor: Actor = None, note: str = "", expected_version: int | None = None) -> SagaInstance:
    """Close a failed saga without running any more of its code. The note must say how it was settled."""
    with operating("resolve", saga, actor, note, expected_version) as operation:
        if not operation.entry["note"].strip():
            raise InvalidArgument("Resolving a saga needs a note that says how it was settled.")
        repairs.resolve(operation.update)
    return operation.row


def cancel(saga: Target, *, actor: Actor = None, note: str = "", expected_version: int | None = None) -> SagaInstance:
    """Stop an unfinished saga and undo what it did. A running attempt finishes first."""
    with operating("cancel", saga, actor, note, expected_version) as operation:
        p = operation.update.progress
        if repairs.only_doubt_prevents_cancel(p) and not operation.entry["note"].strip():
            raise InvalidArgument(
                f"The irreversible step {p.step} is in doubt. Cancel only if it never happened, "
                "with a note that says how you know."
            )
        repairs.cancel(operation.update, held=operation.row.token is not None)
    return operation.row


@scrub_locals
def restart(
    saga: Target,
    *,
    context: Mapping[str, Any] | None = None,
    actor: Actor = None,
    note: str = "",
    expected_version: int | None = None,
) -> SagaInstance:
    """Start a new saga with the input of a compensated one. Returns the new saga, which takes over the key.

    `context` gives new values for some fields of that input.
    """
    with database.atomic():
        with operating("restart", saga, actor, note, expected_version) as operation:
            old = operation.row
            blueprint = registry.lookup(old.saga_type)
            input_json = old.input_json
            if context:
                edit = edited(blueprint, input_json, context)
                input_json, operation.entry["changes_json"] = edit.after.text, to_json(edit.changes)
            codec.load(blueprint.context_type, Document.parse(input_json))
            new = new_row(blueprint, input_json, old.key, capture=lambda: old.carried_json)
            new.restarted_from, new.about_ref = old, old.about_ref
            operation.columns["holds_key"] = None
            operation.entry["detail"] = str(new.pk)
            events.mark_pending_dead(old, "The saga was restarted without claiming it.", operation.update.now)
        store_new(blueprint, [new])
        store.record(new, {**operation.entry, "step": "", "detail": str(old.pk)})
    return new
