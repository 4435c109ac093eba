"""A check for `check --database`, which finds unfinished sagas that the present code could not continue.

It looks only for names that are gone, because `migrate` runs it too. `sagas preflight` also loads what is stored.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from django.core import checks
from django.db import DatabaseError

from sagas._conf import queue_names
from sagas.db import database
from sagas.definition import registry
from sagas.deploys.stored import UNFINISHED, needed_phases, needed_steps
from sagas.models import SagaInstance
from sagas.models.progress import PROGRESS_COLUMNS, progress_of

_HINTS = {
    "sagas.W008": "Keep the saga's class until they have ended.",
    "sagas.W009": "Keep a step in `retired_steps`, and a phase in the enum, until they have ended.",
    "sagas.W010": "Keep the queue in RQ_QUEUES, with a worker, until they have moved on.",
}


# This check must have no other tag. From Django 6.1, `check --tag` hands every database to the checks that it selects.
@checks.register(checks.Tags.database)
def check_stored(*, databases: Sequence[str] | None = None, **kwargs: Any) -> list[checks.CheckMessage]:
    db = database.connection()
    if db.alias not in (databases or ()) or SagaInstance._meta.db_table not in db.introspection.table_names():
        return []
    unfinished = SagaInstance.objects.filter(state__in=UNFINISHED)
    try:
        rows = unfinished.only("saga_type", "queue", *PROGRESS_COLUMNS).iterator()
        lacking = Counter(gap for row in rows for gap in set(_gaps(row)))
    except DatabaseError:
        return []  # `migrate` runs this check too, ahead of a migration that the query may need.
    return [
        checks.Warning(f"{count:,} unfinished saga(s) need {what}, which is gone.", hint=_HINTS[check], id=check)
        for (check, what), count in sorted(lacking.items())
    ]


def _gaps(row: SagaInstance) -> Iterator[tuple[str, str]]:
    if row.queue not in queue_names():
        yield "sagas.W010", f"the queue {row.queue!r}"
    blueprint = registry.blueprints.get(row.saga_type)
    if blueprint is None:
        yield "sagas.W008", f"the saga type {row.saga_type!r}"
        return
    p = progress_of(row)
    for name, _ in needed_steps(p):
        if name not in blueprint.steps:
            yield "sagas.W009", f"the step {name!r} of {row.saga_type}"
    for phase in needed_phases(p):
        if phase not in blueprint.rules.phases:
            yield "sagas.W009", f"the phase {phase!r} of {row.saga_type}"
