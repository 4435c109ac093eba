"""Retries the stuck descendants of a saga that an operator has retried.

If there are few, they are retried in the operator's own transaction. If there are many, they are only marked there, and
each is retried by the worker that claims it. A parent counts a marked child as active, and so waits for it.
"""

from contextlib import suppress
from uuid import UUID

from django.db.models import Case, F, QuerySet, Value, When

from sagas import _clock
from sagas.db import database
from sagas.definition import registry
from sagas.definition.states import SagaState
from sagas.engine import repairs, trees
from sagas.engine.update import ProgressUpdate
from sagas.errors import UnknownSagaType
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.checkpoint import Checkpoint, Entry
from sagas.models.progress import progress_of
from sagas.runtime.attempts.records import ChildSpec
from sagas.runtime.enqueue.children import expected_by, new_child
from sagas.runtime.enqueue.notify import after_commit, announce, wake_when_due
from sagas.runtime.enqueue.wakeups import wake
from sagas.runtime.trees.commits import TreeTransaction
from sagas.store.trees import KeyHeld, RowUnavailable, TreeStore, children_of


def leave_to_workers(ancestor: SagaInstance, stuck: QuerySet[SagaInstance]) -> None:
    """Marks the stuck descendants and makes them due, in one statement. The caller has locked their root."""
    due_at = Case(When(token=None, then=Value(_clock.now())), default=F("due_at"))
    stuck.update(retried_with=ancestor.pk, due_at=due_at, version=F("version") + 1)
    for queue in stuck.order_by().values_list("queue", flat=True).distinct():
        after_commit(wake, queue)


def retry_marked(saga: SagaInstance) -> None:
    """Retries a marked saga, unless a row of its tree is locked.

    Its marked ancestors are retried first. Otherwise the saga's retry would resume them before they had replaced any
    child.
    """
    ancestry = progress_of(saga).ancestry
    ancestors = SagaInstance.objects.filter(pk__in=ancestry.ancestors if ancestry else (), retried_with__isnull=False)
    with suppress(RowUnavailable), database.short_transaction(savepoint=True):
        for row in *ancestors.order_by("pk"), saga:
            # If a child cannot be replaced, its parent fails again and shows why it stopped.
            with suppress(KeyHeld, UnknownSagaType), database.atomic():
                replace_compensated(*_lock(row))
            _retry(*_lock(row))


def _lock(saga: SagaInstance) -> tuple[SagaInstance, TreeTransaction]:
    tree = TreeTransaction(TreeStore(wait=False), progress_of(saga), _clock.now())
    return tree.rows.lock([saga.pk])[0], tree


def _retry(row: SagaInstance, tree: TreeTransaction) -> None:
    if (ancestor_id := row.retried_with) is None:
        return
    row.retried_with, entries = None, []
    update = ProgressUpdate(before := progress_of(row), _clock.now())
    if not repairs.why_not_retry(before):
        step = before.step if before.state == SagaState.FAILED else before.action_name
        entries.append({**_operators_entry(ancestor_id), "step": step, "started_at": update.now})
        repairs.retry(update)
    columns = tree.schedule(row, update) if row.token is None else {}
    checkpoint = Checkpoint.of(row, before, update, entries)
    checkpoint.columns.update(columns, retried_with=None)
    tree.commit(row, before, checkpoint)
    checkpoint.apply_to(row)
    announce(row, checkpoint)


def _operators_entry(ancestor_id: UUID) -> Entry:
    kind = {"kind": HistoryEntry.Kind.OPERATION.value, "outcome": HistoryEntry.Outcome.RETRY.value}
    return {**kind, **(HistoryEntry.objects.filter(saga=ancestor_id, **kind).values("actor", "note").last() or {})}


def replace_compensated(row: SagaInstance, tree: TreeTransaction) -> None:
    """Replaces the compensated children of a saga that is past an irreversible step, and so cannot turn back.

    Each replacement is a new saga, with new idempotency keys. A machine that has committed is not replaced, because its
    replacement would repeat what stands.
    """
    if not (p := progress_of(row)).children.first_error or p.state != SagaState.FAILED:
        return
    blueprint, children, update = (
        registry.lookup(row.saga_type),
        children_of(row, p.number),
        ProgressUpdate(p, _clock.now()),
    )
    new = []
    replaced = children.filter(state=SagaState.COMPENSATED).exclude(extension_json__contains='"committed_at"')
    for old in replaced:
        key = None if old.key.endswith(str(old.pk)) or old.owner_id else old.key
        new.append(child := new_child(row, p, blueprint, old.position or 0, ChildSpec(old.input_json, key)))
        child.due_at, child.restarted_from, child.expected_by = update.now, old, expected_by(child, update.now)
    replaced.update(position=None, version=F("version") + 1)
    # A child that is still undoing itself is replaced by a later retry.
    if not children.filter(reason__isnull=False).exists():
        trees.forget_failed_children(update)
    checkpoint = Checkpoint.of(row, p, update)
    checkpoint.children = new
    tree.commit(row, p, checkpoint)
    checkpoint.apply_to(row)
    announce(row, checkpoint)
    for child in new[:1]:
        wake_when_due(child)
