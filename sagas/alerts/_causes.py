"""Finds what needs attention, grouped by cause, and words an alert for each cause.

An alert names only what the code declares, such as a saga type, a step or a gate. An error's message, a saga's key, a
lock's name and a value of a gate's `per` may each quote a context, so they are left out.
"""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, NamedTuple, TypeAlias
from urllib.parse import urlencode

from django.db.models import Case, Count, QuerySet, When
from django.utils.translation import gettext as _

from sagas import _clock
from sagas._conf import config
from sagas._links import admin_link
from sagas._text import printable
from sagas.alerts import Alert
from sagas.definition.states import SagaState
from sagas.models import SagaEvent, SagaInstance
from sagas.models.instance import is_late
from sagas.models.progress import BY_A_CHILD, PROGRESS_COLUMNS, blocker, progress_of
from sagas.reporting import holds

#: At most this many causes of failures have an alert each, and as many causes of mismatches. The others share one.
MOST_CAUSES = 50

_EXCEPTION = re.compile(r"(?:\w+\.)*((?:[A-Z]\w*)?(?:Error|Exception|Timeout|DoesNotExist))(?::|$)")
_STATUS = re.compile(r"\bHTTP(?:/[\d.]+)? ([45]\d\d)\b|\b([45]\d\d) (?:Client|Server) Error\b|\berror '([45]\d\d) ")


class CauseText(NamedTuple):
    title: str
    advice: str
    url: str


#: Each cause's key, and the function that makes its alert. That may take a query, so it is called only to deliver one.
#: It returns None if the cause has ended meanwhile.
Causes: TypeAlias = dict[str, Callable[[], Alert | None]]
_Found: TypeAlias = Iterator[tuple[str, int, Callable[[], CauseText | None]]]


def find_causes(raised: Collection[str]) -> Causes:
    """`raised` holds the keys of the causes that have an alert already."""
    sagas = SagaInstance.objects.all()
    found = [
        *_by_digest(sagas.filter(failure__isnull=False).exclude(failure=BY_A_CHILD), "failure", _failure, raised),
        *_by_digest(sagas.filter(mismatch__isnull=False), "mismatch", _mismatch, raised),
        *_by_name("late", _late, _counts(sagas.filter(is_late()), "saga_type")),
        *_by_name("stuck", _stuck, _counts(sagas.filter(stuck_since__isnull=False, token__isnull=False), "saga_type")),
        *_by_name("overdue", _overdue, _overdue_by_queue()),
        *_by_name("unhandled", _unhandled, _counts(SagaEvent.objects.unhandled(), "name")),
        *_gates_and_pauses(raised),
        *_by_name("lock", _lock, _waiting_by_holder()),
    ]
    return {key: partial(_alert, key, count, describe) for key, count, describe in found}


def _alert(key: str, count: int, describe: Callable[[], CauseText | None]) -> Alert | None:
    if (words := describe()) is None:
        return None
    text = _("Affected: %(count)s.") % {"count": f"{count:,}"}
    return Alert(key=key, title=printable(words.title), text=f"{text} {words.advice}", url=words.url, count=count)


def _key(kind: str, name: str) -> str:
    return f"{kind}:{hashlib.sha256(name.encode()).hexdigest()[:16]}"


def _link(page: str = "sagainstance_changelist", **query: str) -> str:
    url = admin_link(page)
    return f"{url}?{urlencode(query)}" if url and query else url


# Finding the causes.


def _counts(rows: QuerySet[Any], column: str) -> Counter[str]:
    return Counter(dict(rows.order_by().values_list(column).annotate(size=Count("*"))))


def _by_name(kind: str, describe: Callable[[str], CauseText], counts: Counter[str]) -> _Found:
    for name, count in counts.items():
        yield _key(kind, name), count, partial(describe, name)


def _by_digest(
    sagas: QuerySet[SagaInstance], column: str, describe: Callable[[SagaInstance], CauseText], raised: Collection[str]
) -> _Found:
    """A cause that has an alert keeps it when larger ones appear, because it would otherwise get a false all-clear."""

    def describe_example(digest: str) -> CauseText | None:
        examples = sagas.filter(**{column: digest}).only("saga_type", column, *PROGRESS_COLUMNS)[:1]
        return next(map(describe, examples), None)

    known = [key.partition(":")[2] for key in raised if key.startswith(f"{column}:")]
    known_first = [Case(When(**{f"{column}__in": known}, then=0), default=1)] if known else []
    sizes = sagas.values_list(column).annotate(size=Count("*")).order_by(*known_first, "-size", column)
    groups = dict(sizes[: MOST_CAUSES + 1])
    if len(groups) > MOST_CAUSES:
        groups.popitem()
        yield f"{column}:others", sagas.exclude(**{f"{column}__in": list(groups)}).count(), _others
    for digest, count in groups.items():
        yield f"{column}:{digest}", count, partial(describe_example, digest)


