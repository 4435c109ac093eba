"""How a saga's `Progress` is stored in its row.

This is a stored format, so only ever add to it. The fields that pages filter by have columns of their own. The others
go into `progress_json`, and only when they differ from their defaults.

Released workers rewrite `progress_json` without the keys that they do not know. What they must not lose therefore goes
into `extension_json`, which they never write.
"""

import hashlib
from collections.abc import Callable
from datetime import datetime
from functools import lru_cache
from itertools import compress
from operator import attrgetter, ne
from typing import Any, NamedTuple

from pydantic_core import from_json, to_json

from sagas._text import error_signature
from sagas.definition.context import SagaInfo
from sagas.definition.shape import NO_SHAPE, Shape
from sagas.definition.states import ACTIVE, ENDED, Direction, Reason, SagaState
from sagas.engine.progress import (
    GROUPS,
    Ancestry,
    Doubt,
    Exposure,
    Finding,
    LockState,
    Mark,
    Mismatch,
    Progress,
    RecheckResult,
    RunMode,
)

#: The columns that `progress_of` reads.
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
    "extension_json",
)
#: The `failure` column holds this, in place of a digest, when the cause is in a row further down the tree.
BY_A_CHILD = "child"


class StoredKey(NamedTuple):
    """The dotted attribute that a key of `progress_json` holds, and the function that rebuilds it from JSON."""

    attribute: str
    decode: Callable[[Any], Any] | None = None


#: The keys of a stored `Ancestry`, and their attributes. Released workers fail on any other key in it.
ANCESTRY_KEYS = {
    "ancestors": "ancestors",
    "path": "path",
    "label": "label",
    "tolerated": "tolerated",
    "owner": "owner",
    "phase": "phase",
    "types": "types",
}


def _decode_ancestry(values: dict[str, Any]) -> Ancestry:
    return Ancestry(**{name: _as_tuples(values[key]) for key, name in ANCESTRY_KEYS.items() if key in values})


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _by_index(values: dict[str, Any]) -> dict[int, Any]:
    return {int(index): value for index, value in values.items()}


_time = datetime.fromisoformat


def _dates(values: dict[str, str]) -> dict[str, datetime]:
    return {key: _time(value) for key, value in values.items()}


def _interrupted_wait(stored: list[Any]) -> tuple[Any, ...]:
    since, until, timers_passed, dates = stored
    return _time(since), until and _time(until), timers_passed, _dates(dates)


