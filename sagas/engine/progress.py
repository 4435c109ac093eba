"""Where a saga stands: which steps have run, what runs next, and what it waits for.

Only the engine changes a `Progress`, and it does so on a copy (see `ProgressUpdate`). The attributes can be renamed
freely, because `sagas.models.progress` maps each of them to the key that it is stored under.
"""

from dataclasses import dataclass, field, fields
from datetime import datetime
from enum import Enum, IntEnum, StrEnum, auto
from operator import attrgetter
from typing import NamedTuple

from sagas.definition.shape import NO_SHAPE, Node, Shape
from sagas.definition.states import ACTIVE, ENDED, Direction, Reason, SagaState


class Mark(StrEnum):
    """What became of one step of the plan. The marks are stored as one character for each step."""

    NOT_REACHED = "."
    SKIPPED = "s"
    DONE = "d"
    IN_DOUBT = "?"
    #: The step failed, and had no effect.
    FAILED = "f"
    UNDONE = "u"
    #: The unwinding passed the step, because it has no undo.
    NOTHING_TO_UNDO = "n"
    #: The step's undo failed for good.
    STUCK = "x"


#: The marks of steps whose undo is still to be tried.
OWED = (Mark.DONE, Mark.IN_DOUBT)

_STATES_WITHOUT_STEP = frozenset([SagaState.COMPLETED, SagaState.COMPENSATED])


class Exposure(StrEnum):
    """What the next attempt may do to the outside world.

    It is stored before the attempt begins. If the worker is lost, recovery then needs neither that worker nor its code.
    """

    NONE = ""
    EFFECT = "effect"
    IRREVERSIBLE = "irreversible"


class RunMode(Enum):
    """How the worker that holds the saga runs the current action."""

    NORMAL = auto()
    #: The worker usually runs many attempts at once, but runs this one alone to see whether it causes crashes.
    ALONE = auto()
    #: An attempt is stuck. The worker runs nothing more of the saga, and keeps the lease until its process exits.
    STUCK = auto()


class LockState(StrEnum):
    NONE = ""
    WAITING = "waiting"
    HELD = "held"


@dataclass(slots=True)
class CurrentAction:
    """The attempts that have been made at the current step or hook."""

    exposure: Exposure = Exposure.NONE
    attempt: int = 1
    failures: int = 0
    #: How often the action has lost its worker, and how many of those losses happened while it ran alone.
    losses: int = 0
    recoveries: int = 0
    run_mode: RunMode = RunMode.NORMAL
    #: The end of the pause before the next attempt.
    not_before: datetime | None = None
    #: When workers began to hand the saga back because they could not run it.
    stalled_since: datetime | None = None
    #: When the action first returned `Result.pending`, and how often it has.
    polling_since: datetime | None = None
    polls: int = 0
    #: The step's `applies` has returned True.
    applies: bool = False

    @property
    def is_alone(self) -> bool:
        return self.run_mode is RunMode.ALONE

    @property
    def is_stuck(self) -> bool:
        return self.run_mode is RunMode.STUCK


@dataclass(slots=True)
class Locks:
    #: The names that the saga's `locks` returned. It is None until that has been called.
    names: tuple[str, ...] | None = None
    state: LockState = LockState.NONE


@dataclass(slots=True)
class OptionalUndos:
    """The undos that run while the saga as a whole goes forward.

    They are those of optional steps, of the step of a transition with `on_failure`, and of the clean-up.
    """

    #: While such an undo is the current action, this is the index at which the saga goes on afterwards.
    resume_index: int | None = None
    #: The optional steps that the saga has passed, and whose undo a late result has made necessary again.
    pending_undos: tuple[int, ...] = ()
    #: The saga had completed, and was reopened for such an undo.
    reopened: bool = False
    #: Its `on_completed` had run by then, and must not run a second time.
    hook_has_run: bool = False
    #: If a pending undo has interrupted a wait, this keeps that wait's `since`, `until`, `timers_passed` and `dates`.
    interrupted_wait: tuple[datetime, datetime | None, int, dict[str, datetime]] | None = None
    #: The names of the steps that needed a clean-up when they succeeded. Code that lacks one must not pass over it.
    clean_ups: tuple[str, ...] = ()
    #: The indexes of the `Parallel` groups whose branches have cleaned up.
    cleaned_groups: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class Ancestry:
    """A child's place in its tree."""

    #: The ids of its ancestors, beginning with the root.
    ancestors: tuple[str, ...]
    #: For each ancestor, the index of the group in its plan and the position among that group's children.
    path: tuple[tuple[int, int], ...]
    #: The name by which people tell it from its siblings.
    label: str
    #: Its parent goes on even if this child undoes itself.
    tolerated: bool = False
    #: A branch appears to user code as the saga that owns it. These are that saga's id and phase.
    owner: str = ""
    phase: str = ""
    #: The saga types of its ancestors. A pause of any of them holds this child too.
    types: tuple[str, ...] = ()


