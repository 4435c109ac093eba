"""The floor: the engine's own statements on its own tables, in a bare loop with no queue and no engine."""

import json
import time
from datetime import UTC, datetime, timedelta

import django

django.setup()

from django.db import connection, connections  # noqa: E402

from sagas.models.ids import new_id  # noqa: E402
from sagas.store import postgresql, prepared  # noqa: E402
from tests.benchmarks.workload import RESULT  # noqa: E402

ENTRY = (
    "kind",
    "outcome",
    "step",
    "direction",
    "attempt",
    "started_at",
    "duration",
    "worker",
    "job_id",
    "changes_json",
)


def producer(template):
    values = {name: getattr(template, name) for name in postgresql._COLUMNS}

    def insert():
        pk, now = new_id(), datetime.now(UTC)
        prepared.execute(
            connection, postgresql._INSERT, [*{**values, "id": pk, "key": str(pk), "due_at": now}.values()]
        )
        return pk

    return insert


def consume(db):
    now = datetime.now(UTC)
    _, row = prepared.execute(
        db,
        postgresql._CLAIM,
        ["default", "-infinity", now, 1, "floor", now + timedelta(seconds=30), now],
    )
    if row is None:
        time.sleep(0.002)
        return
    context = dict.fromkeys(RESULT, 0)
    for index, field in enumerate(RESULT, 1):
        context[field] = 1
        columns = {"current_step": f"Step{index}", "current_step_index": index, "version": index + 1}
        columns |= {"progress_json": json.dumps({"marks": "d" * index}), "context_json": json.dumps(context)}
        if index == len(RESULT):
            columns |= {"state": "completed", "completed_at": now, "token": None, "due_at": None}
        changes = json.dumps([{"path": field, "before": 0, "after": 1}])
        entry = ["attempt", "succeeded", f"Step{index}", "execute", 1, now, timedelta(), "floor", "j" * 38, changes]
        prepared.execute(
            db,
            postgresql._checkpoint(tuple(columns), ENTRY),
            [*columns.values(), row[1], index, *entry],
        )


if __name__ == "__main__":
    print("ready", flush=True)
    while True:
        consume(connections["default"])
