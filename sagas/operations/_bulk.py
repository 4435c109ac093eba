"""Bulk repairs. One batch is done in the request. More are stored, and workers take them one at a time."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from uuid import UUID

from pydantic_core import to_json

from sagas import _clock
from sagas._conf import config
from sagas._text import describe_exception, storable
from sagas.db import database
from sagas.models import SagaInstance
from sagas.models.bulk import BulkAction, BulkBatch, BulkMember
from sagas.models.routing import write_alias
from sagas.operations import _batches
from sagas.operations._base import Actor, name_of
from sagas.operations._escalation import MOST_IN_A_MAIL, no_mail, send_owed_mail
from sagas.runtime.attempts import carriers
from sagas.runtime.enqueue.notify import after_commit
from sagas.runtime.enqueue.wakeups import enqueue_bulk_job
from sagas.runtime.logs import logger

BATCH = 200


def begin(
    name: str, sagas: Sequence[_batches.Seen], total: int, watermark: int, arguments: dict[str, Any]
) -> BulkAction:
    """Stores a bulk action, and does it at once if it is one batch. `total` includes the sagas known to be skipped."""
    database.sync_clock()
    example, now = SagaInstance.objects.only("queue").get(pk=sagas[0][0]), _clock.now()
    action = BulkAction(
        operation=name,
        actor=name_of(arguments["actor"]),
        carried_json=carriers.capture(),
        watermark=watermark,
        example=example.pk,
        total=total,
        skipped=total - len(sagas),
        queue=example.queue,
        created_at=now,
        due_at=now + config().LEASE,
    )
    action.store_arguments(arguments)
    with database.atomic():
        action.save(force_insert=True, using=write_alias())
        texts = (to_json(sagas[start : start + BATCH]).decode() for start in range(0, len(sagas), BATCH))
        BulkBatch.objects.bulk_create((BulkBatch(action=action, sagas_json=text) for text in texts), batch_size=50)
        if len(sagas) <= BATCH:
            _do_batch(action, arguments)
        else:
            after_commit(enqueue_bulk_job, action.queue, str(action.pk))
    return action


def work(action_id: str) -> None:
    """The RQ job that does one batch. Queued jobs refer to it by its import path, so that path must never change."""
    if (queue := advance(action_id)) is not None:
        enqueue_bulk_job(queue, action_id)


def advance(action_id: UUID | str) -> str | None:
    """Does one batch. Returns the action's queue if there is more for the caller to do."""
    database.sync_clock()
    running = BulkAction.objects.filter(pk=action_id, due_at__isnull=False)
    try:
        if (unlocked := running.first()) is None:
            return None
        with _arguments(unlocked) as arguments, database.short_transaction(savepoint=True):
            if (action := running.select_for_update(skip_locked=True).first()) is None:
                return None
            has_more = _do_batch(action, arguments)
    except Exception as error:
        logger.exception("A batch of a bulk action failed, and will be tried again.")
        running.update(error=storable(describe_exception(error)))
        return None
    return action.queue if has_more else None


def _do_batch(action: BulkAction, arguments: dict[str, Any]) -> bool:
    """Returns True if more batches are left."""
    if batch := action.batches.order_by("pk").first():
        sagas = json.loads(batch.sagas_json)
        with no_mail():
            applied = _batches.apply(action.operation, sagas, action.watermark, arguments)
        batch.delete()
        BulkMember.objects.bulk_create(BulkMember(action=action, saga_id=row.pk) for row in applied)
        sample = [*json.loads(action.sample_json), *(str(row.pk) for row in applied)][:MOST_IN_A_MAIL]
        action.applied, action.skipped = action.applied + len(applied), action.skipped + len(sagas) - len(applied)
        action.sample_json, action.error = json.dumps(sample), ""
    action.due_at = _clock.now() + config().LEASE
    if not (has_more := action.batches.exists()):
        _end(action, arguments)
    action.save()
    return has_more


def stop(action_id: UUID, actor: Actor) -> bool:
    """Stops a bulk action once the current batch has ended. Returns False if there was nothing left to stop."""
    with database.atomic():
        action = BulkAction.objects.filter(pk=action_id, due_at__isnull=False).select_for_update().first()
        if action is None or not action.batches.all().delete()[0]:
            return False
        action.stopped_by, action.error = name_of(actor) or "?", ""
        _end(action, action.load_arguments())
        action.save()
    return True


def _end(action: BulkAction, arguments: dict[str, Any]) -> None:
    if action.operation == "escalate" and action.applied:
        action.due_at = _clock.now() + config().LEASE  # It stays due until its mail has gone.
        after_commit(send_owed_mail, action, arguments)
    else:
        action.due_at = action.carried_json = None


@contextmanager
def _arguments(action: BulkAction) -> Iterator[dict[str, Any]]:
    """Yields the action's arguments, with the values that were carried from the request restored.

    The users and the admin's log may belong to a tenant, which a carrier selects.
    """
    with carriers.carrying(SagaInstance(carried_json=action.carried_json, state="pending")):
        yield action.load_arguments()
