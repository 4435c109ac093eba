"""An operator's corrections to a saga's context, and the new idempotency keys that go with them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from asgiref.sync import async_to_sync, iscoroutinefunction
from django.db.models import Q

from sagas._text import describe_exception
from sagas.definition import registry
from sagas.definition.blueprint import Blueprint
from sagas.definition.context import attach
from sagas.definition.states import Direction
from sagas.engine import repairs
from sagas.engine.progress import Progress
from sagas.errors import InvalidArgument, InvalidContext, NotApplicable
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.progress import info_of
from sagas.operations._base import Operation
from sagas.runtime.attempts.carriers import carrying
from sagas.serialization import codec
from sagas.serialization.document import Document, changes, to_json

NEW_KEY = "new key"


class Edit(NamedTuple):
    before: Document
    after: Document
    changes: list[dict[str, Any]]


def edited(blueprint: Blueprint, stored_json: str, values: Mapping[str, Any]) -> Edit:
    """Replaces some fields of a stored context or input, and validates the whole. Nothing is written."""
    if not isinstance(values, Mapping):
        raise InvalidArgument(f"`context` must be a dict of new values for some fields, not a {type(values).__name__}.")
    stored = Document.parse(stored_json)
    seen, after = codec.update(blueprint.context_type, stored, values)
    return Edit(stored, codec.merge(blueprint.context_type, stored, seen, after), changes(seen, after))


def store_edit(operation: Operation, edit: Edit) -> None:
    operation.columns["context_json"] = edit.after.text
    operation.entry["changes_json"] = to_json(edit.changes)


def correct(operation: Operation, values: Mapping[str, Any] | None, *, new_key: bool) -> None:
    """Applies the edit and the new key of a retry, or raises `NotApplicable` with the reason."""
    row, p = operation.row, operation.update.progress
    blueprint = registry.lookup(row.saga_type)
    edit = None if values is None else edited(blueprint, row.context_json, values)
    is_mending = edit is not None and not _loads(blueprint, edit.before)
    if new_key or (edit is not None and edit.changes and not is_mending):
        if why_not := why_not_edit(row, p):
            raise NotApplicable(f"Cannot {'give a new key to' if new_key else 'correct'} {row}: {why_not}.")
        repairs.give_new_key(operation.update)
        operation.entry["detail"] = NEW_KEY
    if edit is not None and (edit.changes or is_mending):
        _refuse_other_locks(blueprint, row, p, edit, is_mending=is_mending)
        store_edit(operation, edit)


def why_not_edit(row: SagaInstance, p: Progress) -> str:
    """Released workers do not store that an undo is in doubt, so the history is asked too."""
    if (why_not := repairs.why_not_edit(p)) or p.needs_new_worker:
        return why_not
    blueprint = registry.blueprints.get(row.saga_type)
    for name in {p.plan[index] for index in repairs.stuck_undos(p)}:
        is_atomic = blueprint is not None and name in blueprint.steps and blueprint.steps[name].atomic
        attempts = row.history.filter(kind=HistoryEntry.Kind.ATTEMPT, direction=Direction.COMPENSATE, step=name)
        last = attempts.exclude(Q(outcome=HistoryEntry.Outcome.FAILED, traceback="")).only("outcome").last()
        if last is not None and last.outcome != HistoryEntry.Outcome.SUCCEEDED and not is_atomic:
            return repairs.doubt_about(f"the undo of {name}")
    return ""


def _loads(blueprint: Blueprint, document: Document) -> bool:
    try:
        codec.load(blueprint.context_type, document)
    except InvalidContext:
        return False
    return True


def _refuse_other_locks(blueprint: Blueprint, row: SagaInstance, p: Progress, edit: Edit, *, is_mending: bool) -> None:
    """The edit must leave the names as the old context gives them, or as a root has stored them."""
    if (
        not blueprint.has_locks
        or (p.ancestry is not None and is_mending)
        or not (p.locks.names is not None or p.is_branch)
    ):
        return

    def names_for(document: Document) -> set[str]:
        attach(context := codec.load(blueprint.context_type, document), info_of(row, p, bool))
        locks: Any = blueprint.saga.locks
        return set(map(str, (async_to_sync(locks) if iscoroutinefunction(locks) else locks)(context)))

    try:
        with carrying(row):
            wanted = names_for(edit.after)
            is_held = p.ancestry is None and wanted == set(p.locks.names or ())
            is_same = is_held or (not is_mending and wanted == names_for(edit.before))
    except Exception as error:
        raise NotApplicable(f"Cannot correct {row}: its locks() raised {describe_exception(error)}") from error
    if not is_same:
        raise NotApplicable(
            f"Cannot correct {row}: that would change its locks. Cancel it, and restart it with the new values."
        )
