"""The most frequent statements, written to work on every database.

The module `postgresql` has the same functions, which take one round trip each.
"""

from collections.abc import Collection, Sequence
from datetime import datetime
from functools import cache
from itertools import compress
from typing import Any
from uuid import UUID

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model
from django.db.models.constants import OnConflict

from sagas import _clock
from sagas._conf import config
from sagas.db.database import atomic, short_transaction
from sagas.definition.states import SagaState
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.checkpoint import Claim, Stream, Write
from sagas.models.limits import LOCKS, AdmissionState
from sagas.store import encryption, search

SAGAS = SagaInstance._meta.db_table
HISTORY = HistoryEntry._meta.db_table
COLUMNS = tuple(field.attname for field in SagaInstance._meta.concrete_fields)
#: Each column of a history entry except its id, with its default value.
BLANK_ENTRY = {field.attname: field.get_default() for field in HistoryEntry._meta.concrete_fields[1:]}

_AS_IT_IS = frozenset([str, int, type(None)])


@cache
def fields_of(model: type[Model]) -> dict[str, Any]:
    return {field.attname: field for field in model._meta.concrete_fields}


def _prepared(db: BaseDatabaseWrapper, model: type[Model], values: dict[str, Any]) -> list[Any]:
    fields = fields_of(model)
    return [
        value if type(value) in _AS_IT_IS else fields[name].get_db_prep_save(value, db)
        for name, value in values.items()
    ]


def _into(db: BaseDatabaseWrapper, table: str, names: Collection[str]) -> str:
    return f"{table} ({', '.join(map(db.ops.quote_name, names))}) VALUES ({', '.join(['%s'] * len(names))})"


def insert(db: BaseDatabaseWrapper, rows: Sequence[SagaInstance]) -> set[UUID]:
    """Stores new sagas, and returns the ids of those that were certainly stored.

    A saga whose key is held is skipped without an error, because an error would break the caller's transaction.
    """
    encryption.prepare_new(rows)
    if values := search.of_new_sagas(rows):
        with atomic(savepoint=False):
            stored = _insert(db, rows) or set(
                SagaInstance.objects.filter(pk__in=[row.id for row in rows]).values_list("pk", flat=True)
            )
            search.insert([each for each in values if each.saga_id in stored])
        return stored
    return _insert(db, rows)


def _insert(db: BaseDatabaseWrapper, rows: Sequence[SagaInstance]) -> set[UUID]:
    statement = f"{db.ops.insert_statement(on_conflict=OnConflict.IGNORE)} {_into(db, SAGAS, COLUMNS)}"
    with db.cursor() as cursor:
        cursor.executemany(
            statement, [_prepared(db, SagaInstance, {name: vars(row)[name] for name in COLUMNS}) for row in rows]
        )
        return {row.id for row in rows} if cursor.rowcount == len(rows) else set()


def claim(
    db: BaseDatabaseWrapper,
    queue: str,
    since: datetime | None,
    now: datetime,
    lease: dict[str, Any],
    most: int,
    held: Collection[UUID],
    stream: Stream | None,
) -> list[Claim]:
    """Leases the sagas that have been due longest, except those that the claimer still holds."""
    due = SagaInstance.objects.filter(queue=queue, due_at__lte=now).defer("input_json").order_by("due_at")
    if since is not None:
        due = due.filter(due_at__gte=since)
    if stream is not None:
        due = due.filter(saga_type__in=stream.types, state=stream.state)
    if held:
        due = due.exclude(pk__in=held)
    if not db.features.has_select_for_update_skip_locked:
        # Reading first means that polling an empty queue does not wait for SQLite's only write lock.
        while rows := list(due[:most]):
            with short_transaction():
                if claims := take(db, rows, now, lease):
                    return claims
        return []
    with short_transaction():
        return take(db, list(due.select_for_update(skip_locked=True)[:most]), now, lease)


