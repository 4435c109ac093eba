"""Reads and writes saga rows.

Every write except a lease's renewal increments `version`, and applies only to the version that its author read. A claim
is such a write, so a worker that has lost its lease can change nothing. Its write fails, it reads the row again, and it
finds a token that is not its own.
"""

import secrets
from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any
from uuid import UUID

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import QuerySet
from django.utils.dateparse import parse_datetime

from sagas._conf import config
from sagas.db.database import connection, short_transaction
from sagas.limits import admission
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.checkpoint import Checkpoint, Claim, Entry, Stream, Write
from sagas.models.recheck import Recheck
from sagas.store import encryption, events, portable, postgresql, rechecks

#: One statement stores at most this many rows, and not much more than this many characters of input.
_BATCH, _BATCH_TEXT = 1_000, 1_000_000


def _tuned(db: BaseDatabaseWrapper) -> bool:
    return db.vendor == "postgresql"


def insert(rows: Sequence[SagaInstance]) -> list[SagaInstance]:
    """Stores new sagas of one type. Returns for each row either the row itself or the saga that holds its key."""
    db, remaining = connection(), rows
    holders: dict[str, SagaInstance] = {}
    while remaining:
        stored = (postgresql.insert if _tuned(db) else portable.insert)(db, remaining)
        if refused := [row for row in remaining if row.id not in stored]:
            found = _holders(db, refused)
            stored |= {row.id for row in found}
            holders.update((row.key, row) for row in found)
        for row in remaining:
            if row.id in stored:
                row._state.adding, row._state.db = False, db.alias
                holders[row.key] = row
        # A row remains only if the holder of its key was purged or restarted between the two queries.
        remaining = [row for row in refused if row.key not in holders]
    return [holders[row.key] for row in rows]


def batches(rows: Sequence[SagaInstance]) -> Iterator[list[SagaInstance]]:
    """Splits rows into batches for `insert`, with one row for each key.

    The rows are sorted by key, so that two callers cannot deadlock.
    """
    batch: list[SagaInstance] = []
    size, last_key = 0, None
    for row in sorted(rows, key=lambda row: row.key):
        if row.key != last_key:
            if len(batch) == _BATCH or size > _BATCH_TEXT:
                yield batch
                batch, size = [], 0
            batch.append(row)
            size, last_key = size + len(row.input_json), row.key
    if batch:
        yield batch


def insert_branches(rows: Sequence[SagaInstance]) -> None:
    """Stores the branches of a `Parallel`. They share their saga's key without holding it, so none can conflict."""
    SagaInstance.objects.bulk_create(rows)


def _holders(db: BaseDatabaseWrapper, rows: Sequence[SagaInstance]) -> list[SagaInstance]:
    keys = {row.key for row in rows}
    holders = SagaInstance.objects.filter(key__in=keys, saga_type=rows[0].saga_type, holds_key=True)
    found = list(holders)
    # At REPEATABLE READ, MySQL shows a row that was committed during the transaction only to a locking read.
    return list(holders.select_for_update()) if len(found) < len(keys) and db.in_atomic_block else found


def holder(saga_type: str, key: str) -> SagaInstance | None:
    found = SagaInstance.objects.filter(key=key, saga_type=saga_type, holds_key=True)[:1]
    return next(iter(found), None)


def locking(rows: QuerySet[SagaInstance], *, skip_locked: bool = False) -> QuerySet[SagaInstance]:
    """Locks the rows. On PostgreSQL, the lock does not keep a step from storing a foreign key to the saga."""
    return rows.select_for_update(skip_locked=skip_locked, no_key=connection().features.has_select_for_no_key_update)


def read(saga_id: UUID, *, lock: bool = False, skip_locked: bool = False) -> SagaInstance | None:
    rows = SagaInstance.objects.filter(pk=saga_id).defer("input_json")
    return next(iter(locking(rows, skip_locked=skip_locked) if lock else rows), None)


def new_lease(worker: str, now: datetime, *, shared: bool = False) -> dict[str, Any]:
    """Returns the columns of a new lease. The token is negative if the process runs many attempts at once."""
    token = secrets.randbits(63)
    return {"token": ~token if shared else token, "worker": worker, "due_at": now + config().LEASE}


