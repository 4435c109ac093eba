"""Figures about all sagas, each in a time that does not grow with their number."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from django.db.models import Count, Max, Min, QuerySet
from django.db.models.functions import TruncHour

from sagas import _clock
from sagas.definition.states import SagaState
from sagas.models import SagaInstance
from sagas.models.progress import PROGRESS_COLUMNS
from sagas.store.columns import BY_A_CHILD
from sagas.store.database import connection

Sagas = QuerySet[SagaInstance]


def count_up_to(rows: QuerySet[Any], most: int) -> int:
    """`most + 1` stands for any greater number."""
    return rows.order_by().values("pk")[: most + 1].count()


def stored_types() -> list[str]:
    db, table = connection(), SagaInstance._meta.db_table
    if db.vendor == "mysql":  # It skips through the index by itself.
        return list(SagaInstance.objects.order_by("saga_type").values_list("saga_type", flat=True).distinct())
    with db.cursor() as cursor:
        cursor.execute(f"""
            WITH RECURSIVE types (name) AS (
                SELECT MIN(saga_type) FROM {table}
                UNION ALL
                SELECT (SELECT MIN(saga_type) FROM {table} WHERE saga_type > name) FROM types WHERE name IS NOT NULL
            )
            SELECT name FROM types WHERE name IS NOT NULL
        """)
        return [name for (name,) in cursor.fetchall()]


@dataclass(frozen=True)
class FailureGroup:
    digest: str
    count: int
    first_seen: datetime
    last_seen: datetime
    example: SagaInstance


def failure_groups(sagas: Sagas, most: int) -> list[FailureGroup]:
    """The causes for which sagas stand before an operator, the largest group first."""
    return _groups(sagas.filter(failure__isnull=False).exclude(failure=BY_A_CHILD), "failure", most)


def recently_compensated(sagas: Sagas) -> Sagas:
    """The roots that were undone in the last day, and have not been restarted."""
    since = _clock.now() - timedelta(days=1)
    return sagas.filter(state=SagaState.COMPENSATED, completed_at__gte=since, parent=None, holds_key=True)


def compensation_groups(sagas: Sagas, most: int) -> list[FailureGroup]:
    return _groups(recently_compensated(sagas).filter(cause__isnull=False), "cause", most)


def _groups(sagas: Sagas, digest_field: str, most: int) -> list[FailureGroup]:
    groups = list(
        sagas.values_list(digest_field)
        .annotate(size=Count("*"), first=Min("completed_at"), last=Max("completed_at"))
        .order_by("-size", "-last")[:most]
    )
    latest = sagas.filter(completed_at__in=[group[3] for group in groups]).order_by()
    rows = latest.only("saga_type", digest_field, *PROGRESS_COLUMNS)[: most * 20]
    examples = {getattr(row, digest_field): row for row in rows}
    return [
        FailureGroup(str(digest), size, first, last, examples[digest])
        for digest, size, first, last in groups
        if digest in examples  # Or it has been repaired between the two queries.
    ]


def outcomes_by_hour(sagas: Sagas, since: datetime, most: int) -> tuple[list[Any], datetime | None]:
    """Rows of type, state, hour and count. If more than `most` ended, the time of the first one counted."""
    ended = sagas.filter(completed_at__gte=since)
    cut = next(iter(ended.order_by("-completed_at").values_list("completed_at", flat=True)[most : most + 1]), None)
    counted = ended if cut is None else sagas.filter(completed_at__gt=cut)
    by_hour = counted.annotate(hour=TruncHour("completed_at", tzinfo=UTC)).order_by()
    return list(by_hour.values_list("saga_type", "state", "hour").annotate(size=Count("*"))), cut


def recent_durations(sagas: Sagas, saga_type: str, most: int) -> list[timedelta]:
    """From creation to the end, for the completed ones among a type's newest `most`."""
    newest = sagas.filter(saga_type=saga_type).order_by("-pk").values_list("state", "created_at", "completed_at")
    return sorted(end - start for state, start, end in newest[:most] if end and state == SagaState.COMPLETED)
