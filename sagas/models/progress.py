"""The progress that a saga's row holds. This is a stored format: only ever add to it."""

from collections.abc import Callable
from dataclasses import fields
from datetime import datetime
from functools import lru_cache
from typing import Any

from pydantic_core import from_json

from sagas.definition.context import SagaInfo
from sagas.definition.shape import NO_SHAPE, Shape
from sagas.definition.states import Reason, SagaState
from sagas.engine.progress import Exposure, Grip, Kin, Progress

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
    "shape_json",
    "progress_json",
)

_IN_OWN_COLUMN = {"plan", "shape", "state", "index", "reason", "last_error", "original_error", "attempt", "phase"}
_BLANK = Progress()
#: The rest go into `progress_json`, and only when they differ from these defaults.
JSON_DEFAULTS = {
    field.name: getattr(_BLANK, field.name) for field in fields(Progress) if field.name not in _IN_OWN_COLUMN
}
_DECODERS: dict[str, Callable[[Any], Any]] = {
    "deadline": datetime.fromisoformat,
    "not_before": datetime.fromisoformat,
    "polling_since": datetime.fromisoformat,
    "stalled_since": datetime.fromisoformat,
    "waiting_since": datetime.fromisoformat,
    "wait_until": datetime.fromisoformat,
    "exposure": Exposure,
    "stray": tuple,
    "declined": tuple,
    "owner_cause": tuple,
    "merged_back": tuple,
    "pledges": tuple,
    "locks": tuple,
    "grip": Grip,
    "kin": lambda kin: Kin(**{name: _as_tuples(value) for name, value in kin.items()}),
    "target_state": SagaState,
    "rounds": lambda rounds: {int(index): count for index, count in rounds.items()},
}


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


# A row is read several times for each event, and these two grow with a state machine's visits.
@lru_cache(maxsize=8)
def _plan_from(text: str) -> tuple[str, ...]:
    return tuple(from_json(text))


@lru_cache(maxsize=8)
def _shape_from(text: str) -> Shape:
    return Shape(from_json(text))


def progress_of(row: Any) -> Progress:
    rest = {
        name: _DECODERS[name](value) if name in _DECODERS else value
        for name, value in from_json(row.progress_json).items()
        if name in JSON_DEFAULTS
    }
    return Progress(
        plan=_plan_from(row.plan_json),
        shape=_shape_from(row.shape_json) if row.shape_json else NO_SHAPE,
        state=SagaState(row.state),
        index=row.current_step_index,
        reason=Reason(row.reason) if row.reason else None,
        last_error=row.last_error,
        original_error=row.original_error,
        attempt=row.attempt,
        phase=row.phase,
        **rest,
    )


def info_of(row: Any, p: Progress, poll_cancel: Callable[[], bool]) -> SagaInfo:
    """`ctx.saga`."""
    reason, original_error = p.visible_cause
    return SagaInfo(
        id=row.owner_id or row.id,
        _row=row.id,
        key=row.key,
        started_at=row.started_at or row.created_at,
        state=p.state,
        step=p.action_name,
        phase=p.phase or (p.kin.phase if p.kin else ""),
        attempt=p.action_attempt,
        reason=reason,
        last_error=original_error if p.last_error == p.original_error else p.last_error,
        original_error=original_error,
        _index=p.index,
        _direction=p.direction,
        _round=p.round,
        _poll_cancel=poll_cancel,
    )
