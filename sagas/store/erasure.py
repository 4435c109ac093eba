"""Finds and removes the personal data of one tree of sagas. The tree is read in parts, so memory stays bounded."""

import json
from collections.abc import Iterator, Sequence
from typing import Any

from django.apps import apps
from django.db.models import Exists, F, OuterRef, Q, QuerySet, Value
from django.db.models.functions import Left, StrIndex

from sagas import _clock
from sagas._text import storable
from sagas.db import database
from sagas.definition import registry
from sagas.definition.states import SagaState
from sagas.engine import erasure
from sagas.engine.progress import Progress
from sagas.engine.repairs import only_for_roots
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.admission import NO_BARRIER
from sagas.models.bulk import BulkAction
from sagas.models.limits import Barrier, BarrierEntry, Lane
from sagas.models.progress import columns_for, progress_of
from sagas.models.recheck import Recheck, SearchValue
from sagas.serialization.encryption import ERASED, ERASED_CARRIED, erased_document
from sagas.store import portable
from sagas.store import sagas as store
from sagas.store.trees import superseded_at

_PART = 200
#: This replaces a text that a page needs, or that other sagas share.
_PLACEHOLDER = "(erased)"


def parts_of(root: SagaInstance, *, lock: bool = False) -> Iterator[list[SagaInstance]]:
    """Yields the root alone, and then its descendants. No context or input is read, so no key is needed."""
    unlocked = SagaInstance.objects.defer("context_json", "input_json", "carried_json").order_by("pk")
    sagas = store.locking(unlocked) if lock else unlocked
    yield [root]
    # The ids are read first, because no index has a tree's rows in order. They take about 100 bytes each.
    ids = sorted(SagaInstance.objects.filter(root=root).values_list("pk", flat=True))
    for first in range(0, len(ids), _PART):
        yield list(sagas.filter(pk__in=ids[first : first + _PART]))


def why_not_erase(root: SagaInstance, p: Progress, *, lock: bool = False) -> str:
    """Returns why the tree cannot be erased now, or an empty string. With `lock`, it locks the descendants."""
    if why_not := only_for_roots(p):
        return why_not
    for rows in parts_of(root, lock=lock):
        for row in rows:
            why_not = erasure.why_not_erase(p if row is root else progress_of(row))
            if not why_not and row.token is not None:
                why_not = "is held by a worker. Try again in a moment"
            if why_not:
                return f"it {why_not}" if row is root else f"its child {row.pk} {why_not}"
        events = events_of(rows)
        if name := events.unhandled().values_list("name", flat=True).first():
            return f"its event {name} was not handled, which has to be dismissed first"
        waiting = events.filter(must_be_handled=True, state=SagaEvent.State.PENDING)
        if name := waiting.values_list("name", flat=True).first():
            return f"its event {name} must be handled, and is still pending"
    return f"it {erasure.BEING_RECHECKED}" if _is_recheck_about_to_begin(root) else ""


def _is_recheck_about_to_begin(root: SagaInstance) -> bool:
    """A request, as from a webhook, always counts. A scheduled recheck or an audit counts only once it is due."""
    has_not_reached_all = Q(began_at=None) | Q(told_up_to__isnull=False)
    is_wanted_now = Q(undos_of=None, audit=None) | Q(due_at__lte=_clock.now())
    return owed_rechecks_of(root).filter(has_not_reached_all, is_wanted_now).exists()


def events_of(rows: Sequence[SagaInstance]) -> Any:
    """Returns the events of these sagas, and those that were sent to their keys and belong to no saga.

    A pending event that is kept for a restart's new child is left out.
    """
    which = Q(saga__in=[row.pk for row in rows])
    for saga_type in {row.saga_type for row in rows if row.holds_key}:
        keys = [row.key for row in rows if row.holds_key and row.saga_type == saga_type]
        which |= Q(saga=None, saga_type=saga_type, key__in=keys)
    events = SagaEvent.objects.filter(which).order_by()
    if undone_children := [row for row in rows if row.parent_id and row.state == SagaState.COMPENSATED]:
        pending = set(events.filter(state=SagaEvent.State.PENDING).values_list("saga_type", "key"))
        for row in undone_children:
            if (row.saga_type, row.key) in pending and (since := superseded_at(row)) is not None:
                events = events.exclude(
                    state=SagaEvent.State.PENDING, saga_type=row.saga_type, key=row.key, created_at__gte=since
                )
    return events


def entries_of(rows: Sequence[SagaInstance]) -> QuerySet[HistoryEntry]:
    return HistoryEntry.objects.filter(saga__in=[row.pk for row in rows]).order_by()


def search_values_of(root: SagaInstance) -> QuerySet[SearchValue]:
    return SearchValue.objects.filter(saga=root)


def owed_rechecks_of(root: SagaInstance) -> QuerySet[Recheck]:
    return Recheck.objects.filter(saga=root, due_at__isnull=False)


def unsent_mails_of(rows: Sequence[SagaInstance]) -> QuerySet[BulkAction]:
    """Returns the mails about escalations of one of these sagas alone, whether they are still tried or not."""
    alone = BulkAction.objects.filter(operation="escalate", total=1, applied=1, example__in=[row.pk for row in rows])
    return alone.exclude(due_at=None, error="")