@dataclass(slots=True)
class AsChild:
    ancestry: Ancestry | None = None
    #: The saga's timeout in seconds. It becomes a deadline when the parent lets the child begin.
    timeout: float | None = None
    #: The ancestors know that an irreversible attempt may be under way, and do not turn back until it has ended.
    reserved: bool = False
    #: The reason and the original error of the owning saga, while a branch is undone because that saga turned back.
    owner_cause: tuple[str, str] | None = None
    #: `on_completed` waits until the root has completed.
    hook_deferred: bool = False


@dataclass(slots=True)
class Children:
    """What a parent knows about the children of its current group."""

    #: The ids of the descendants that may be running an irreversible attempt. Meanwhile the parent does not turn back.
    reservations: tuple[str, ...] = ()
    count: int = 0
    #: How many of the children have been allowed to begin.
    released: int = 0
    #: The error of the first child that turned back.
    first_error: str = ""
    #: All the children have ended, and their results are to be collected.
    joining: bool = False
    #: The indexes of the undone `Parallel` groups whose branches' changes the parent has taken over.
    merged_back: tuple[int, ...] = ()
    #: The parent is failed only because a child is.
    blocked: bool = False


@dataclass(slots=True)
class Wait:
    """The current wait of a `WaitFor`, a `Sleep` or a state machine's phase."""

    since: datetime | None = None
    until: datetime | None = None
    #: The id of the consumed event that the current step is to receive, or of the event that blocks a phase.
    event: int | None = None
    #: The wait ran out, so the current step is to expire.
    elapsed: bool = False
    #: How many of the phase's timers have run out and been refused by their guards.
    timers_passed: int = 0
    #: The ids of the deferred events that the guards have declined. They are not read again before a transition.
    declined: tuple[int, ...] = ()
    #: The date of each of the phase's transitions with `at`, by `date_key`. The dict is never changed in place.
    dates: dict[str, datetime] = field(default_factory=dict)


@dataclass(slots=True)
class CurrentTransition:
    """The transition that a state machine is taking. It leads either to a phase or to a state."""

    phase: str = ""
    state: SagaState | None = None
    #: The name of the event that caused it. It is empty for a timer.
    trigger: str = ""
    commits: bool = False
    #: The phase of its `on_failure`, the index at which its steps begin, and whether one of them has failed for good.
    failure_phase: str = ""
    first_index: int = 0
    has_failed: bool = False


@dataclass(slots=True)
class Machine:
    """What a state machine remembers of its past.

    A commit drops the visits so far from the plan, so the later steps get lower indexes. A step's *number* is the index
    that it would have without that. Idempotency keys and children use the number, because it never changes or repeats.
    """

    #: When the latest commit was made, and the names of all the steps that commits have made final.
    committed_at: datetime | None = None
    committed_steps: tuple[str, ...] = ()
    #: How many visits have been dropped.
    dropped: int = 0
    #: The numbers of the visits that were kept for a clean-up or a recheck. They are the first in the plan.
    kept: tuple[int, ...] = ()
    #: A dropped visit was a group, so the machine has descendants although its shape may show none.
    had_groups: bool = False
    #: The last date for which each transition with `at` has fired. The dict is never changed in place.
    fired: dict[str, datetime] = field(default_factory=dict)


@dataclass(slots=True)
class Hook:
    """The hook, such as `on_completed`, that has yet to succeed for the state that the saga has reached."""

    name: str = ""
    attempt: int = 1
    error: str = ""
    given_up: bool = False


