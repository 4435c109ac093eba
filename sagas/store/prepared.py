"""Prepared statements on PostgreSQL, where parsing and planning a checkpoint cost more than running it.

They are made in SQL and named after their text, so they work with any driver, and behind a pooler that
hands us another session a name is either missing or right. A missing one turns them off for this process.
"""

import hashlib
import itertools
import re
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

from django.db import Error
from django.db.backends.base.base import BaseDatabaseWrapper
from django.db.backends.utils import CursorWrapper

from sagas.store.database import sqlstate

# No such statement, one of that name already, or a column has changed its type. Nothing was run.
_UNUSABLE = ("26000", "42P05", "0A000")
#: A plan that was made for a tiny table must not outlast its growth.
_USES_PER_PLAN = 500

#: For each session, how many more times each statement may be used.
_uses_left: WeakKeyDictionary[Any, dict[str, int]] = WeakKeyDictionary()
_enabled = True


@cache
def _forms(statement: str) -> tuple[str, str, str]:
    name, numbers = f"sagas_{hashlib.sha256(statement.encode()).hexdigest()[:24]}", itertools.count(1)
    numbered, count = re.subn("%s", lambda match: f"${next(numbers)}", statement)
    return f"PREPARE {name} AS {numbered}", f"EXECUTE {name} ({', '.join(['%s'] * count)})", f"DEALLOCATE {name}"


def execute(db: BaseDatabaseWrapper, cursor: CursorWrapper, statement: str, values: list[Any]) -> None:
    global _enabled
    # Inside a transaction, a missing statement would spoil it. EXECUTE takes no server-side parameters.
    if _enabled and db.autocommit and not db.settings_dict["OPTIONS"].get("server_side_binding"):
        prepare, run, deallocate = _forms(statement)
        uses_left = _uses_left.setdefault(db.connection, {})
        try:
            if not uses_left.get(run):
                cursor.execute(f"{deallocate}; {prepare}" if run in uses_left else prepare)
                uses_left[run] = _USES_PER_PLAN
            uses_left[run] -= 1
            cursor.execute(run, values)
            return
        except Error as error:
            if sqlstate(error) not in _UNUSABLE:
                raise
            _enabled = False
    cursor.execute(statement, values)
