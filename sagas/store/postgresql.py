"""The most frequent statements, tuned to take one round trip each on PostgreSQL. `portable` says what they do.

Many rows are sent as one JSON parameter, so that a statement's text does not depend on their number.
"""

from collections.abc import Collection, Sequence
from datetime import datetime
from functools import cache
from typing import Any
from uuid import UUID

from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.models import Model
from pydantic_core import to_json

from sagas.models import HistoryEntry, SagaInstance
from sagas.models.checkpoint import Claim, Stream, Write
from sagas.models.limits import LOCKS, AdmissionState
from sagas.models.recheck import SearchValue
from sagas.store import encryption, search
from sagas.store.portable import BLANK_ENTRY, COLUMNS, HISTORY, SAGAS, fields_of

_CLAIMED = [name for name in COLUMNS if name != "input_json"]
_ENTRY = [name for name in BLANK_ENTRY if name != "saga_id"]
_TYPES = {
    "BigIntegerField": "bigint",
    "BooleanField": "boolean",
    "DateTimeField": "timestamptz",
    "DurationField": "interval",
    "IntegerField": "integer",
    "UUIDField": "uuid",
}

_INSERT = f"""
    INSERT INTO {SAGAS} ({", ".join(COLUMNS)})
    SELECT {", ".join(COLUMNS)} FROM json_populate_recordset(NULL::{SAGAS}, %s::json)
    ON CONFLICT DO NOTHING RETURNING id
"""

#: This clause stores the search values, given as JSON, of the sagas whose ids another clause returns.
_INDEX = f"""
    indexed AS (
        INSERT INTO {SearchValue._meta.db_table} (saga_id, digest)
        SELECT (value ->> 1)::uuid, value ->> 2 FROM jsonb_array_elements(%s::jsonb)
        WHERE (value ->> 0)::uuid IN (SELECT id FROM {{}})
    )
"""
_INSERT_AND_INDEX = f"WITH stored AS ({_INSERT}), {_INDEX.format('stored')} SELECT id FROM stored"

_RENEW = f"""
    UPDATE {SAGAS} SET due_at = %s WHERE id = ANY(ARRAY(
        SELECT id FROM {SAGAS} WHERE id = ANY(%s::uuid[]) AND token = ANY(%s::bigint[]) FOR NO KEY UPDATE SKIP LOCKED
    )) RETURNING id, token
"""


def _array(values: Collection[object]) -> str:
    return f"{{{','.join(map(str, values))}}}"


def _type(model: type[Model], name: str) -> str:
    return _TYPES.get(fields_of(model)[name].get_internal_type(), "text")


def insert(db: BaseDatabaseWrapper, rows: Sequence[SagaInstance]) -> set[UUID]:
    encryption.prepare_new(rows)
    records = [{name: value for name in COLUMNS if (value := vars(row)[name]) is not None} for row in rows]
    with db.cursor() as cursor:
        if values := search.of_new_sagas(rows):
            cursor.execute(_INSERT_AND_INDEX, [to_json(records).decode(), to_json(values).decode()])
        else:
            cursor.execute(_INSERT, [to_json(records).decode()])
        return {row.id for row in rows} if cursor.rowcount == len(rows) else {pk for (pk,) in cursor.fetchall()}


@cache
def _claim(one: bool, which: str) -> str:
    # The ids are matched through an array, because PostgreSQL might carry out a join by scanning the whole table.
    return f"""
        WITH due AS MATERIALIZED (
            SELECT id, due_at, token FROM {SAGAS}
            WHERE queue = %s AND due_at BETWEEN %s::timestamptz AND %s AND id <> ALL(%s::uuid[]) {which}
            ORDER BY due_at LIMIT {"1" if one else "%s"} FOR NO KEY UPDATE SKIP LOCKED
        )
        UPDATE {SAGAS} AS saga SET
            token = %s, worker = %s, due_at = %s, version = version + 1,
            state = CASE state WHEN 'pending' THEN 'running' ELSE state END,
            barrier = CASE place WHEN {AdmissionState.APPROACHING.value} THEN '{LOCKS}' ELSE barrier END,
            started_at = COALESCE(started_at, %s),
            lost_worker = CASE WHEN saga.token IS NULL THEN lost_worker ELSE worker END
        FROM due WHERE saga.id = due.id {"" if one else "AND saga.id = ANY(ARRAY(SELECT id FROM due))"}
        RETURNING due.due_at, due.token, {", ".join(f"saga.{name}" for name in _CLAIMED)}
    """


