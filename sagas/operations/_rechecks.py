"""Asking workers to compare sagas with their providers, and dismissing what they have found."""

from collections.abc import Callable
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.db.models import QuerySet
from django.db.models.functions import Coalesce

from sagas import _clock
from sagas._conf import config
from sagas.db import database
from sagas.engine import rechecks
from sagas.errors import InvalidArgument, NotApplicable
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.bulk import BulkAction
from sagas.models.erased import IS_ERASED
from sagas.models.instance import is_dismissable
from sagas.models.progress import progress_of
from sagas.models.recheck import Recheck
from sagas.models.routing import write_alias
from sagas.operations._base import (
    Actor,
    Operation,
    Target,
    is_late,
    name_of,
    not_found,
    operating,
    saga_id,
    stored_note,
)
from sagas.runtime.enqueue.notify import after_commit
from sagas.runtime.enqueue.wakeups import wake
from sagas.store import sagas as store
from sagas.store.rechecks import new_request
from sagas.store.trees import descendants_of

#: An audit begins this many rechecks at once, and then pauses. That leaves room for other work.
AUDIT_BATCH, AUDIT_PAUSE = 500, timedelta(seconds=5)


def recheck(saga: Target, *, actor: Actor = None, note: str = "") -> SagaInstance:
    """Have workers ask the providers again about the saga's whole tree, whatever its state.

    An action that is polling is called at once. This joins the caller's transaction and locks no saga, so a webhook can
    call it. It returns the saga as it is now, before any answer. With an `actor` or a `note`, it goes into the history.
    """
    pk, name, note = saga_id(saga), name_of(actor), stored_note(note)
    database.sync_clock()
    with database.atomic(), database.guarded():
        if (row := store.read(pk)) is None:
            raise not_found(pk)
        request = new_request(row, now := _clock.now())
        request.save(force_insert=True, using=write_alias())
        if name or note:
            entry = {"kind": HistoryEntry.Kind.OPERATION.value, "outcome": HistoryEntry.Outcome.RECHECK.value}
            store.record(row, {**entry, "started_at": now, "actor": name, "note": note})
    after_commit(wake, request.queue)
    return row


def begin_audit(
    sagas: QuerySet[SagaInstance], actor: Actor, on_progress: Callable[[int], None] = lambda count: None
) -> BulkAction | None:
    """Asks for a recheck of each of these sagas' trees, in constant memory. Returns None if there are none."""
    database.sync_clock()
    sagas = sagas.exclude(IS_ERASED)
    trees: Any = (
        sagas.annotate(tree=Coalesce("root_id", "id")).order_by("tree").values_list("tree", flat=True).distinct()
    )
    column = "tree"
    if not sagas.filter(parent__isnull=False).exists():  # Roots can be read in order from an index.
        trees, column = sagas.order_by("pk").values_list("pk", flat=True), "pk"
    now, audit, remaining = _clock.now(), None, trees
    while ids := list(remaining[:AUDIT_BATCH]):
        with database.atomic():
            audit = audit or BulkAction.objects.create(
                operation="recheck",
                actor=name_of(actor),
                arguments_json="{}",
                watermark=0,
                example=ids[0],
                total=0,
                queue=config().QUEUE,
                created_at=now,
            )
            roots = SagaInstance.objects.filter(pk__in=ids).only("saga_type", "queue", "root_id")
            requests = [new_request(root, now + audit.total // AUDIT_BATCH * AUDIT_PAUSE) for root in roots]
            for request in requests:
                request.audit = audit
            Recheck.objects.bulk_create(requests)
            audit.total += len(requests)
            audit.save(update_fields=["total"], using=write_alias())
            for queue in {request.queue for request in requests}:
                after_commit(wake, queue)
        on_progress(audit.total)
        remaining = trees.filter(**{f"{column}__gt": ids[-1]})
    return audit


def stop_audit(audit_id: UUID, actor: Actor) -> bool:
    """Drops the rechecks that have not begun. Returns False if there were none."""
    with database.atomic():
        count = Recheck.objects.filter(audit=audit_id, began_at=None).delete()[0]
        return bool(count and BulkAction.objects.filter(pk=audit_id).update(skipped=count, stopped_by=name_of(actor)))


def dismiss(
    saga: Target | SagaEvent, *, note: str = "", actor: Actor = None, expected_version: int | None = None
) -> SagaInstance | SagaEvent:
    """Clear the attention that a recheck, an unhandled event or `expected_within` has raised, in a saga and below it.

    The note must say why nothing has to be done. The same answer does not raise the attention again. An event that has
    no saga is dismissed by passing the event itself.
    """
    if not (note := stored_note(note)).strip():
        raise InvalidArgument("Dismissing needs a note that says why nothing more has to be done.")
    if isinstance(saga, SagaEvent):
        return _dismiss_event(saga, name_of(actor), note)
    with database.atomic():
        with operating("dismiss", saga, actor, note, expected_version) as operation:
            _dismiss_own(operation)
        row = operation.row
        for pk in list(descendants_of(row, progress_of(row)).filter(is_dismissable()).values_list("pk", flat=True)):
            with operating("dismiss", pk, actor, note, None) as below:
                _dismiss_own(below)
    return row


def _dismiss_own(operation: Operation) -> None:
    rechecks.dismiss(operation.update)
    SagaEvent.objects.unhandled().filter(saga=operation.row).update(must_be_handled=None)
    if is_late(operation.row, operation.update.now):
        operation.columns["expected_by"] = None


def _dismiss_event(event: SagaEvent, actor: str, note: str) -> SagaEvent:
    with database.atomic():
        if (row := SagaEvent.objects.unhandled().filter(pk=event.pk).select_for_update().first()) is None:
            raise NotApplicable(f"Cannot dismiss the event {event}: it needs no attention.")
        row.must_be_handled, row.reason = None, f"{row.reason} Dismissed by {actor or 'an operator'}: {note}"
        row.save(update_fields=["must_be_handled", "reason"], using=write_alias())
        if row.saga_id is not None and store.read(row.saga_id) is not None:
            recheck(row.saga_id)  # This clears the saga's attention, unless it has another cause.
    return row
