"""Builds the template context of the overview page."""

from collections import Counter, defaultdict
from datetime import datetime, timedelta
from typing import Any
from urllib.parse import urlencode

from django.db.models import Count, Min, QuerySet
from django.http import HttpRequest

from sagas import _clock
from sagas.admin import _bulk, _display, _holds
from sagas.admin._operator import OperatorAdmin
from sagas.definition import registry
from sagas.definition.states import SagaState
from sagas.models import SagaEvent, SagaInstance
from sagas.models.instance import REASON_LABELS, STATE_LABELS, is_late
from sagas.models.progress import blocker, progress_of, turning_step
from sagas.reporting import holds
from sagas.reporting.health import queue_health
from sagas.reporting.outlines import percentile
from sagas.store import statistics

MOST_GROUPS = 50
MOST_OUTCOMES = 20_000
SAMPLE = 500

_HOURS = 24
_OUTCOMES = (SagaState.COMPLETED, SagaState.COMPENSATED, SagaState.RESOLVED, SagaState.FAILED)
_BAR_PITCH, _CHART_HEIGHT = 10, 60


def context_for(admin: OperatorAdmin, request: HttpRequest) -> dict[str, Any]:
    sagas = admin.get_queryset(request)
    whole = sagas.filter(owner_id=None)  # Branches are not counted as sagas.
    first_hour = _clock.now().replace(minute=0, second=0, microsecond=0) - timedelta(hours=_HOURS - 1)
    rows, cut = statistics.outcomes_by_hour(whole, first_hour, MOST_OUTCOMES)
    by_type: dict[str, Counter[tuple[datetime, str]]] = defaultdict(Counter)
    for saga_type, state, hour, count in rows:
        by_type[saga_type][hour, state] = count
    groups = statistics.failure_groups(sagas, MOST_GROUPS)
    stopped = [hold for hold in holds.gates_and_pauses(sagas) if hold.state != "open"]
    stopped += [hold for hold in holds.locks(sagas) if hold.overdue]
    return {
        "groups": [_group(group) for group in groups],
        "compensated": [_compensated(group) for group in statistics.compensation_groups(sagas, MOST_GROUPS)],
        "mismatches": [_mismatch(group) for group in statistics.mismatch_groups(sagas, MOST_GROUPS)],
        "late": _late(sagas),
        "may_dismiss": admin.may(request, "dismiss"),
        "unhandled": _unhandled(admin, request),
        "may_recheck": admin.may(request, "recheck"),
        "most_groups": MOST_GROUPS,
        "may_retry": admin.may(request, "retry"),
        "may_restart": admin.may(request, "restart"),
        "holds": _holds.shown(admin, request, stopped),
        "actions": _bulk.latest(admin, request),
        "now": _clock.now(),
        "type_links": [(name, admin.type_url(name)) for name in sorted(registry.blueprints)],
        "queues": [{"health": queue, "lag": _display.span(queue.lag) if queue.lag else ""} for queue in queue_health()],
        "types": [_saga_type(whole, name, counts, first_hour) for name, counts in sorted(by_type.items())],
        "first_hour": first_hour,
        "counted_since": cut,
        "most_outcomes": _display.count(MOST_OUTCOMES),
        "sample": _display.count(SAMPLE),
        "list_url": admin.url("changelist"),
    }


def _group(group: statistics.FailureGroup) -> dict[str, Any]:
    p = progress_of(group.example)
    step, error = blocker(p) or ("", "")
    is_undo = p.undoing and p.state == SagaState.FAILED
    return {
        "group": group,
        "count": _display.count(group.count),
        "step": step,
        "is_undo": is_undo,
        "error": error,
        "query": f"failure={group.digest}",
        "roots_query": f"failure_below={group.digest}" if p.ancestry else "",
    }


def _mismatch(group: statistics.FailureGroup) -> dict[str, Any]:
    step, sentence = progress_of(group.example).mismatch or ("", "")
    return {
        "group": group,
        "count": _display.count(group.count),
        "step": step,
        "error": sentence,
        "query": f"mismatch={group.digest}",
    }


def _late(sagas: QuerySet[SagaInstance]) -> list[dict[str, Any]]:
    by_type = sagas.filter(is_late()).order_by().values_list("saga_type")
    found = by_type.annotate(size=Count("*"), first=Min("expected_by")).order_by("-size")[:MOST_GROUPS]
    return [
        {"name": name, "count": count, "since": first, "query": urlencode({"late": name})}
        for name, count, first in found
    ]


def _unhandled(admin: OperatorAdmin, request: HttpRequest) -> list[tuple[str, int, str]]:
    """The events come from their own admin, so that a user sees only those that its list would show."""
    if not (links := admin.link_to(request, SagaEvent)):
        return []
    events = admin.admin_site.get_model_admin(SagaEvent).get_queryset(request)
    found = statistics.unhandled_events(events, MOST_GROUPS)
    return [(name, count, f"{links[0][1]}?{urlencode({'unhandled': name})}") for name, count in found]


def _compensated(group: statistics.FailureGroup) -> dict[str, Any]:
    p = progress_of(group.example)
    return {
        "group": group,
        "count": _display.count(group.count),
        "step": turning_step(p) or REASON_LABELS.get(p.reason or "", ""),
        "error": p.original_error,
        "query": f"cause={group.digest}",
    }


def _saga_type(
    sagas: QuerySet[SagaInstance], name: str, counts: Counter[tuple[datetime, str]], first_hour: datetime
) -> dict[str, Any]:
    hours = [first_hour + timedelta(hours=index) for index in range(_HOURS)]
    peak = max(1, *(sum(counts[hour, state] for state in _OUTCOMES) for hour in hours))
    bars = []
    for index, hour in enumerate(hours):
        top = float(_CHART_HEIGHT)
        for state in _OUTCOMES:
            if count := counts[hour, state]:
                # A bar has a minimum height, so that one failure among thousands can be seen.
                height = max(count / peak * (_CHART_HEIGHT - 3), 1)
                top -= height
                bar = {"x": str(index * _BAR_PITCH + 1), "y": f"{top:.1f}", "height": f"{height:.1f}"}
                bars.append({**bar, "state": state, "label": STATE_LABELS[state], "count": count, "hour": hour})
    totals = {state: sum(counts[hour, state] for hour in hours) for state in _OUTCOMES}
    durations = statistics.recent_durations(sagas, name, SAMPLE)
    return {
        "name": name,
        "bars": bars,
        "peak": _display.count(peak),
        "totals": [(state, STATE_LABELS[state], _display.count(total)) for state, total in totals.items() if total],
        "p50": _percentile(durations, 0.5),
        "p95": _percentile(durations, 0.95),
    }


def _percentile(ordered: list[timedelta], share: float) -> str:
    return "" if (found := percentile(ordered, share)) is None else _display.span(found)