@dataclass(slots=True)
class Doubt:
    """What is known, and being asked, about whether the current action has taken effect."""

    #: The step has a question for this action. It is stored before the attempt, for whoever recovers a lost one.
    has_question: bool = False
    #: Since when the provider is being asked, and how often it has given no answer.
    asking_since: datetime | None = None
    unanswered: int = 0
    #: If the answer is False, the action is tried again at `retry_at`, unless that was its last attempt.
    was_last_attempt: bool = False
    retry_at: datetime | None = None
    #: The provider has said that the action has not happened, and no attempt has left doubt since.
    is_ruled_out: bool = False
    #: A recheck arrived while a worker held the saga. If the attempt says to ask again, there is no pause.
    is_woken: bool = False

    # The fields below outlast the action, because an operator may retry it.
    #: The indexes of the steps whose undo may have taken effect, although no attempt at it has succeeded.
    undos: tuple[int, ...] = ()
    #: The index of the last action that left doubt, whether it was an undo, and when that attempt ended.
    last_attempt: tuple[int, bool, datetime] | None = None
    #: When an attempt last ended after the saga had stopped waiting for it. `settle_time` counts from then too.
    late_at: datetime | None = None


class Mismatch(StrEnum):
    """What a recheck can find. The values are stored."""

    NOT_STANDING = "not_standing"
    STILL_STANDING = "still_standing"
    UNANSWERED = "unanswered"

    def describe(self, step: str) -> str:
        return {
            Mismatch.NOT_STANDING: f"{step} succeeded, but the provider says that it does not stand.",
            Mismatch.STILL_STANDING: f"The provider says that something of {step} is left to undo.",
            Mismatch.UNANSWERED: f"The provider gave no answer about {step}.",
        }[self]


class Finding(NamedTuple):
    index: int  # type: ignore[assignment]
    kind: Mismatch
    is_dismissed: bool = False


class RecheckResult(IntEnum):
    """The result of a tree is the highest among its steps. The values are stored."""

    AGREED = 0
    MENDED = 1
    UNANSWERED = 2
    FLAGGED = 3


@dataclass(slots=True)
class Recheck:
    """The recheck that is under way, and what the earlier ones have found."""

    #: The index from which the steps are still to be asked. It is None when no recheck is under way.
    cursor: int | None = None
    #: While the step at the cursor is being asked, this says which of its two questions.
    question: Direction | None = None
    #: The provider has denied that step's undo, and the saga is about to be reopened.
    is_refuted: bool = False
    undos_only: bool = False
    #: Another request has arrived meanwhile, so all the steps are to be asked once more.
    is_wanted_again: bool = False
    #: The steps that have given no answer in this round. They are asked again in the next, at `again_at`.
    unanswered: tuple[int, ...] = ()
    again_at: datetime | None = None
    #: In a later round, these are the steps to ask, the time at which the round begins, and its number.
    only: tuple[int, ...] = ()
    not_before: datetime | None = None
    rounds: int = 0
    asking_since: datetime | None = None
    #: When the saga's last attempt ended. A step's `settle_time` counts from then.
    last_attempt_at: datetime | None = None
    #: The name and the direction of each action that an operator has marked as done. Those are never asked about.
    done_by_hand: tuple[tuple[str, str], ...] = ()

    # The fields below outlast the recheck.
    result: RecheckResult = RecheckResult.AGREED
    findings: tuple[Finding, ...] = ()
    #: The name of an event that had to be handled, and was ignored or is dead.
    unhandled_event: str = ""
    #: A sentence about a step that the engine can no longer act on, such as one that finished late after a commit.
    warning: str = ""
    #: The indexes of the steps whose undo a recheck has made owed again.
    reopened: tuple[int, ...] = ()
    #: The name, number and direction of each action that was marked as done. A state machine repeats its steps' names.
    marked_done: tuple[tuple[str, int, str], ...] = ()
    #: The row's version and its last history entry before the latest rechecks. An operator's confirmation from then on
    #: stays valid for as long as the history shows nothing but questions.
    quiet_since: tuple[int, int] | None = None