def admin_log_of(rows: Sequence[SagaInstance]) -> Any:
    """Returns these sagas' entries in Django's admin log, or None if the admin is not installed."""
    if not apps.is_installed("django.contrib.admin"):
        return None
    log = apps.get_model("admin", "LogEntry")
    kinds = Q()
    for model in apps.get_models():
        if model._meta.concrete_model is SagaInstance:  # A proxy is logged under its own name.
            kinds |= Q(app_label=model._meta.app_label, model=model._meta.model_name)
    types = apps.get_model("contenttypes", "ContentType").objects.filter(kinds)
    return log.objects.filter(content_type__in=types, object_id__in=[str(row.pk) for row in rows]).order_by()


def erase_tree(root: SagaInstance, *, forget_key: bool) -> None:
    """Call this inside a transaction that has locked the whole tree."""
    for rows in parts_of(root):
        # The copies are found by the history's text, and the events by the keys, so the order matters.
        _erase_from_gates(rows)
        _erase_from_bulk_actions(rows)
        _erase_from_admin_log(rows, forget_key)
        _erase_history(rows)
        _erase_events(rows, forget_key)
        _erase_sagas(rows, forget_key)
    search_values_of(root).delete()
    owed_rechecks_of(root).delete()


def _erase_from_gates(rows: Sequence[SagaInstance]) -> None:
    """A gate keeps the text of its last outage, but not which saga met it. So any equal text is replaced."""
    entries = entries_of(rows).exclude(error="")
    for model, column in (Barrier, "error"), (Lane, "error"), (BarrierEntry, "note"):
        with_text: QuerySet[Any] = model.objects.filter(**{f"{column}__gt": ""})
        copies = with_text.filter(Exists(entries.filter(error=OuterRef(column))))
        # The rows are read first, because MySQL would lock every row that the update looks at.
        if ids := list(copies.values_list("pk", flat=True)):
            copies.filter(pk__in=ids).update(**{column: _PLACEHOLDER})


def _erase_from_bulk_actions(rows: Sequence[SagaInstance]) -> None:
    """A bulk action is recognised by its operation, its actor and its note, because not all of them list their sagas.

    One that has not ended goes on, with a placeholder for its note, because some operations require a note.
    """
    if ids := list(unsent_mails_of(rows).values_list("pk", flat=True)):
        BulkAction.objects.filter(pk__in=ids).delete()
    operations = entries_of(rows).filter(kind=HistoryEntry.Kind.OPERATION)
    for operation, actor, note, detail in operations.values_list("outcome", "actor", "note", "detail").distinct():
        for action in BulkAction.objects.filter(operation=operation, actor=actor):
            arguments = json.loads(action.arguments_json)
            is_same = storable(arguments.get("note") or "", len(note) + 1) == note
            if not (is_same and (note or arguments.get("ticket")) and (arguments.get("ticket") or "") in detail):
                continue
            if action.due_at is None or _has_repaired(action, rows):
                blanks = {"note": _PLACEHOLDER if note and action.due_at else "", "ticket": ""}
                blanked = {name: blanks.get(name, value) for name, value in arguments.items()}
                BulkAction.objects.filter(pk=action.pk).update(arguments_json=json.dumps(blanked), error="")


def _has_repaired(action: BulkAction, rows: Sequence[SagaInstance]) -> bool:
    ids = [row.pk for row in rows]
    if action.operation == "restart":  # Its members are the new sagas.
        ids = list(SagaInstance.objects.filter(restarted_from__in=ids).values_list("pk", flat=True))
    return action.members.filter(saga_id__in=ids).exists()


def _erase_from_admin_log(rows: Sequence[SagaInstance], forget_key: bool) -> None:
    """Each message is the name of an operation, a full stop and the note. The name is kept."""
    if (log := admin_log_of(rows)) is not None:
        operation = Left(F("change_message"), StrIndex(F("change_message"), Value(".")))
        log.update(change_message=operation, **({"object_repr": _PLACEHOLDER} if forget_key else {}))


def _erase_history(rows: Sequence[SagaInstance]) -> None:
    entries_of(rows).update(error="", traceback="", note="", changes_json="")
    entries_of(rows).filter(outcome=HistoryEntry.Outcome.ESCALATE).update(detail="")  # It holds the ticket.


def _erase_events(rows: Sequence[SagaInstance], forget_key: bool) -> None:
    events = events_of(rows)
    events.update(payload_json=ERASED + '"}', reason="")
    if forget_key:
        with_events = set(events.values_list("saga_type", "key"))
        for row in rows:
            if (row.saga_type, row.key) in with_events:
                events_of([row]).update(key=_key_in_place_of(row), event_id=None)


def _key_in_place_of(row: SagaInstance) -> str:
    """A saga that is started without a key has this one too."""
    return str(row.owner_id or row.pk)


def _erase_sagas(rows: Sequence[SagaInstance], forget_key: bool) -> None:
    db, changes = database.connection(), []
    for row in rows:
        before, blueprint = progress_of(row), registry.blueprints.get(row.saga_type)
        document = erased_document(blueprint.context_type.model_fields if blueprint else ())
        columns = {
            **columns_for(row, before, erasure.erased(before), row.created_at),
            **NO_BARRIER,  # It may wait at a gate to ask a question.
            "queued_at": None,
            "due_at": None,
            "context_json": document,
            "input_json": document,
            "carried_json": ERASED_CARRIED,
            "trace_json": "",
            "ticket": "",
            "about_ref": None,
            "version": row.version + 1,
            "key": _key_in_place_of(row) if forget_key else row.key,
        }
        changes.append((row, columns))
    portable.update(db, changes)