def take(db: BaseDatabaseWrapper, rows: list[SagaInstance], now: datetime, lease: dict[str, Any]) -> list[Claim]:
    """Leases those of the rows that have not changed since they were read.

    The leases count from this call, because the transaction may have waited for SQLite's write lock since `now`.
    """
    claims, taken_at = [], _clock.now()
    with db.cursor() as cursor:
        for row in rows:
            columns = {
                **lease,
                "due_at": taken_at + config().LEASE,
                "version": row.version + 1,
                "state": SagaState.RUNNING.value if row.state == SagaState.PENDING else row.state,
                "started_at": row.started_at or taken_at,
                "lost_worker": row.lost_worker if row.token is None else row.worker,
            }
            if row.place == AdmissionState.APPROACHING:
                columns["barrier"] = LOCKS
            # The statement checks `due_at` as well as `version`, because a renewal changes only `due_at`.
            statement, values = _update(db, row, columns)
            cursor.execute(f"{statement} AND due_at <= %s", values + _prepared(db, SagaInstance, {"due_at": now}))
            if cursor.rowcount:
                claims.append(Claim(row, row.due_at or now, row.token))
                vars(row).update(columns)
    return claims


def _update(db: BaseDatabaseWrapper, row: SagaInstance, columns: dict[str, Any]) -> tuple[str, list[Any]]:
    values = _prepared(db, SagaInstance, columns) + _prepared(db, SagaInstance, {"id": row.id, "version": row.version})
    names = [db.ops.quote_name(name) if name == "key" else name for name in columns]  # MySQL reserves that word.
    return f"UPDATE {SAGAS} SET {' = %s, '.join(names)} = %s WHERE id = %s AND version = %s", values


def update(db: BaseDatabaseWrapper, changes: Sequence[tuple[SagaInstance, dict[str, Any]]]) -> None:
    """Writes columns of rows that the caller has locked. Rows that get the same columns share a statement."""
    statements: dict[str, list[list[Any]]] = {}
    for row, columns in changes:
        statement, values = _update(db, row, columns)
        statements.setdefault(statement, []).append(values)
    with db.cursor() as cursor:
        for statement, parameters in statements.items():
            cursor.executemany(statement, parameters)


def _unlocked(db: BaseDatabaseWrapper, ids: Collection[UUID]) -> Collection[UUID]:
    if not db.features.has_select_for_update_skip_locked:
        return ids
    rows = SagaInstance.objects.filter(pk__in=ids).select_for_update(skip_locked=True)
    # Selecting a column that no secondary index has makes InnoDB check the locks of the rows themselves.
    return {pk for pk, _ in rows.values_list("pk", "version")}


def write(db: BaseDatabaseWrapper, writes: Sequence[Write], *, wait: bool) -> list[bool]:
    """Updates each row and adds to its history, unless someone else has written the row since it was read.

    Without `wait`, a row that is locked is not written either.
    """
    encryption.prepare_writes(writes)
    written, entries = [], []
    with short_transaction(), db.cursor() as cursor:
        free = {row.id for row, _ in writes}
        free = free if wait else set(_unlocked(db, free))
        for row, checkpoint in writes:
            if row.id in free:
                cursor.execute(*_update(db, row, checkpoint.columns))
            written.append(row.id in free and cursor.rowcount > 0)
            if written[-1]:
                entries += [{**BLANK_ENTRY, **entry, "saga_id": row.id} for entry in checkpoint.entries]
        if entries:
            values = [_prepared(db, HistoryEntry, entry) for entry in entries]
            cursor.executemany(f"INSERT INTO {_into(db, HISTORY, BLANK_ENTRY)}", values)
        if new_values := search.of_writes(list(compress(writes, written))):
            search.insert(new_values)
    return written


def renew(db: BaseDatabaseWrapper, leases: Collection[tuple[UUID, int]], until: datetime) -> set[tuple[UUID, int]]:
    """Returns the leases that were renewed. A row that is locked, or that another worker has claimed, is skipped."""
    with short_transaction():
        ids = _unlocked(db, {pk for pk, _ in leases})
        rows = SagaInstance.objects.filter(pk__in=ids, token__in={token for _, token in leases})
        rows.update(due_at=until)
        return {(pk, token) for pk, token in rows.values_list("pk", "token") if token is not None}