STORED_KEYS = {
    "marks": StoredKey("marks"),
    "backward": StoredKey("backward"),
    "deadline": StoredKey("deadline", _time),
    "cancel_requested": StoredKey("cancel_requested"),
    "sealed": StoredKey("irreversible_index"),
    "seal_confirmed": StoredKey("irreversible_confirmed"),
    "rounds": StoredKey("undo_rounds", _by_index),
    "locks": StoredKey("locks.names", tuple),
    "grip": StoredKey("locks.state", LockState),
    "exposure": StoredKey("action.exposure", Exposure),
    "failures": StoredKey("action.failures"),
    "losses": StoredKey("action.losses"),
    "recoveries": StoredKey("action.recoveries"),
    "not_before": StoredKey("action.not_before", _time),
    "stalled_since": StoredKey("action.stalled_since", _time),
    "polling_since": StoredKey("action.polling_since", _time),
    "polls": StoredKey("action.polls"),
    "admitted": StoredKey("action.applies"),
    "detour": StoredKey("optional.resume_index"),
    "stray": StoredKey("optional.pending_undos", tuple),
    "reopened": StoredKey("optional.reopened"),
    "was_completed": StoredKey("optional.hook_has_run"),
    "kin": StoredKey("as_child.ancestry", _decode_ancestry),
    "allowance": StoredKey("as_child.timeout"),
    "pledged": StoredKey("as_child.reserved"),
    "owner_cause": StoredKey("as_child.owner_cause", tuple),
    "hook_held": StoredKey("as_child.hook_deferred"),
    "pledges": StoredKey("children.reservations", tuple),
    "brood": StoredKey("children.count"),
    "released": StoredKey("children.released"),
    "halted": StoredKey("children.first_error"),
    "joining": StoredKey("children.joining"),
    "merged_back": StoredKey("children.merged_back", tuple),
    "blocked": StoredKey("children.blocked"),
    "waiting_since": StoredKey("wait.since", _time),
    "wait_until": StoredKey("wait.until", _time),
    "event": StoredKey("wait.event"),
    "elapsed": StoredKey("wait.elapsed"),
    "timers_passed": StoredKey("wait.timers_passed"),
    "declined": StoredKey("wait.declined", tuple),
    "target_phase": StoredKey("transition.phase"),
    "target_state": StoredKey("transition.state", SagaState),
    "trigger": StoredKey("transition.trigger"),
    "hook": StoredKey("hook.name"),
    "hook_attempt": StoredKey("hook.attempt"),
    "hook_error": StoredKey("hook.error"),
    "hook_given_up": StoredKey("hook.given_up"),
}
EXTENSION_KEYS = {
    "needs_new_worker": StoredKey("needs_new_worker"),
    "has_question": StoredKey("doubt.has_question"),
    "asking_since": StoredKey("doubt.asking_since", _time),
    "unanswered": StoredKey("doubt.unanswered"),
    "was_last_attempt": StoredKey("doubt.was_last_attempt"),
    "retry_at": StoredKey("doubt.retry_at", _time),
    "ruled_out": StoredKey("doubt.is_ruled_out"),
    "woken": StoredKey("doubt.is_woken"),
    "undos_in_doubt": StoredKey("doubt.undos", tuple),
    "last_attempt": StoredKey("doubt.last_attempt", lambda stored: (*stored[:2], _time(stored[2]))),
    "late_at": StoredKey("doubt.late_at", _time),
    "recheck_cursor": StoredKey("recheck.cursor"),
    "recheck_question": StoredKey("recheck.question", Direction),
    "recheck_refuted": StoredKey("recheck.is_refuted"),
    "recheck_undos_only": StoredKey("recheck.undos_only"),
    "recheck_wanted_again": StoredKey("recheck.is_wanted_again"),
    "recheck_unanswered": StoredKey("recheck.unanswered", tuple),
    "recheck_again_at": StoredKey("recheck.again_at", _time),
    "recheck_only": StoredKey("recheck.only", tuple),
    "recheck_not_before": StoredKey("recheck.not_before", _time),
    "recheck_rounds": StoredKey("recheck.rounds"),
    "recheck_asking_since": StoredKey("recheck.asking_since", _time),
    "recheck_last_attempt_at": StoredKey("recheck.last_attempt_at", _time),
    "recheck_done_by_hand": StoredKey("recheck.done_by_hand", _as_tuples),
    "recheck_result": StoredKey("recheck.result", RecheckResult),
    "findings": StoredKey("recheck.findings", lambda found: tuple(Finding(i, Mismatch(k), d) for i, k, d in found)),
    "unhandled_event": StoredKey("recheck.unhandled_event"),
    "reopened_undos": StoredKey("recheck.reopened", tuple),
    "marked_done": StoredKey("recheck.marked_done", _as_tuples),
    "quiet_since": StoredKey("recheck.quiet_since", tuple),
    "warning": StoredKey("recheck.warning"),
    "execute_rounds": StoredKey("execute_rounds", _by_index),
    "hook_round": StoredKey("hook_round"),
    "operator_fields": StoredKey("operator_fields", tuple),
    "cleaning_up": StoredKey("cleaning_up"),
    "clean_ups": StoredKey("optional.clean_ups", tuple),
    "cleaned_groups": StoredKey("optional.cleaned_groups", tuple),
    "interrupted_wait": StoredKey("optional.interrupted_wait", _interrupted_wait),
    "dates": StoredKey("wait.dates", _dates),
    "commits": StoredKey("transition.commits"),
    "failure_phase": StoredKey("transition.failure_phase"),
    "first_index": StoredKey("transition.first_index"),
    "transition_failed": StoredKey("transition.has_failed"),
    "committed_at": StoredKey("machine.committed_at", _time),
    "committed_steps": StoredKey("machine.committed_steps", tuple),
    "dropped": StoredKey("machine.dropped"),
    "kept": StoredKey("machine.kept", tuple),
    "had_groups": StoredKey("machine.had_groups"),
    "fired": StoredKey("machine.fired", _dates),
}
#: `needs_new_worker` also adds this to the name of each step in `plan_json`, and once more as a last step. Released
#: workers then find no such step, even in a state machine that is between two transitions.
NEW_WORKER_SUFFIX = " (needs django-rq-sagas 0.3)"
#: Each of these modes is stored as a key of its own with the value true.
RUN_MODE_KEYS = {RunMode.ALONE: "alone", RunMode.STUCK: "vacating"}


