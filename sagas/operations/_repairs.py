from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any
from uuid import UUID

from django.db.models import F

from sagas import _clock
from sagas._discretion import discreet
from sagas.definition import codec, registry
from sagas.definition.document import Document, changes, to_json
from sagas.definition.states import SagaState
from sagas.engine import repairs
from sagas.engine.move import Move
from sagas.errors import InvalidArgument, NotApplicable
from sagas.models import SagaEvent, SagaInstance
from sagas.models.progress import progress_of
from sagas.operations._base import Actor, Operation, Target, lock_with_ancestors, operating
from sagas.runtime.calling.report import Offspring
from sagas.runtime.intake.announcing import announce, wake_when_due
from sagas.runtime.intake.children import new_child
from sagas.runtime.intake.starting import new_row, store_new
from sagas.store import database, events
from sagas.store import sagas as store
from sagas.store.change import Change, Handled
from sagas.store.forest import KeyHeld, children_of, troubled_below


def retry(saga: Target, *, actor: Actor = None, note: str = "", expected_version: int | None = None) -> SagaInstance:
    """Resume a failed saga at what is still owed, or a hook that was given up on, with fresh attempts.

    It also retries all that is stuck among the saga's descendants.
    """
    below = partial(_retry_below, actor=actor, note=note)
    with operating("retry", saga, actor, note, expected_version, below) as operation:
        if not repairs.why_not_retry(operation.move.progress):
            repairs.retry(operation.move)
    return operation.row


def _retry_below(row: SagaInstance, *, actor: Actor, note: str) -> None:
    stuck = list(troubled_below(row, progress_of(row)).filter(failure__isnull=False).order_by("-pk"))
    for each in *stuck, row:
        _replace_compensated(each.pk)
    for each in stuck:  # Children before their parents, which they resume.
        with suppress(NotApplicable), operating("retry", each, actor, note, None) as operation:
            if not repairs.why_not_retry(operation.move.progress):
                repairs.retry(operation.move)


def _replace_compensated(pk: UUID) -> None:
    """In a sealed saga, a child that has undone itself is tried again as a new one, with new idempotency keys."""
    row, ripple = lock_with_ancestors(pk)
    if not (p := progress_of(row)).halted or p.state != SagaState.FAILED:
        return
    blueprint, children, move = registry.lookup(row.saga_type), children_of(row, p.index), Move(p, _clock.now())
    new = []
    for old in children.filter(state=SagaState.COMPENSATED):
        key = None if old.key.endswith(str(old.pk)) or old.owner_id else old.key
        new.append(child := new_child(row, p, blueprint, old.position or 0, Offspring(old.input_json, key)))
        child.due_at, child.restarted_from = move.now, old
    children.filter(state=SagaState.COMPENSATED).update(position=None, version=F("version") + 1)
    # One that is still undoing itself is replaced by a later retry.
    if not children.filter(reason__isnull=False).exists():
        move.progress.halted = ""
    change = Change.of(row, p, move)
    change.children = new
    try:
        ripple.commit(row, p, change)
    except KeyHeld as error:
        raise NotApplicable(f"Cannot retry {row}. {error}") from None
    change.apply_to(row)
    announce(row, change)
    for child in new[:1]:
        wake_when_due(child)


@discreet
def mark_done(
    saga: Target,
    *,
    context: Mapping[str, Any] | None = None,
    actor: Actor = None,
    note: str = "",
    expected_version: int | None = None,
) -> SagaInstance:
    """Say that the stuck action was done by hand, and go on. `context` has new values for some fields."""
    with operating("mark_done", saga, actor, note, expected_version) as operation:
        p = operation.move.progress
        above = map(progress_of, operation.ripple.ancestors)
        if p.state == SagaState.FAILED and not p.backward and any(each.undoing for each in above):
            raise NotApplicable(f"Cannot mark {operation.row} done: it is about to be undone with its parent.")
        if context:
            _update_context(operation, context)
        blueprint = registry.blueprints.get(operation.row.saga_type)
        step = blueprint.rules.steps.get(operation.move.progress.step) if blueprint else None
        if (event := repairs.blocking_event(operation.move.progress)) is not None:
            set_aside = Handled(event, SagaEvent.State.IGNORED, "An operator marked it as done.")
            events.mark_handled(set_aside, operation.row.pk, operation.move.now)
        repairs.mark_done(operation.move, step)
    return operation.row


def _update_context(operation: Operation, values: Mapping[str, Any]) -> None:
    model = registry.lookup(operation.row.saga_type).context_type
    stored = Document.parse(operation.row.context_json)
    seen, after = codec.update(model, stored, values)
    operation.columns["context_json"] = codec.merge(model, stored, seen, after).text
    operation.entry["changes_json"] = to_json(changes(seen, after))


def resolve(saga: Target, *, actor: Actor = None, note: str = "", expected_version: int | None = None) -> SagaInstance:
    """Close a failed saga, with no more of its code run. The note must say how it was settled."""
    with operating("resolve", saga, actor, note, expected_version) as operation:
        if not note.strip():
            raise InvalidArgument("Resolving a saga needs a note that says how it was settled.")
        repairs.resolve(operation.move)
    return operation.row


def cancel(saga: Target, *, actor: Actor = None, note: str = "", expected_version: int | None = None) -> SagaInstance:
    """Stop an unfinished saga and undo what it did. An attempt that is under way settles first."""
    with operating("cancel", saga, actor, note, expected_version) as operation:
        p = operation.move.progress
        if repairs.rests_on_doubt(p) and not note.strip():
            raise InvalidArgument(
                f"The irreversible step {p.step} is in doubt. Cancel only if it never happened, "
                "with a note that says how you know."
            )
        repairs.cancel(operation.move, held=operation.row.token is not None)
    return operation.row


@discreet
def restart(saga: Target, *, actor: Actor = None, note: str = "", expected_version: int | None = None) -> SagaInstance:
    """Start a compensated saga's input anew. Returns the new saga, which takes over the key."""
    with database.atomic():
        with operating("restart", saga, actor, note, expected_version) as operation:
            old = operation.row
            blueprint = registry.lookup(old.saga_type)
            codec.load(blueprint.context_type, Document.parse(old.input_json))
            new = new_row(blueprint, old.input_json, old.key, capture=lambda: old.carried_json)
            new.restarted_from, new.about_ref = old, old.about_ref
            operation.columns["holds_key"] = None
            operation.entry["detail"] = str(new.pk)
            events.bury_pending(old, "The saga was restarted without claiming it.", operation.move.now)
        store_new(blueprint, [new])
        store.record(new, {**operation.entry, "step": "", "detail": str(old.pk)})
    return new
