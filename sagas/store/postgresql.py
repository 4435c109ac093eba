"""The hot statements for PostgreSQL: one round trip each. `portable` says what they do."""

from datetime import datetime
from functools import cache
from typing import Any

from django.db.backends.base.base import BaseDatabaseWrapper

from sagas.models import HistoryEntry, SagaInstance
from sagas.store import portable, prepared
from sagas.store.change import Entry

_SAGAS = SagaInstance._meta.db_table
_HISTORY = HistoryEntry._meta.db_table
_COLUMNS = [field.attname for field in SagaInstance._meta.concrete_fields]
_CLAIMED = [name for name in _COLUMNS if name != "input_json"]
_ENTRY_TEXT = [field.attname for field in HistoryEntry._meta.concrete_fields if field.get_default() == ""]

_INSERT = f"""
    INSERT INTO {_SAGAS} ({", ".join(_COLUMNS)}) VALUES ({", ".join(["%s"] * len(_COLUMNS))})
    ON CONFLICT DO NOTHING
"""

_CLAIM = f"""
    WITH due AS MATERIALIZED (
        SELECT id, due_at FROM {_SAGAS}
        WHERE queue = %s AND due_at BETWEEN %s AND %s
        ORDER BY due_at LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED
    )
    UPDATE {_SAGAS} AS saga SET
        token = %s, worker = %s, due_at = %s, version = version + 1,
        state = CASE state WHEN 'pending' THEN 'running' ELSE state END,
        started_at = COALESCE(started_at, %s),
        lost_worker = CASE WHEN token IS NULL THEN lost_worker ELSE worker END
    FROM due WHERE saga.id = due.id
    RETURNING due.due_at, {", ".join(f"saga.{name}" for name in _CLAIMED)}
"""


def insert(db: BaseDatabaseWrapper, row: SagaInstance) -> bool:
    row._state.adding, row._state.db = False, db.alias
    return bool(prepared.execute(db, _INSERT, [getattr(row, name) for name in _COLUMNS])[0])


def claim(
    db: BaseDatabaseWrapper, queue: str, since: datetime | None, now: datetime, lease: dict[str, Any]
) -> tuple[SagaInstance, datetime] | None:
    values = [queue, since or "-infinity", now, lease["token"], lease["worker"], lease["due_at"], now]
    _, found = prepared.execute(db, _CLAIM, values)
    return None if found is None else (SagaInstance.from_db(db.alias, _CLAIMED, found[1:]), found[0])


def write(db: BaseDatabaseWrapper, row: SagaInstance, columns: dict[str, Any], entries: list[Entry]) -> bool:
    if len(entries) > 1:
        return portable.write(db, row, columns, entries)
    entry = entries[0] if entries else {}
    values = [*columns.values(), row.pk, row.version, *entry.values()]
    return bool(prepared.execute(db, _checkpoint(tuple(columns), tuple(entry)), values)[0])


@cache
def _checkpoint(columns: tuple[str, ...], entry: tuple[str, ...]) -> str:
    update = f"UPDATE {_SAGAS} SET {', '.join(f'{name} = %s' for name in columns)} WHERE id = %s AND version = %s"
    if not entry:
        return update
    values = dict.fromkeys(entry, "%s") | {name: "''" for name in _ENTRY_TEXT if name not in entry}
    return (
        f"WITH moved AS ({update} RETURNING id) "
        f"INSERT INTO {_HISTORY} (saga_id, {', '.join(values)}) SELECT id, {', '.join(values.values())} FROM moved"
    )