class _JsonColumn:
    """Reads and writes the keys of one JSON column."""

    def __init__(self, keys: dict[str, StoredKey]) -> None:
        self._targets = {key: (*attribute.rpartition(".")[::2], decode) for key, (attribute, decode) in keys.items()}
        #: For each group: its name, its keys, the function that reads their values, and their defaults.
        self._readers = []
        blank = Progress()
        for group in "", *GROUPS:
            if names := {key: name for key, (owner, name, _) in self._targets.items() if owner == group}:
                read = attrgetter(*names.values(), "__class__")  # The last one makes even a single value a tuple.
                self._readers.append((group, list(names), read, read(getattr(blank, group) if group else blank)))

    def read_into(self, p: Progress, stored: dict[str, Any]) -> None:
        for key, value in stored.items():
            if key in self._targets:
                group, name, decode = self._targets[key]
                setattr(getattr(p, group) if group else p, name, value if decode is None else decode(value))

    def values_of(self, p: Progress) -> dict[str, Any]:
        stored: dict[str, Any] = {}
        for group, keys, read, defaults in self._readers:
            if (values := read(getattr(p, group) if group else p)) != defaults:
                stored.update(compress(zip(keys, values, strict=False), map(ne, values, defaults)))
        return stored


_PROGRESS, _EXTENSION = _JsonColumn(STORED_KEYS), _JsonColumn(EXTENSION_KEYS)


# A row is read several times for each event, and its plan and shape grow with a state machine's visits.
@lru_cache(maxsize=8)
def _plan_from(text: str) -> tuple[str, ...]:
    return tuple(name.removesuffix(NEW_WORKER_SUFFIX) for name in from_json(text) if name != NEW_WORKER_SUFFIX)


@lru_cache(maxsize=8)
def _shape_from(text: str) -> Shape:
    return Shape(from_json(text))


def progress_of(row: Any) -> Progress:
    """Reads the progress from a saga's row. Keys that only a later release knows are ignored."""
    p = Progress(
        plan=_plan_from(row.plan_json),
        shape=_shape_from(row.shape_json) if row.shape_json else NO_SHAPE,
        state=SagaState(row.state),
        index=row.current_step_index,
        reason=Reason(row.reason) if row.reason else None,
        last_error=row.last_error,
        original_error=row.original_error,
        phase=row.phase,
    )
    p.action.attempt = row.attempt
    _PROGRESS.read_into(p, stored := from_json(row.progress_json))
    if row.extension_json:
        _EXTENSION.read_into(p, extension := from_json(row.extension_json))
        if extension.get("at") != _action_of(p):  # Released code has moved the saga, as a cancel or a recovery does.
            undos, (index, was_undoing, *_) = p.doubt.undos, extension["at"]
            if was_undoing and p.doubt.has_question:  # That code does not record that a lost undo is in doubt.
                undos = tuple({*undos, index})
            p.doubt = Doubt(undos=undos, late_at=p.doubt.late_at)
            p.recheck.question = p.operator_fields = None
            p.marks = p.marks[: len(p.plan)]
    for mode, key in RUN_MODE_KEYS.items():
        if stored.get(key):
            p.action.run_mode = mode
    return p


def _progress_json(p: Progress) -> str:
    stored = _PROGRESS.values_of(p)
    if p.as_child.ancestry is not None:
        stored["kin"] = {key: getattr(p.as_child.ancestry, name) for key, name in ANCESTRY_KEYS.items()}
    if p.action.run_mode is not RunMode.NORMAL:
        stored[RUN_MODE_KEYS[p.action.run_mode]] = True
    return to_json(stored).decode()