def _of_stream(db: Any, stream: Stream) -> str:
    """Returns the stream's condition with its values as literals.

    With parameters, PostgreSQL might reuse the plan for the commonest type, and read that type's whole backlog to find
    a saga of another.
    """
    condition = f"AND saga_type IN ({', '.join(['%s'] * len(stream.types))}) AND state = %s"
    return str(db.ops.compose_sql(condition, [*stream.types, stream.state])).replace("%", "%%")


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
    which: list[Any] = [queue, since.isoformat() if since else "-infinity", now, _array(held), *[most] * (most > 1)]
    with db.cursor() as cursor:
        cursor.execute(
            _claim(most == 1, _of_stream(db, stream) if stream else ""),
            [*which, lease["token"], lease["worker"], lease["due_at"], now],
        )
        found = sorted(cursor.fetchall(), key=lambda values: values[0])
    return [Claim(SagaInstance.from_db(db.alias, _CLAIMED, values[2:]), values[0], values[1]) for values in found]


def write(db: BaseDatabaseWrapper, writes: Sequence[Write], *, wait: bool) -> list[bool]:
    encryption.prepare_writes(writes)
    (row, checkpoint), new_values = writes[0], search.of_writes(writes)
    with db.cursor() as cursor:
        if len(writes) == 1 and len(checkpoint.entries) <= 1 and not new_values:
            entry = checkpoint.entries[0] if checkpoint.entries else {}
            values = [*checkpoint.columns.values(), row.id, row.version, *entry.values()]
            cursor.execute(_write_one(tuple(checkpoint.columns), tuple(entry), wait), values)
            return [cursor.rowcount > 0]
        records = [(row.id, row.version, checkpoint.columns, checkpoint.entries) for row, checkpoint in writes]
        names = frozenset().union(*(checkpoint.columns for _, checkpoint in writes))
        parameters = [to_json(each).decode() for each in (records, new_values) if each]
        cursor.execute(_write_many(_USUAL | names, wait, bool(new_values)), parameters)
        moved = set(cursor.fetchone()[0] or ())
    return [place in moved for place in range(1, len(writes) + 1)]


@cache
def _write_one(columns: tuple[str, ...], entry: tuple[str, ...], wait: bool) -> str:
    which = "id = %s AND version = %s"
    if not wait:
        which = f"id = (SELECT id FROM {SAGAS} WHERE {which} FOR NO KEY UPDATE SKIP LOCKED)"
    update = f"UPDATE {SAGAS} SET {', '.join(f'{name} = %s' for name in columns)} WHERE {which}"
    if not entry:
        return update
    values = {name: f"%s::{_type(HistoryEntry, name)}" for name in entry}
    values |= {name: "''" for name in _ENTRY if name not in entry and BLANK_ENTRY[name] == ""}
    return (
        f"WITH moved AS ({update} RETURNING id) "
        f"INSERT INTO {HISTORY} (saga_id, {', '.join(values)}) SELECT id, {', '.join(values.values())} FROM moved"
    )


#: Every batch names these columns, so that few different statements have to be planned.
_USUAL = frozenset(
    [
        "version",
        "state",
        "current_step",
        "current_step_index",
        "progress_json",
        "context_json",
        "token",
        "due_at",
        "completed_at",
    ]
)


@cache
def _write_many(columns: frozenset[str], wait: bool, indexes: bool) -> str:
    settings = [
        f"{name} = CASE WHEN new ? '{name}' THEN (new ->> '{name}')::{_type(SagaInstance, name)} ELSE saga.{name} END"
        for name in sorted(columns)
    ]
    entry = [
        f"COALESCE(entry ->> '{name}', '')"
        if BLANK_ENTRY[name] == ""
        else f"(entry ->> '{name}')::{_type(HistoryEntry, name)}"
        for name in _ENTRY
    ]
    # The lateral subquery forces one lookup of the primary key for each row, whatever the table's statistics say.
    return f"""
        WITH change AS MATERIALIZED (
            SELECT free.id, place, record -> 2 AS new, record -> 3 AS entries
            FROM jsonb_array_elements(%s::jsonb) WITH ORDINALITY AS records (record, place),
            LATERAL (
                SELECT id FROM {SAGAS} WHERE id = (record ->> 0)::uuid AND version = (record ->> 1)::bigint
                FOR NO KEY UPDATE {"" if wait else "SKIP LOCKED"}
            ) AS free
        ), moved AS (
            UPDATE {SAGAS} AS saga SET {", ".join(settings)}
            FROM change WHERE saga.id = change.id AND saga.id = ANY(ARRAY(SELECT id FROM change))
        ), history AS (
            INSERT INTO {HISTORY} (saga_id, {", ".join(_ENTRY)})
            SELECT id, {", ".join(entry)} FROM change, jsonb_array_elements(entries) AS entry
        ) {f", {_INDEX.format('change')}" if indexes else ""}
        SELECT array_agg(place) FROM change
    """


def renew(db: BaseDatabaseWrapper, leases: Collection[tuple[UUID, int]], until: datetime) -> set[tuple[UUID, int]]:
    with db.cursor() as cursor:
        cursor.execute(_RENEW, [until, _array([pk for pk, _ in leases]), _array({token for _, token in leases})])
        return set(cursor.fetchall())
