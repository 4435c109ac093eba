"""Exports sagas as JSON data, with their secrets masked."""

from typing import Any

from sagas.engine.progress import Progress
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.erased import is_erased
from sagas.models.progress import progress_of
from sagas.reporting.holds import locks_of
from sagas.reporting.steps import steps_of
from sagas.reporting.summary import summarize
from sagas.serialization.document import shown
from sagas.store.trees import descendants_of, label_of, troubled_below

MOST_CHILDREN = 100
BRIEF_FIELDS = (
    "id",
    "saga_type",
    "key",
    "state",
    "reason",
    "phase",
    "current_step",
    "current_step_index",
    "attempt",
    "last_error",
    "original_error",
    "version",
    "queue",
    "created_at",
    "started_at",
    "completed_at",
    "due_at",
    "escalated_at",
    "assignee_id",
    "ticket",
    "restarted_from_id",
    "parent_id",
)
_ENTRY_FIELDS = (
    "kind",
    "outcome",
    "step",
    "direction",
    "attempt",
    "started_at",
    "error",
    "traceback",
    "worker",
    "job_id",
    "actor",
    "note",
    "detail",
    "changes",
)
_EVENT_FIELDS = ("id", "saga_type", "key", "name", "event_id", "state", "reason", "created_at", "handled_at", "payload")


def _pick(source: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def brief(row: SagaInstance) -> dict[str, Any]:
    return _pick(row, BRIEF_FIELDS)


def event(row: SagaEvent) -> dict[str, Any]:
    return _pick(row, _EVENT_FIELDS)


def _entry(entry: HistoryEntry) -> dict[str, Any]:
    seconds = None if entry.duration is None else entry.duration.total_seconds()
    return {**_pick(entry, _ENTRY_FIELDS), "duration": seconds}


def events_of(row: SagaInstance) -> Any:
    """Returns the saga's events, and the pending ones for its key that no saga has claimed yet."""
    events = SagaEvent.objects.filter(key=row.key, saga_type=row.saga_type)
    own = events.filter(saga=row)
    return own | events.filter(saga=None, state=SagaEvent.State.PENDING) if row.holds_key else own


def _children(row: SagaInstance, p: Progress) -> list[dict[str, Any]]:
    """Lists a limited number of the saga's descendants, beginning with those that need attention."""
    below = descendants_of(row, p).defer("context_json", "input_json").order_by("pk")
    rows = dict.fromkeys([*(below & troubled_below(row, p))[:MOST_CHILDREN], *below[:MOST_CHILDREN]])
    return [{**brief(each), "label": label_of(each)} for each in rows]


def full(row: SagaInstance) -> dict[str, Any]:
    p = progress_of(row)
    steps = steps_of(row, p)
    return {
        **brief(row),
        "summary": str(summarize(row, p, steps)),
        "steps": [{"name": step.name, "status": step.status} for step in steps],
        "erased": is_erased(row),
        "input": shown(row.input_json),
        "context": shown(row.context_json),
        "history": [_entry(entry) for entry in row.history.all()],
        "events": [event(each) for each in events_of(row)],
        "children": _children(row, p),
        "locks": [
            {"name": lock.name, "holder_id": lock.holder and lock.holder.pk, "waiting": lock.waiting}
            for lock in locks_of(row, SagaInstance.objects.all())
        ],
    }
