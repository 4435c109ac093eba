"""What every operation does: lock the saga, check that it applies, write, and record who did it."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any, TypeAlias
from uuid import UUID

from django.utils.functional import Promise

from sagas import _clock
from sagas._conf import config
from sagas._text import storable
from sagas.db import database
from sagas.definition import registry
from sagas.definition.blueprint import asks_providers
from sagas.definition.names import MAX_ACTOR_LENGTH
from sagas.definition.states import ACTIVE, ENDED, SagaState
from sagas.engine import rechecks, repairs
from sagas.engine.planner import owes_hook
from sagas.engine.progress import Progress
from sagas.engine.update import ProgressUpdate
from sagas.errors import InvalidArgument, NotApplicable, SagaNotFound, StaleVersion
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.checkpoint import Checkpoint, Entry
from sagas.models.erased import is_erased
from sagas.models.instance import is_dismissable
from sagas.models.progress import progress_of
from sagas.runtime.enqueue.notify import announce
from sagas.runtime.logs import log
from sagas.runtime.trees.commits import TreeTransaction
from sagas.store import events
from sagas.store import sagas as store
from sagas.store.erasure import why_not_erase
from sagas.store.rechecks import is_unchanged_since
from sagas.store.trees import RowUnavailable, TreeStore, descendants_of, troubled_below

if TYPE_CHECKING:
    from django.contrib.auth.base_user import AbstractBaseUser
    from django.contrib.auth.models import AnonymousUser

Target: TypeAlias = SagaInstance | UUID | str
Actor: TypeAlias = "AbstractBaseUser | AnonymousUser | str | None"

MAX_NOTE_LENGTH = 4_000


def saga_id(saga: Target) -> UUID:
    if isinstance(saga, SagaInstance):
        return saga.pk
    try:
        return UUID(str(saga).strip())
    except ValueError:
        raise SagaNotFound(f"{saga!r} is not a saga's id.") from None


def not_found(pk: UUID) -> SagaNotFound:
    return SagaNotFound(f"No saga has the id {pk}.")


def name_of(actor: Actor) -> str:
    if not (actor is None or isinstance(actor, str) or hasattr(actor, "get_username")):
        raise InvalidArgument(f"The actor must be a user or a name, not {type(actor).__name__}.")
    name = "" if actor is None else actor if isinstance(actor, str) else actor.get_username()
    return storable(str(name), MAX_ACTOR_LENGTH)


def stored_note(note: str | None) -> str:
    if note is None:
        return ""
    if not isinstance(note, str | Promise):
        raise InvalidArgument(f"A note must be text, not {type(note).__name__}.")
    note = str(note)
    if len(note) > MAX_NOTE_LENGTH:
        raise InvalidArgument(f"A note can have at most {MAX_NOTE_LENGTH:,} characters, not {len(note):,}.")
    return storable(note, 6 * MAX_NOTE_LENGTH)


def is_overdue(row: SagaInstance, now: datetime) -> bool:
    stuck = row.stuck_since is not None and row.token is not None
    return stuck or (row.due_at is not None and row.due_at < now - config().OVERDUE_AFTER)


def is_late(row: SagaInstance, now: datetime) -> bool:
    return row.expected_by is not None and row.expected_by < now and row.state in ACTIVE


def _why_not_retry(row: SagaInstance, p: Progress) -> str:
    why_not = repairs.why_not_retry(p)
    return "" if why_not and troubled_below(row, p).filter(failure__isnull=False).exists() else why_not


def _why_not_escalate(row: SagaInstance, p: Progress) -> str:
    if (
        row.failure is not None
        or row.mismatch is not None
        or is_overdue(row, _clock.now())
        or is_late(row, _clock.now())
        or troubled_below(row, p).exists()
    ):
        return ""
    return f"it is {p.state}, and neither failed nor overdue"


def _why_not_restart(row: SagaInstance, p: Progress) -> str:
    if is_erased(row):
        return "its data has been erased"
    if why_not := repairs.why_not_restart(p) or ("" if row.holds_key else "it has been restarted already"):
        return why_not
    is_undoing_below = descendants_of(row, p).exclude(state__in=ENDED).exists()
    return "a descendant is being undone again" if is_undoing_below else ""


def _why_not_recheck(row: SagaInstance, p: Progress) -> str:
    """The admin offers a recheck only where it can do something. `operations.recheck` itself is never refused."""
    if is_erased(row):
        return "its data has been erased"
    blueprint = registry.blueprints.get(row.saga_type)
    return "" if p.action.polls or (blueprint and asks_providers(blueprint)) else "none of its steps has a question"


def _why_not_dismiss(row: SagaInstance, p: Progress) -> str:
    why_not = "" if is_late(row, _clock.now()) else rechecks.why_not_dismiss(p)
    return (
        "" if why_not and row.failure is None and descendants_of(row, p).filter(is_dismissable()).exists() else why_not
    )


def _why_not_send(row: SagaInstance, p: Progress) -> str:
    blueprint = registry.blueprints.get(row.saga_type)
    if p.state != SagaState.WAITING or blueprint is None or not blueprint.awaited(p.step, p.phase):
        return "it is not waiting for an event"
    if events.ids_to_judge(row, p, blueprint):
        return "an event has already arrived for this wait, and no worker has looked at it yet"
    return ""


#: Each function returns the reason why its operation does not apply to a saga, or '' if it applies.
WHY_NOT: dict[str, Callable[[SagaInstance, Progress], str]] = {
    "retry": _why_not_retry,
    "mark_done": lambda row, p: repairs.why_not_mark_done(p),
    "escalate": _why_not_escalate,
    "resolve": lambda row, p: repairs.why_not_resolve(p),
    "cancel": lambda row, p: repairs.why_not_cancel(p),
    "restart": _why_not_restart,
    "send": _why_not_send,
    "recheck": _why_not_recheck,
    "dismiss": _why_not_dismiss,
    "erase": why_not_erase,
}


@dataclass
class Operation:
    """An operation in progress: the locked saga, and the changes that will be written to it."""

    row: SagaInstance
    update: ProgressUpdate
    entry: Entry
    tree: TreeTransaction
    columns: dict[str, Any] = field(default_factory=dict)


@contextmanager
def operating(
    name: str,
    saga: Target,
    actor: Actor,
    note: str,
    expected_version: int | None,
    first: Callable[[SagaInstance], None] | None = None,
) -> Iterator[Operation]:
    """Locks the saga, checks that the operation applies, and yields an `Operation` for the block to change.

    The update, the history entry and the columns are written together when the block ends. `first` is called once the
    operation is known to apply, and may change the saga's tree.
    """
    pk = saga_id(saga)
    note = stored_note(note)
    database.sync_clock()
    with database.atomic():
        row, tree = lock_with_ancestors(pk)
        before = progress_of(row)
        refusal = f"Cannot {name.replace('_', ' ')} {row.saga_type} {row.key!r}"
        if why_not := WHY_NOT[name](row, before):
            raise NotApplicable(f"{refusal}: {why_not}.")
        if expected_version is not None and not is_unchanged_since(row, expected_version):
            raise StaleVersion(f"{refusal}: it has moved from version {expected_version} to {row.version}.")

        if first is not None and before.has_groups:
            first(row)
            row, tree = lock_with_ancestors(pk)
            before = progress_of(row)

        update = ProgressUpdate(before, _clock.now())
        entry = {
            "kind": HistoryEntry.Kind.OPERATION.value,
            "outcome": name,
            "step": before.step if before.state == SagaState.FAILED else before.hook.name or before.step,
            "started_at": update.now,
            "actor": name_of(actor),
            "note": note,
        }
        operation = Operation(row, update, entry, tree)
        yield operation

        # While a worker holds the saga, `due_at` is the end of its lease. That worker finds the change by itself.
        if update.progress != before and row.token is None:
            operation.columns.update(tree.schedule(row, update) if before.has_groups else _schedule(row, update))
        checkpoint = Checkpoint.of(row, before, update, [entry])
        checkpoint.columns.update(operation.columns)
        try:
            tree.commit(row, before, checkpoint)
        except RowUnavailable:
            raise StaleVersion(f"{refusal}: it has just moved.") from None
        checkpoint.apply_to(row)
        log(logging.INFO, row, before, "%s by %r", name, entry["actor"])
        announce(row, checkpoint)


def lock_with_ancestors(pk: UUID) -> tuple[SagaInstance, TreeTransaction]:
    """Locks the saga together with its ancestors, because a child must never be locked before its root."""
    row = store.read(pk)
    try:
        if row is not None:
            tree = TreeTransaction(TreeStore(wait=True), progress_of(row), _clock.now())
            return tree.rows.lock([pk])[0], tree
    except RowUnavailable:  # The saga has just been purged.
        pass
    raise not_found(pk)


def _schedule(row: SagaInstance, update: ProgressUpdate) -> dict[str, Any]:
    p = update.progress
    if p.state not in ACTIVE and not (
        owes_hook(p) or p.must_free_locks or p.lacks_locks or p.recheck.cursor is not None
    ):
        return {"due_at": p.deadline if p.can_expire else None}
    blueprint = registry.blueprints.get(row.saga_type)
    queue = row.queue if blueprint is None else blueprint.queue_of(p.called_step)
    return {"due_at": update.now, "queue": queue}
