"""Progress into the columns of a saga's row. This is a stored format: only ever add to it."""

import hashlib
from datetime import datetime
from itertools import compress
from operator import attrgetter, ne
from typing import Any

from pydantic_core import to_json

from sagas._text import fold
from sagas.definition.states import ACTIVE, Reason, SagaState
from sagas.engine.progress import Mark, Progress
from sagas.models import SagaInstance
from sagas.models.progress import JSON_DEFAULTS

#: In place of the digest of a cause, which is that of a row further down.
BY_A_CHILD = "child"

_json_values = attrgetter(*JSON_DEFAULTS)


def columns_for(row: SagaInstance, before: Progress, after: Progress, now: datetime) -> dict[str, Any]:
    """The columns that must change for `row`, which holds `before`, to hold `after`."""
    values = _json_values(after)
    rest = dict(compress(zip(JSON_DEFAULTS, values, strict=True), map(ne, values, JSON_DEFAULTS.values())))
    wanted: dict[str, Any] = {
        "state": str(after.state),
        "reason": after.reason and after.reason.value,
        "current_step": after.step,
        "current_step_index": after.index,
        "attempt": after.attempt,
        "last_error": after.last_error,
        "original_error": after.original_error,
        "phase": after.phase,
        "progress_json": to_json(rest).decode(),
        "failure": _failure(row.saga_type, after),
        "cause": _cause(row.saga_type, after) if after.state == SagaState.COMPENSATED else None,
    }
    if after.plan is not before.plan:
        wanted["plan_json"] = to_json(after.plan).decode()
    if after.shape != before.shape:
        wanted["shape_json"] = to_json(after.shape.data).decode()
    if after.vacating != (row.stuck_since is not None):
        wanted["stuck_since"] = now if after.vacating else None
    if after.state != before.state:
        wanted["completed_at"] = None if after.state in ACTIVE else now
    held = vars(row)
    return {name: value for name, value in wanted.items() if held[name] != value}


def blocker(p: Progress) -> tuple[str, str] | None:
    """The step or hook that only an operator can get past, and its error."""
    if p.state == SagaState.FAILED:
        return p.step or p.phase, p.last_error
    return (p.hook, p.hook_error) if p.hook_given_up else None


def _failure(saga_type: str, p: Progress) -> str | None:
    if (blocked := blocker(p)) is None:
        return None
    if p.state == SagaState.FAILED and (p.blocked or (p.node.is_group and p.mark(p.index) == Mark.STUCK)):
        return BY_A_CHILD
    return _digest(saga_type, blocked[0], "undo" if p.undoing else "", fold(blocked[1]))


def turning_step(p: Progress) -> str:
    """The step whose failure turned it back, if one did."""
    return p.plan[len(p.marks) - 1] if p.reason == Reason.STEP_FAILED and p.marks else ""


def _cause(saga_type: str, p: Progress) -> str:
    return _digest(saga_type, p.reason or "", turning_step(p), fold(p.original_error))


def _digest(*parts: str) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]