def claim(
    queue: str,
    since: datetime | None,
    now: datetime,
    lease: dict[str, Any],
    most: int = 1,
    held: Collection[UUID] = (),
    stream: Stream | None = None,
) -> list[Claim]:
    db = connection()
    return (postgresql.claim if _tuned(db) else portable.claim)(db, queue, since, now, lease, most, held, stream)


def find_claims(queue: str, lease: dict[str, Any], now: datetime) -> list[Claim]:
    """Finds the sagas that a claim took, after the connection broke before its answer arrived."""
    # A lease can end later than was asked, but always within this range, which the index can search.
    ends = lease["due_at"], max(lease["due_at"], now) + config().LEASE
    rows = SagaInstance.objects.filter(queue=queue, due_at__range=ends, token=lease["token"])
    return [Claim(row, now) for row in rows]


def claim_in_tree(root: UUID, queue: str, now: datetime, lease: dict[str, Any], order: str) -> list[Claim]:
    """Claims one due saga of this tree, if there is one."""
    due = SagaInstance.objects.filter(due_at__lte=now, queue=queue)
    for rows in due.filter(root=root).order_by(*order.split()), due.filter(pk=root):
        while found := list(rows.defer("input_json")[:1]):
            with short_transaction():
                if claims := portable.take(connection(), found, now, lease):
                    return claims
    return []


def renew(leases: Collection[tuple[UUID, int]], until: datetime) -> set[tuple[UUID, int]]:
    db = connection()
    return (postgresql.renew if _tuned(db) else portable.renew)(db, leases, until)


def write(row: SagaInstance, checkpoint: Checkpoint) -> bool:
    """Returns False and writes nothing if the row has changed or the checkpoint's event is no longer pending."""
    return write_many([(row, checkpoint)], wait=True)[0]


def write_many(writes: Sequence[Write], *, wait: bool = False) -> list[bool]:
    """Writes checkpoints in one commit, and says which applied. Without `wait`, a locked row is not written.

    The statements check every write against the rows as they were before the batch. So a write that competes with an
    earlier one, for its saga or its event, follows in a commit of its own.
    """
    if (conflict := _first_conflict(writes)) is not None:
        return write_many(writes[:conflict], wait=wait) + write_many(writes[conflict:], wait=wait)
    if any(checkpoint.admission for _, checkpoint in writes):
        return admission.write(writes, _write_many)
    return _write_many(writes, wait=wait)


def _first_conflict(writes: Sequence[Write]) -> int | None:
    taken: set[UUID | int] = set()
    for index, (row, checkpoint) in enumerate(writes):
        wanted: set[UUID | int] = {row.id, checkpoint.event.id} if checkpoint.event else {row.id}
        if taken & wanted:
            return index
        taken |= wanted
    return None


def _write_many(writes: Sequence[Write], *, wait: bool = False) -> list[bool]:
    db = connection()
    write_rows = postgresql.write if _tuned(db) else portable.write
    if not any(each.event or each.frees_events or each.rechecks or each.update.dropped_event for _, each in writes):
        return write_rows(db, writes, wait=wait)
    with short_transaction():
        # An event's lock is never waited for, so the order of locking does not matter.
        free = events.lock_pending([checkpoint.event.id for _, checkpoint in writes if checkpoint.event])
        possible = [write for write in writes if write[1].event is None or write[1].event.id in free]
        verdicts = write_rows(db, possible, wait=wait) if possible else []
        written = [write for write, verdict in zip(possible, verdicts, strict=True) if verdict]
        for row, checkpoint in written:
            if checkpoint.event:
                events.mark_handled(checkpoint.event, row.owner_id or row.pk, checkpoint.update.now)
            if (dropped := checkpoint.update.dropped_event) and events.mark_dropped(dropped):
                checkpoint.rechecks = [checkpoint.update.now, *checkpoint.rechecks]  # That raises the attention.
        rechecks.schedule(written)
        if ending := [(row, checkpoint) for row, checkpoint in written if checkpoint.frees_events]:
            with_events = events.make_pending_due([row for row, _ in ending], ending[0][1].update.now)
            for row, checkpoint in ending:
                checkpoint.frees_events = (row.saga_type, row.key) in with_events
    done = {id(checkpoint) for _, checkpoint in written}
    return [id(checkpoint) in done for _, checkpoint in writes]


