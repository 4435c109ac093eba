"""One change to a saga's progress, and the small transitions that changes are made of."""

from dataclasses import dataclass, fields
from datetime import datetime
from enum import StrEnum
from operator import attrgetter

from sagas.definition.states import HOOKS, Reason, SagaState
from sagas.engine.progress import OWED, Exposure, Mark, Progress

_values = attrgetter(*(field.name for field in fields(Progress)))


class Remark(StrEnum):
    """Something that the engine decided, and that the history should show."""

    CANCEL_TOO_LATE = "cancel_too_late"
    EXPIRED = "expired"
    HANDED_BACK = "handed_back"
    GAVE_UP = "gave_up"
    OWED_AGAIN = "owed_again"
    PHASE = "phase"
    GROUP_UNDONE = "group_undone"


@dataclass(frozen=True, slots=True)
class Note:
    remark: Remark
    step: str
    text: str


class Move:
    """Works on a copy, so the progress that it starts from is never changed."""

    __slots__ = ("notes", "now", "progress", "states")

    def __init__(self, progress: Progress, now: datetime) -> None:
        self.progress = Progress(*_values(progress))
        self.now = now
        #: The states passed through, beginning with the one that it started in.
        self.states = [progress.state]
        self.notes: list[Note] = []

    def note(self, remark: Remark, text: str = "", step: str | None = None) -> None:
        self.notes.append(Note(remark, self.progress.action_name if step is None else step, text))

    def enter(self, state: SagaState) -> None:
        if state != self.progress.state:
            self.progress.state = state
            self.states.append(state)

    def fresh_attempts(self) -> None:
        p = self.progress
        p.failures = p.losses = p.recoveries = p.polls = 0
        p.hook_attempt = 1
        p.not_before = p.stalled_since = p.polling_since = None
        p.exposure, p.pledged = Exposure.NONE, False

    def stop_waiting(self) -> None:
        p = self.progress
        p.waiting_since = p.wait_until = None
        p.timers_passed, p.declined = 0, ()
        if p.state == SagaState.WAITING:
            self.enter(SagaState.RUNNING)

    def go_to(self, index: int) -> None:
        p = self.progress
        self.fresh_attempts()
        self.stop_waiting()
        p.index, p.attempt, p.event = index, 1, None
        p.admitted = p.elapsed = p.joining = False
        p.brood, p.released, p.halted, p.detour = 0, 0, "", None

    def pass_step(self, mark: Mark) -> None:
        """Going forward, leave the current step behind."""
        self.progress.set_mark(self.progress.index, mark)
        self.go_to(self.progress.index + 1)

    def undo_on_the_way(self, index: int, then: int) -> None:
        """Going forward, undo an optional step."""
        self.go_to(index)
        self.progress.detour = then

    def doubt(self) -> None:
        """The current step's `execute` may have taken effect."""
        p = self.progress
        if p.exposure != Exposure.NONE:
            p.set_mark(p.index, Mark.IN_DOUBT)
            self.seal_if_irreversible()

    def seal_if_irreversible(self) -> None:
        p = self.progress
        if p.exposure == Exposure.IRREVERSIBLE and p.sealed is None:
            p.sealed = p.index

    def turn_back(self, reason: Reason, error: str) -> None:
        p = self.progress
        if p.detour is not None and p.mark(p.index) == Mark.STUCK:
            p.set_mark(p.index, Mark.IN_DOUBT)
        p.backward, p.cancel_requested, p.stray, p.was_completed = True, False, (), False
        p.reason = reason
        p.last_error = p.original_error = error
        self.forget_transition()
        self.resume()
        self.go_to_next_undo()

    def forget_transition(self) -> None:
        p = self.progress
        p.target_phase, p.target_state, p.trigger = "", None, ""

    def go_to_next_undo(self) -> None:
        index = self.progress.last_marked(*OWED)
        self.go_to(len(self.progress.plan) if index is None else index)

    def resume(self) -> None:
        """Make the saga active again, in the direction in which it stopped."""
        self.drop_hook()
        self.progress.attempt, self.progress.blocked, self.progress.declined = 1, False, ()
        self.enter(SagaState.COMPENSATING if self.progress.backward else SagaState.RUNNING)

    def reopen_completed(self) -> None:
        """Only to undo an optional step."""
        p = self.progress
        p.reopened, p.was_completed, p.deadline = True, not p.hook, None
        self.resume()

    def finish(self, state: SagaState) -> None:
        p = self.progress
        self.enter(state)
        self.drop_hook()
        is_repeat = state == SagaState.COMPLETED and p.was_completed
        p.hook = "" if p.is_branch or is_repeat else HOOKS.get(state, "")
        if state == SagaState.COMPLETED:
            p.last_error = p.original_error = ""
        if state != SagaState.FAILED:
            p.cancel_requested = False
            self.stop_waiting()

    def fail(self, error: str) -> None:
        self.progress.last_error = error
        self.finish(SagaState.FAILED)

    def drop_hook(self) -> None:
        p = self.progress
        p.hook, p.hook_error, p.hook_given_up = "", "", False
        self.fresh_attempts()
