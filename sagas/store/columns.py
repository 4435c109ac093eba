"""Progress to and from the columns of a saga's row. This is a stored format: only ever add to it."""

import hashlib
from collections.abc import Callable
from dataclasses import fields
from datetime import datetime
from typing import Any

from pydantic_core import from_json, to_json

from sagas._text import fold
from sagas.definition.states import ACTIVE, Reason, SagaState
from sagas.engine.progress import Exposure, Progress
from sagas.models import SagaInstance

#: What `progress_of` reads.
PROGRESS_COLUMNS = (
    "state",
    "reason",
    "phase",
    "current_step_index",
    "attempt",
    "last_error",
    "original_error",
    "plan_json",
    "progress_json",
)

_IN_OWN_COLUMN = {"plan", "state", "index", "reason", "last_error", "original_error", "attempt", "phase"}
_BLANK = Progress()
#: The rest go into `progress_json`, and only when they differ from these defaults.
_DEFAULTS = {field.name: getattr(_BLANK, field.name) for field in fields(Progress) if field.name not in _IN_OWN_COLUMN}
_DECODERS: dict[str, Callable[[Any], Any]] = {
    "deadline": datetime.fromisoformat,
    "not_before": datetime.fromisoformat,
    "stalled_since": datetime.fromisoformat,
    "waiting_since": datetime.fromisoformat,
    "wait_until": datetime.fromisoformat,
    "exposure": Exposure,
    "target_state": SagaState,
    "rounds": lambda rounds: {int(index): count for index, count in rounds.items()},
}


def progress_of(row: SagaInstance) -> Progress:
    rest = {
        name: _DECODERS[name](value) if name in _DECODERS else value
        for name, value in from_json(row.progress_json).items()
        if name in _DEFAULTS
    }
    return Progress(
        plan=tuple(from_json(row.plan_json)),
        state=SagaState(row.state),
        index=row.current_step_index,
        reason=Reason(row.reason) if row.reason else None,
        last_error=row.last_error,
        original_error=row.original_error,
        attempt=row.attempt,
        phase=row.phase,
        **rest,
    )


def columns_for(row: SagaInstance, before: Progress, after: Progress, now: datetime) -> dict[str, Any]:
    """The columns that must change for `row`, which holds `before`, to hold `after`."""
    rest = {name: value for name, default in _DEFAULTS.items() if (value := getattr(after, name)) != default}
    wanted: dict[str, Any] = {
        "state": after.state.value,
        "reason": after.reason and after.reason.value,
        "current_step": after.step,
        "current_step_index": after.index,
        "attempt": after.attempt,
        "last_error": after.last_error,
        "original_error": after.original_error,
        "phase": after.phase,
        "progress_json": to_json(rest).decode(),
        "failure": _failure(row.saga_type, after),
    }
    if after.plan is not before.plan:
        wanted["plan_json"] = to_json(after.plan).decode()
    if after.state != before.state:
        wanted["completed_at"] = None if after.state in ACTIVE else now
    return {name: value for name, value in wanted.items() if getattr(row, name) != value}


def blocker(p: Progress) -> tuple[str, str] | None:
    """The step or hook that only an operator can get past, and its error."""
    if p.state == SagaState.FAILED:
        return p.step or p.phase, p.last_error
    return (p.hook, p.hook_error) if p.hook_given_up else None


def _failure(saga_type: str, p: Progress) -> str | None:
    if (blocked := blocker(p)) is None:
        return None
    cause = "\n".join([saga_type, blocked[0], "undo" if p.backward else "", fold(blocked[1])])
    return hashlib.sha256(cause.encode()).hexdigest()[:16]