def record(row: SagaInstance, entry: Entry) -> None:
    """Adds to the history of a saga that the caller has just created or has locked."""
    encryption.prepare_entry(entry)
    HistoryEntry.objects.create(saga_id=row.pk, **entry)


def is_recorded(saga_id: UUID, entry: Entry) -> bool:
    """Says whether a worker's entry is in the history, which proves that an unanswered commit went through."""
    same = {name: entry[name] for name in ("worker", "started_at", "step")}
    return HistoryEntry.objects.filter(saga_id=saga_id, **same).exists()


def next_due(
    queues: Sequence[str], after: datetime | None = None
) -> dict[str, tuple[datetime | None, datetime | None]]:
    """Returns for each queue when its first saga is due, and its first event or recheck. It takes one query."""
    db, tables = connection(), [model._meta.db_table for model in (SagaInstance, SagaEvent, Recheck)]
    condition, bound = ("IS NOT NULL", []) if after is None else ("> %s", [db.ops.adapt_datetimefield_value(after)])
    probes = [
        f"(SELECT due_at FROM {table} WHERE queue = %s AND due_at {condition} ORDER BY due_at LIMIT 1)"
        for _ in queues
        for table in tables
    ]
    if not probes:
        return {}
    with db.cursor() as cursor:
        cursor.execute(f"SELECT {', '.join(probes)}", [each for queue in queues for each in [queue, *bound] * 3])
        times = [_aware(value, db) for value in cursor.fetchone()]
    return {
        queue: (times[first], min(filter(None, times[first + 1 : first + 3]), default=None))
        for queue, first in zip(queues, range(0, len(times), 3), strict=True)
    }


def streams(queue: str) -> Iterator[tuple[str, str, datetime]]:
    """Yields each type and state that has a saga with a due time, and the first such time, by one index lookup each."""
    db, last = connection(), ("", "")
    later = (
        "(saga_type > %s OR (saga_type = %s AND state > %s))"
        if db.vendor == "mysql"
        else "(saga_type, state) > (%s, %s)"
    )
    statement = f"""
        SELECT saga_type, state, due_at FROM {portable.SAGAS} WHERE queue = %s AND due_at IS NOT NULL AND {later}
        ORDER BY saga_type, state, due_at LIMIT 1
    """
    with db.cursor() as cursor:
        while True:
            cursor.execute(statement, [queue, *last[:1] * (db.vendor == "mysql"), *last])
            if (found := cursor.fetchone()) is None or (moment := _aware(found[2], db)) is None:
                return
            last = found[0], found[1]
            yield *last, moment


def has_more_due(queue: str, stream: Stream, now: datetime, count: int) -> bool:
    due = SagaInstance.objects.filter(queue=queue, saga_type__in=stream.types, state=stream.state, due_at__lte=now)
    return bool(due.order_by("due_at").values_list("due_at")[count : count + 1])


def has_leases(queue: str, now: datetime) -> bool:
    """Says whether some process is keeping a lease on a saga of the queue alive."""
    good = now + timedelta(microseconds=1), now + config().LEASE
    return SagaInstance.objects.filter(queue=queue, due_at__range=good, token__isnull=False).exists()


def _aware(value: datetime | str | None, db: BaseDatabaseWrapper) -> datetime | None:
    moment = parse_datetime(value) if isinstance(value, str) else value
    return moment.replace(tzinfo=db.timezone or UTC) if moment and moment.tzinfo is None else moment


def unassign(*, instance: Any, **kwargs: Any) -> None:
    """Receives the deletion of a user, and removes that user as the assignee of any saga."""
    SagaInstance.objects.filter(assignee_id=instance.pk).update(assignee=None)