def _overdue_by_queue() -> Counter[str]:
    limit = _clock.now() - config().OVERDUE_AFTER
    sagas, events = SagaInstance.objects.filter(due_at__lt=limit), SagaEvent.objects.filter(due_at__lt=limit)
    return _counts(sagas, "queue") + _counts(events, "queue")


def _gates_and_pauses(raised: Collection[str]) -> _Found:
    """A gate is one cause, whether it has tripped as a whole or for some values, or has been paused since."""
    waiting: Counter[str] = Counter()
    first: dict[str, holds.Hold] = {}
    for hold in holds.gates_and_pauses(SagaInstance.objects.all()):
        key = _key("gate" if hold.kind == "gate" else "pause", hold.name)
        if hold.state == "closed" or hold.overdue or (hold.state == "paused" and key in raised):
            waiting[key] += hold.waiting
            first.setdefault(key, hold)
    for key, hold in first.items():
        yield key, waiting[key], partial(_held, hold)


def _waiting_by_holder() -> Counter[str]:
    waiting: Counter[str] = Counter()
    for hold in holds.locks(SagaInstance.objects.all()):
        if hold.overdue and hold.holder is not None:
            waiting[hold.holder.saga_type] += hold.waiting
    return waiting


# Wording them.


def _kind_of(error: str) -> str:
    """Returns the exception's class and the HTTP status in brackets, as far as the message shows them."""
    matches = [_EXCEPTION.match(error), _STATUS.search(error)]
    parts = [
        prefix + match[match.lastindex or 0] for prefix, match in zip(["", "HTTP "], matches, strict=True) if match
    ]
    return f" ({', '.join(parts)})" if parts else ""


def _failure(row: SagaInstance) -> CauseText:
    p = progress_of(row)
    step, error = blocker(p) or ("", "")
    if p.state != SagaState.FAILED:
        title = _("%(saga)s gave up on its hook %(step)s")
    else:
        title = _("%(saga)s failed to undo %(step)s") if p.undoing and step else _("%(saga)s failed at %(step)s")
    return CauseText(
        title % {"saga": row.saga_type, "step": step or _("its last checkpoint")} + _kind_of(error),
        _("Nothing more happens until an operator acts. The admin shows the error."),
        _link(failure=str(row.failure)),
    )


def _mismatch(row: SagaInstance) -> CauseText:
    sentence = (progress_of(row).mismatch or ("", ""))[1]
    return CauseText(
        f"{row.saga_type}: {sentence.rstrip('.')}",
        _("Put it right, and then recheck or dismiss the sagas."),
        _link(mismatch=str(row.mismatch)),
    )


def _others() -> CauseText:
    return CauseText(
        _("Sagas need attention for more than %(most)d causes") % {"most": MOST_CAUSES},
        _("This alert stands for the causes that have no alert of their own."),
        _link(attention="needed"),
    )


def _late(saga_type: str) -> CauseText:
    return CauseText(
        _("%(saga)s is late") % {"saga": saga_type},
        _("The sagas are past their expected_within. They go on, and nothing is undone."),
        _link(attention="needed", saga_type=saga_type),
    )


def _stuck(saga_type: str) -> CauseText:
    return CauseText(
        _("%(saga)s is stuck in an attempt") % {"saga": saga_type},
        _("An attempt has run far past its timeout. It holds its saga until its worker process has exited."),
        _link(attention="needed", saga_type=saga_type),
    )


def _overdue(queue: str) -> CauseText:
    return CauseText(
        _("Work is overdue on the queue %(queue)s") % {"queue": queue},
        _("No worker has taken it within OVERDUE_AFTER. Check Redis and the workers of that queue."),
        _link("sagainstance_overview"),
    )


def _unhandled(event: str) -> CauseText:
    return CauseText(
        _("No saga handled the event %(event)s") % {"event": event},
        _("The events had to be handled, but were ignored or are dead. Deal with them, and then dismiss them."),
        _link("sagaevent_changelist", unhandled=event),
    )


def _held(hold: holds.Hold) -> CauseText:
    if hold.state == "paused":
        title = _("The gate %(name)s is paused") if hold.kind == "gate" else _("The saga type %(name)s is paused")
        return CauseText(title % vars(hold), _("Sagas wait until an operator resumes it."), _link("sagainstance_gates"))
    title = _("The gate %(name)s has tripped") if hold.value is None else _("The gate %(name)s has tripped in part")
    return CauseText(
        title % vars(hold) + _kind_of(hold.why),
        _("Sagas wait at it. It opens by itself once a probe gets an answer."),
        _link("sagainstance_gates"),
    )


def _lock(saga_type: str) -> CauseText:
    return CauseText(
        _("A lock that %(saga)s holds keeps sagas waiting") % {"saga": saga_type},
        _("They have waited for longer than OVERDUE_AFTER. The admin names the lock and its holder."),
        _link("sagainstance_gates"),
    )
