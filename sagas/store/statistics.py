"""Figures about all sagas. The queries are bounded, so that their time does not grow with the number of sagas."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

from django.db.models import Count, Max, Min, Q, QuerySet
from django.db.models.functions import Left, TruncHour

from sagas import _clock
from sagas._text import error_signature
from sagas.db.database import connection
from sagas.definition.states import SagaState
from sagas.models import SagaInstance
from sagas.models.progress import BY_A_CHILD, PROGRESS_COLUMNS, progress_of

Sagas = QuerySet[SagaInstance]

#: `count_errors` reads at most this many different messages, and this many characters of each.
_MOST_MESSAGES, _MESSAGE_LENGTH = 10_000, 1_000


def count_up_to(rows: QuerySet[Any], most: int) -> int:
    """Counts the rows, but stops at `most + 1`, which stands for any greater number."""
    return rows.order_by().values("pk")[: most + 1].count()


def stored_types() -> list[str]:
    db, table = connection(), SagaInstance._meta.db_table
    if db.vendor == "mysql":  # MySQL skips through the index by itself.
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
    first_seen: datetime | None
    last_seen: datetime | None
    example: SagaInstance


def failure_groups(sagas: Sagas, most: int) -> list[FailureGroup]:
    """Groups the sagas that need an operator by the cause of their failure. The largest group comes first."""
    return _groups(sagas.filter(failure__isnull=False).exclude(failure=BY_A_CHILD), "failure", most)


def mismatch_groups(sagas: Sagas, most: int) -> list[FailureGroup]:
    """Groups the sagas by what a recheck has found. No column says when that was, so the groups have no times."""
    flagged = sagas.filter(mismatch__isnull=False).order_by()
    groups = flagged.values_list("mismatch").annotate(size=Count("*")).order_by("-size")[:most]
    return [
        FailureGroup(str(digest), size, None, None, example)
        for digest, size in groups
        for example in flagged.filter(mismatch=digest).only("saga_type", *PROGRESS_COLUMNS)[:1]
    ]


def unhandled_events(events: Any, most: int) -> list[tuple[str, int]]:
    return list(events.unhandled().values_list("name").annotate(size=Count("*")).order_by("-size")[:most])


def recently_compensated(sagas: Sagas) -> Sagas:
    """Returns the roots that were compensated in the last day, and have not been restarted."""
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
        if digest in examples  # The example is missing if it was repaired between the two queries.
    ]


def count_errors(sagas: Sagas, *, original: bool) -> list[tuple[str, int]]:
    """Returns one message for each cause with its number of sagas, the commonest first, in at most two queries.

    `original` asks for the errors that turned the sagas back, in place of those that they are stuck on.
    """
    rows = SagaInstance.objects.filter(pk__in=sagas.order_by().values("pk"))
    messages: Counter[str] = Counter()
    if not original:
        has_failed_hook = Q(failure__isnull=False) & ~Q(state=SagaState.FAILED)
        with_hooks = rows.filter(has_failed_hook).only(*PROGRESS_COLUMNS)[:_MOST_MESSAGES]
        messages.update(progress_of(row).hook.error for row in with_hooks)
        rows = rows.exclude(has_failed_hook)
    texts = rows.annotate(message=Left("original_error" if original else "last_error", _MESSAGE_LENGTH))
    for message, size in texts.values_list("message").annotate(size=Count("*")).order_by("-size")[:_MOST_MESSAGES]:
        messages[message] += size
    examples: dict[str, str] = {}
    causes: Counter[str] = Counter()
    for message, size in messages.most_common():
        causes[examples.setdefault(error_signature(message), message)] += size
    return causes.most_common()


def outcomes_by_hour(sagas: Sagas, since: datetime, most: int) -> tuple[list[Any], datetime | None]:
    """Counts the sagas that ended since the given time, as rows of type, state, hour and count.

    If more than `most` ended, only the latest are counted, and the second value is the time at which the count begins.
    """
    ended = sagas.filter(completed_at__gte=since)
    cut = next(iter(ended.order_by("-completed_at").values_list("completed_at", flat=True)[most : most + 1]), None)
    counted = ended if cut is None else sagas.filter(completed_at__gt=cut)
    by_hour = counted.annotate(hour=TruncHour("completed_at", tzinfo=UTC)).order_by()
    return list(by_hour.values_list("saga_type", "state", "hour").annotate(size=Count("*"))), cut


def recent_durations(sagas: Sagas, saga_type: str, most: int) -> list[timedelta]:
    """Returns how long the completed sagas among a type's newest `most` took, from creation to end."""
    newest = sagas.filter(saga_type=saga_type).order_by("-pk").values_list("state", "created_at", "completed_at")
    return sorted(end - start for state, start, end in newest[:most] if end and state == SagaState.COMPLETED)