def _action_of(p: Progress) -> list[object]:
    return [p.index, p.undoing, p.action.attempt, p.state == SagaState.FAILED]


def _extension_json(p: Progress) -> str | None:
    stored = _EXTENSION.values_of(p)
    return to_json({**stored, "at": _action_of(p)}).decode() if stored else None


def columns_for(row: Any, before: Progress, after: Progress, now: datetime) -> dict[str, Any]:
    """Returns the columns that must change for `row`, which holds `before`, to hold `after`."""
    wanted: dict[str, Any] = {
        "state": str(after.state),
        "reason": after.reason and after.reason.value,
        "current_step": after.step,
        "current_step_index": after.index,
        "attempt": after.action.attempt,
        "last_error": after.last_error,
        "original_error": after.original_error,
        "phase": after.phase,
        "progress_json": _progress_json(after),
        "extension_json": _extension_json(after),
        "mismatch": _mismatch(row.saga_type, after),
        "failure": _failure(row.saga_type, after),
        "cause": _cause(row.saga_type, after) if after.state == SagaState.COMPENSATED else None,
    }
    if after.plan is not before.plan or after.needs_new_worker != before.needs_new_worker:
        marked = [name + NEW_WORKER_SUFFIX for name in (*after.plan, "")] if after.needs_new_worker else None
        wanted["plan_json"] = to_json(marked or after.plan).decode()
    if after.shape != before.shape:
        wanted["shape_json"] = to_json(after.shape.data).decode()
    if after.action.is_stuck != (row.stuck_since is not None):
        wanted["stuck_since"] = now if after.action.is_stuck else None
    if after.state != before.state:
        wanted["completed_at"] = None if after.state in ACTIVE else now
        if after.state in ENDED:
            wanted["expected_by"] = None
    held = vars(row)
    return {name: value for name, value in wanted.items() if held[name] != value}


def blocker(p: Progress) -> tuple[str, str] | None:
    """Returns the step or hook that only an operator can get past, and its error."""
    if p.state == SagaState.FAILED:
        return p.step or p.phase, p.last_error
    return (p.hook.name, p.hook.error) if p.hook.given_up else None


def _failure(saga_type: str, p: Progress) -> str | None:
    if (blocked := blocker(p)) is None:
        return None
    if p.state == SagaState.FAILED and (p.children.blocked or (p.node.is_group and p.mark(p.index) == Mark.STUCK)):
        return BY_A_CHILD
    return _digest(saga_type, blocked[0], "undo" if p.undoing else "", error_signature(blocked[1]))


def _mismatch(saga_type: str, p: Progress) -> str | None:
    return None if (found := p.mismatch) is None else _digest(saga_type, *found)


def turning_step(p: Progress) -> str:
    """Returns the step whose failure turned the saga back, if one did."""
    return p.plan[len(p.marks) - 1] if p.reason == Reason.STEP_FAILED and p.marks else ""


def _cause(saga_type: str, p: Progress) -> str:
    return _digest(saga_type, p.reason or "", turning_step(p), error_signature(p.original_error))


def _digest(*parts: str) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16]


def info_of(row: Any, p: Progress, poll_cancel: Callable[[], bool], sent_by: str = "") -> SagaInfo:
    """Builds what user code sees as `ctx.saga`."""
    reason, original_error = p.visible_cause
    return SagaInfo(
        id=row.owner_id or row.id,
        _row=row.id,
        key=row.key,
        started_at=row.started_at or row.created_at,
        state=p.state,
        step=p.action_name,
        phase=p.phase or (p.ancestry.phase if p.ancestry else ""),
        attempt=p.action_attempt,
        reason=reason,
        last_error=original_error if p.last_error == p.original_error else p.last_error,
        original_error=original_error,
        sent_by=sent_by,
        _index=p.number_of(p.called_index),
        _direction=p.direction,
        _round=p.key_round,
        _execute_round=p.execute_rounds.get(p.called_index, 0),
        _poll_cancel=poll_cancel,
    )
