"""One update of a saga's progress, and the small operations that the engine builds updates from."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from sagas.definition.states import HOOKS, Reason, SagaState
from sagas.engine.progress import OWED, CurrentTransition, Doubt, Exposure, LockState, Mark, Progress, RunMode


class Remark(StrEnum):
    """Something that the engine decided, and that the history should show."""

    CANCEL_TOO_LATE = "cancel_too_late"
    EXPIRED = "expired"
    HANDED_BACK = "handed_back"
    GAVE_UP = "gave_up"
    OWED_AGAIN = "owed_again"
    PHASE = "phase"
    GROUP_UNDONE = "group_undone"
    MISMATCH = "mismatch"
    COMMITTED = "committed"
    ON_FAILURE = "on_failure"
    CLEANING_UP = "cleaning_up"


@dataclass(frozen=True, slots=True)
class Note:
    remark: Remark
    step: str
    text: str


class ProgressUpdate:
    """An update works on a copy, so the progress that it starts from is never changed."""

    __slots__ = ("dropped_event", "notes", "now", "progress", "states")

    def __init__(self, progress: Progress, now: datetime) -> None:
        self.progress = progress.copy()
        self.now = now
        #: The states that the saga has passed through, beginning with the one that it started in.
        self.states = [progress.state]
        self.notes: list[Note] = []
        #: The id of an event that the saga had consumed, if it has turned back before its step had dealt with it.
        self.dropped_event: int | None = None

    def note(self, remark: Remark, text: str = "", step: str | None = None) -> None:
        self.notes.append(Note(remark, self.progress.action_name if step is None else step, text))

    def enter(self, state: SagaState) -> None:
        if state != self.progress.state:
            self.progress.state, self.progress.recheck.question, self.progress.operator_fields = state, None, None
            self.states.append(state)

    def fresh_attempts(self) -> None:
        p = self.progress
        p.action.failures = p.action.losses = p.action.recoveries = p.action.polls = 0
        p.hook.attempt = 1
        p.action.not_before = p.action.stalled_since = p.action.polling_since = None
        p.action.exposure, p.as_child.reserved = Exposure.NONE, False
        p.doubt = Doubt(undos=p.doubt.undos, last_attempt=p.doubt.last_attempt, late_at=p.doubt.late_at)
        p.recheck.question = None

    def stop_waiting(self) -> None:
        p = self.progress
        p.wait.since = p.wait.until = None
        p.wait.timers_passed, p.wait.declined, p.wait.dates = 0, (), {}
        if p.state == SagaState.WAITING:
            self.enter(SagaState.RUNNING)

    def go_to(self, index: int) -> None:
        p = self.progress
        self.fresh_attempts()
        self.stop_waiting()
        p.index, p.action.attempt, p.wait.event = index, 1, None
        p.action.applies = p.wait.elapsed = p.children.joining = False
        p.children.count, p.children.released, p.children.first_error, p.optional.resume_index = 0, 0, "", None

    def pass_step(self, mark: Mark) -> None:
        """Marks the current step and goes forward to the next one."""
        self.progress.set_mark(self.progress.index, mark)
        self.go_to(self.progress.index + 1)

    def begin_optional_undo(self, index: int, then: int) -> None:
        """Begins to undo the optional step at `index`. The saga goes forward again at `then`."""
        self.go_to(index)
        self.progress.optional.resume_index = then

    def end_optional_undo(self) -> None:
        p = self.progress
        assert p.optional.resume_index is not None
        self.go_to(p.optional.resume_index)
        if p.optional.interrupted_wait is not None:
            p.wait.since, p.wait.until, p.wait.timers_passed, p.wait.dates = p.optional.interrupted_wait
            p.optional.interrupted_wait, p.action.applies = None, bool(p.step)

    def doubt(self) -> None:
        """Records that the current step's `execute`, or its undo, may have taken effect."""
        p = self.progress
        if p.action.exposure != Exposure.NONE:
            p.set_mark(p.index, Mark.IN_DOUBT)
            self.note_if_irreversible()
        elif p.undoing and p.called_step and not p.node.is_group and p.doubt.asking_since is None:
            p.doubt.undos = tuple({*p.doubt.undos, p.index})
        else:
            return
        self.begin_asking()

    def put_in_doubt(self, *, is_irreversible: bool) -> None:
        """Records that the current step may have taken effect, on news that did not come from its own attempt."""
        p = self.progress
        p.set_mark(p.index, Mark.IN_DOUBT)
        if is_irreversible and p.irreversible_index is None:
            p.irreversible_index = p.index

    def begin_asking(self) -> None:
        """An attempt at the current action has just left doubt, so its question comes next if it has one."""
        p = self.progress
        p.doubt.is_ruled_out = False
        if p.doubt.has_question:
            p.doubt.last_attempt = p.index, p.undoing, self.now
            if not p.action.polls:
                p.doubt.asking_since, p.doubt.unanswered = self.now, 0

    def note_late_end(self) -> None:
        """An attempt has ended only now, although the saga had stopped waiting for it. Its provider may lag."""
        p = self.progress
        if p.needs_new_worker:
            p.doubt.late_at = self.now
        if p.recheck.cursor is not None:
            p.recheck.last_attempt_at = self.now

    def put_question_off(self) -> None:
        """A waiting saga has news, which must not wait for a recheck's question. That may be held at a gate."""
        if self.progress.state == SagaState.WAITING:
            self.progress.recheck.question = None

    def forget_undo_doubt(self, index: int) -> None:
        self.progress.doubt.undos = tuple(each for each in self.progress.doubt.undos if each != index)

    def note_if_irreversible(self) -> None:
        p = self.progress
        if p.action.exposure == Exposure.IRREVERSIBLE and p.irreversible_index is None:
            p.irreversible_index = p.index

    def turn_back(self, reason: Reason, error: str) -> None:
        p = self.progress
        if p.optional.resume_index is not None and p.mark(p.index) == Mark.STUCK:
            p.set_mark(p.index, Mark.IN_DOUBT)
        if p.step and p.mark(p.index) == Mark.NOT_REACHED:
            self.dropped_event = p.wait.event
        p.backward, p.cancel_requested, p.optional.pending_undos, p.optional.hook_has_run = True, False, (), False
        p.reason, p.cleaning_up, p.optional.interrupted_wait = reason, False, None
        p.last_error = p.original_error = error
        self.forget_transition()
        self.resume()
        self.go_to_next_undo()

    def forget_transition(self) -> None:
        self.progress.transition = CurrentTransition()

    def go_to_next_undo(self) -> None:
        index = self.progress.last_marked(*OWED)
        self.go_to(len(self.progress.plan) if index is None else index)

    def resume(self) -> None:
        """Makes the saga active again, in the direction in which it stopped."""
        self.drop_hook()
        self.progress.action.attempt, self.progress.children.blocked, self.progress.wait.declined = 1, False, ()
        self.enter(SagaState.COMPENSATING if self.progress.backward else SagaState.RUNNING)

    def reopen_completed(self) -> None:
        """Makes a completed saga active again, only so that it can undo an optional step."""
        p = self.progress
        p.optional.reopened, p.optional.hook_has_run, p.deadline = True, not p.hook.name, None
        self.resume()

    def finish(self, state: SagaState) -> None:
        p = self.progress
        self.enter(state)
        self.drop_hook()
        is_repeat = state == SagaState.COMPLETED and p.optional.hook_has_run
        p.hook.name = "" if p.is_branch or is_repeat else HOOKS.get(state, "")
        if state == SagaState.COMPLETED:
            p.last_error = p.original_error = ""
        if state != SagaState.FAILED:
            p.cancel_requested = False
            self.stop_waiting()

    def fail(self, error: str) -> None:
        self.progress.last_error = error
        self.finish(SagaState.FAILED)

    def stop_for_operator(self, fields: tuple[str, ...] | None) -> None:
        """Records that the saga has just failed for a `Result.needs_operator`, unless `fields` is None."""
        if fields is not None and self.progress.state == SagaState.FAILED:
            self.progress.operator_fields, self.progress.needs_new_worker = fields, True

    def drop_hook(self) -> None:
        p = self.progress
        p.hook.name, p.hook.error, p.hook.given_up = "", "", False
        self.fresh_attempts()

    # The runtime calls the methods below for its own bookkeeping.

    def set_run_mode(self, mode: RunMode) -> None:
        self.progress.action.run_mode = mode

    def stop_running_alone(self) -> None:
        if self.progress.action.is_alone:
            self.progress.action.run_mode = RunMode.NORMAL

    def withdraw_reservation(self) -> None:
        """A child that is about to wait must not keep its ancestors from turning back."""
        self.progress.as_child.reserved = False

    def is_unchanged_but_for_exposure(self, before: Progress) -> bool:
        other = self.progress.copy()
        other.action.exposure, other.doubt.has_question = before.action.exposure, before.doubt.has_question
        return other == before

    def held_back(self, *, for_locks: bool, stays_pending: bool) -> "ProgressUpdate":
        """Returns the update to store instead of this one if the next action is not admitted."""
        held = ProgressUpdate(self.progress, self.now)
        held.states, held.notes, held.dropped_event = self.states, self.notes, self.dropped_event
        held.progress.action.exposure = Exposure.NONE
        held.stop_running_alone()
        if for_locks:
            held.progress.locks.state = LockState.WAITING
        if stays_pending:
            held.progress.state = SagaState.PENDING
        return held