@dataclass(slots=True)
class Progress:
    #: The names of the steps, in order. A state machine's plan grows with each transition.
    plan: tuple[str, ...] = ()
    shape: Shape = field(default_factory=lambda: NO_SHAPE)
    state: SagaState = SagaState.PENDING
    #: The current step's index in the plan.
    index: int = 0
    #: One `Mark` for each step that has been reached.
    marks: str = ""
    phase: str = ""
    #: The saga has turned back, and is undoing its steps.
    backward: bool = False
    reason: Reason | None = None
    last_error: str = ""
    original_error: str = ""
    #: When the saga as a whole expires.
    deadline: datetime | None = None
    #: A cancel arrived while a worker held the saga, and waits for the current attempt to end.
    cancel_requested: bool = False
    #: The index of the first irreversible step that may have taken effect.
    irreversible_index: int | None = None
    #: That step is known to have taken effect, so no operator can rule that it did not.
    irreversible_confirmed: bool = False
    #: How many times each step's undo has been owed anew, by index. The dict is never changed in place.
    undo_rounds: dict[int, int] = field(default_factory=dict)
    #: How many new keys operators have given to each step's `execute`, by index, and to the hooks.
    execute_rounds: dict[int, int] = field(default_factory=dict)
    hook_round: int = 0
    #: While `Result.needs_operator` has stopped the saga, these are the fields that it named. Otherwise it is None.
    operator_fields: tuple[str, ...] | None = None
    #: Every step has succeeded, and those with `always_undo` are being undone or have been.
    cleaning_up: bool = False
    #: Released workers would run this saga wrongly, so it is stored in a way that makes them hand it back.
    needs_new_worker: bool = False

    action: CurrentAction = field(default_factory=CurrentAction)
    locks: Locks = field(default_factory=Locks)
    optional: OptionalUndos = field(default_factory=OptionalUndos)
    as_child: AsChild = field(default_factory=AsChild)
    children: Children = field(default_factory=Children)
    wait: Wait = field(default_factory=Wait)
    transition: CurrentTransition = field(default_factory=CurrentTransition)
    machine: Machine = field(default_factory=Machine)
    hook: Hook = field(default_factory=Hook)
    doubt: Doubt = field(default_factory=Doubt)
    recheck: Recheck = field(default_factory=Recheck)

    def copy(self) -> "Progress":
        return Progress(*_own_values(self), *[group(*values(self)) for group, values in _GROUPS])

    def mark(self, index: int) -> Mark:
        return Mark(self.marks[index]) if index < len(self.marks) else Mark.NOT_REACHED

    def set_mark(self, index: int, mark: Mark) -> None:
        self.marks = self.marks[:index].ljust(index, Mark.NOT_REACHED) + mark + self.marks[index + 1 :]

    def last_marked(self, *marks: Mark) -> int | None:
        index = max(self.marks.rfind(mark) for mark in marks)
        return None if index < 0 else index

    def number_of(self, index: int) -> int:
        """Returns the number of the step at this index. `Machine` explains how the two differ."""
        kept = self.machine.kept
        return kept[index] if index < len(kept) else index + self.machine.dropped

    def index_of(self, number: int) -> int | None:
        """Returns None if a commit has dropped the step with this number."""
        kept, index = self.machine.kept, number - self.machine.dropped
        return kept.index(number) if number in kept else index if index >= len(kept) else None

    @property
    def number(self) -> int:
        return self.number_of(self.index)

    @property
    def step(self) -> str:
        """The current step's name, or an empty string if there is none."""
        if self.index >= len(self.plan) or self.state in _STATES_WITHOUT_STEP:
            return ""
        return self.plan[self.index]

    @property
    def node(self) -> Node:
        return self.shape.node_at(self.index)

    @property
    def has_groups(self) -> bool:
        return self.shape.has_groups or self.machine.had_groups

    @property
    def ancestry(self) -> Ancestry | None:
        """The saga's place in its tree, or None for a root."""
        return self.as_child.ancestry

    @property
    def is_branch(self) -> bool:
        return self.as_child.ancestry is not None and bool(self.as_child.ancestry.owner)

    @property
    def visible_cause(self) -> tuple[Reason | None, str]:
        """The reason and the original error that user code sees. To that code, a branch is its saga."""
        if self.as_child.owner_cause is None or not self.backward:
            return self.reason, self.original_error
        reason, error = self.as_child.owner_cause
        return Reason(reason), error

    @property
    def lacks_locks(self) -> bool:
        return bool(self.locks.names) and self.locks.state is not LockState.HELD and self.state not in ENDED

    @property
    def must_free_locks(self) -> bool:
        """Whether the saga has ended and a worker still has to free its locks."""
        return self.locks.state is not LockState.NONE and self.state in ENDED

    @property
    def may_keep_locks(self) -> bool:
        """Whether the saga has ended, but keeps its locks for as long as a worker holds one of its descendants."""
        return self.locks.state is LockState.HELD and self.state in ENDED and self.has_groups

    @property
    def undoing(self) -> bool:
        return self.backward or self.optional.resume_index is not None

    @property
    def direction(self) -> Direction:
        if self.recheck.question is not None:
            return self.recheck.question
        if self.hook.name:
            return Direction.HOOK
        return Direction.COMPENSATE if self.undoing else Direction.EXECUTE

    @property
    def called_index(self) -> int:
        """The index of the step whose code runs next. During a recheck, that is not the current step."""
        return self.index if self.recheck.question is None or self.recheck.cursor is None else self.recheck.cursor

    @property
    def called_step(self) -> str:
        """The name of the step whose code runs next. It is empty if a hook does."""
        if self.recheck.question is not None:
            return self.plan[self.called_index]
        return "" if self.hook.name else self.step

    @property
    def action_name(self) -> str:
        return self.called_step or self.hook.name

    @property
    def is_asking(self) -> bool:
        """Whether the code that runs next is a question."""
        return self.doubt.asking_since is not None or self.recheck.question is not None

    @property
    def awaits_irreversible_answer(self) -> bool:
        """Whether the provider's answer is to decide if the saga is past an irreversible step."""
        is_current = self.irreversible_index == self.index and not self.undoing
        return self.doubt.asking_since is not None and is_current and not self.irreversible_confirmed

    @property
    def is_past_irreversible(self) -> bool:
        return self.irreversible_index is not None and not self.awaits_irreversible_answer

    @property
    def has_committed(self) -> bool:
        return self.machine.committed_at is not None

    @property
    def can_expire(self) -> bool:
        """Whether the saga turns back at its deadline. The only failed sagas that do are those that asked for it."""
        is_going = self.state in ACTIVE or (self.operator_fields is not None and not self.undoing)
        is_sealed = self.irreversible_index is not None or bool(self.children.reservations)
        return self.deadline is not None and is_going and not (self.backward or is_sealed)

    @property
    def holds_reservation(self) -> bool:
        """Whether a child's ancestors have to wait for the outcome of its irreversible step."""
        return self.as_child.reserved or self.awaits_irreversible_answer

    @property
    def mismatch(self) -> tuple[str, str] | None:
        """The step and the sentence of the first finding that needs attention."""
        for finding in self.recheck.findings:
            if not finding.is_dismissed:
                return self.plan[finding.index], finding.kind.describe(self.plan[finding.index])
        if self.recheck.warning:
            return "", self.recheck.warning
        event = self.recheck.unhandled_event
        return ("", f"The event {event} was not handled.") if event else None

    @property
    def action_attempt(self) -> int:
        return self.hook.attempt if self.hook.name else self.action.attempt

    @property
    def key_round(self) -> int:
        """This is part of the idempotency key, so that an action that is owed anew is not taken for a repeat."""
        if (direction := self.direction) is Direction.HOOK:
            return sum(self.undo_rounds.values()) + self.hook_round
        rounds = self.execute_rounds if direction is Direction.EXECUTE else self.undo_rounds
        return rounds.get(self.called_index, 0)

    @property
    def position(self) -> tuple[Direction, str, int, int, bool]:
        """Identifies the current action. An outcome counts only at the position where its attempt began."""
        return self.direction, self.action_name, self.called_index, self.key_round, self.recheck.question is not None


#: The attributes of `Progress` that hold a group of fields, and their classes. They come after all the others.
GROUPS: dict[str, type] = {
    "action": CurrentAction,
    "locks": Locks,
    "optional": OptionalUndos,
    "as_child": AsChild,
    "children": Children,
    "wait": Wait,
    "transition": CurrentTransition,
    "machine": Machine,
    "hook": Hook,
    "doubt": Doubt,
    "recheck": Recheck,
}
# Every checkpoint copies a progress, and these getters do that several times faster than `copy.copy`.
_own_values = attrgetter(*(each.name for each in fields(Progress) if each.name not in GROUPS))
_GROUPS = [(group, attrgetter(*(f"{name}.{each.name}" for each in fields(group)))) for name, group in GROUPS.items()]
