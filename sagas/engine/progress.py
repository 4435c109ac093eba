"""Where a saga stands."""

from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum

from sagas.definition.shape import NO_SHAPE, Node, Shape
from sagas.definition.states import ENDED, Direction, Reason, SagaState


class Mark(StrEnum):
    """What became of one step of the plan. Stored, one character a step."""

    NOT_REACHED = "."
    SKIPPED = "s"
    DONE = "d"
    IN_DOUBT = "?"
    #: It failed, and had no effect.
    FAILED = "f"
    UNDONE = "u"
    #: The unwinding passed it, as it has no undo.
    NOTHING_TO_UNDO = "n"
    #: Its undo failed for good.
    STUCK = "x"


#: The marks of steps whose undo is still to be tried.
OWED = (Mark.DONE, Mark.IN_DOUBT)


_STEPLESS = frozenset([SagaState.COMPLETED, SagaState.COMPENSATED])


class Exposure(StrEnum):
    """What a worker that is lost while it holds this progress may have done.

    It is stored ahead of the attempt, so that recovery needs neither the lost worker nor its code.
    """

    NONE = ""
    EFFECT = "effect"
    IRREVERSIBLE = "irreversible"


class Grip(StrEnum):
    """How a saga stands to its locks."""

    NONE = ""
    WAITING = "waiting"
    HELD = "held"


@dataclass(frozen=True, slots=True)
class Kin:
    """A child's place in its tree."""

    #: The ids of its ancestors, the root first.
    ancestors: tuple[str, ...]
    #: For each of them, the index of the group in its plan, and the position among that group's children.
    path: tuple[tuple[int, int], ...]
    #: As people would name it among its siblings.
    label: str
    #: If it undoes itself, that is no failure of its parent's.
    tolerated: bool = False
    #: For a branch: the id and the phase of the saga that user code takes it for.
    owner: str = ""
    phase: str = ""
    #: The types of its ancestors, whose pauses hold it too.
    types: tuple[str, ...] = ()


@dataclass(slots=True)
class Progress:
    plan: tuple[str, ...] = ()
    shape: Shape = field(default_factory=lambda: NO_SHAPE)
    state: SagaState = SagaState.PENDING
    index: int = 0
    marks: str = ""
    backward: bool = False
    reason: Reason | None = None
    last_error: str = ""
    original_error: str = ""
    #: When the saga as a whole expires.
    deadline: datetime | None = None
    #: Set by a cancel that found a worker at work.
    cancel_requested: bool = False
    #: The index of the first irreversible step that may have taken effect.
    sealed: int | None = None
    #: A late finisher has reported that this step, in doubt until then, succeeded.
    seal_confirmed: bool = False
    #: How many times each step's undo has been owed anew, by index. Never changed in place.
    rounds: dict[int, int] = field(default_factory=dict)

    #: The names that `locks` gave, once it has been asked.
    locks: tuple[str, ...] | None = None
    grip: Grip = Grip.NONE

    # The current action.
    exposure: Exposure = Exposure.NONE
    attempt: int = 1
    failures: int = 0
    #: How often it has lost its worker, and how often that was while it ran alone.
    losses: int = 0
    recoveries: int = 0
    #: Its holder runs many attempts at once, but has made room for this one to run alone.
    alone: bool = False
    #: Its holder runs nothing more of it, and keeps it only until a stuck attempt has ended with the process.
    vacating: bool = False
    not_before: datetime | None = None
    stalled_since: datetime | None = None
    #: When it first said that it was pending, and how often it has.
    polling_since: datetime | None = None
    polls: int = 0
    #: `applies` has said yes.
    admitted: bool = False

    # Optional steps.
    #: While the current step is being undone on the way forward: the index at which to go on.
    detour: int | None = None
    #: Those that were passed, and whose undo a late finisher has made owed.
    stray: tuple[int, ...] = ()
    #: It had completed before such an undo, and it had also run its hook.
    reopened: bool = False
    was_completed: bool = False

    # As a child.
    kin: Kin | None = None
    #: Its timeout in seconds, which counts from when its parent lets it begin.
    allowance: float | None = None
    #: Its ancestors know that the current, irreversible, attempt may be under way.
    pledged: bool = False
    #: For a branch that is undone because its saga turned back: that saga's reason and its original error.
    owner_cause: tuple[str, str] | None = None
    #: `on_completed` waits for the root.
    hook_held: bool = False

    # As a parent.
    #: The ids of the descendants that have pledged. Meanwhile it does not turn back.
    pledges: tuple[str, ...] = ()
    #: How many children the current group has, and how many of them have been let go.
    brood: int = 0
    released: int = 0
    #: The error of the first of them that turned back.
    halted: str = ""
    #: They have all ended, and their results are to be collected.
    joining: bool = False
    #: The indexes of the `Parallel` groups that were undone, and whose branches' changes it has taken over.
    merged_back: tuple[int, ...] = ()
    #: It is failed only because a child is.
    blocked: bool = False

    # The current wait, of a step or in a phase.
    waiting_since: datetime | None = None
    wait_until: datetime | None = None
    #: The id of the consumed event that the current step is to receive, or of the one that blocks a phase.
    event: int | None = None
    #: The wait ran out, so the current step is to expire.
    elapsed: bool = False

    # State machines only.
    phase: str = ""
    #: Where the transition under way leads, a phase or a state, and what set it off.
    target_phase: str = ""
    target_state: SagaState | None = None
    trigger: str = ""
    timers_passed: int = 0
    #: The ids of the deferred events that the guards have declined. They are not read again before a transition.
    declined: tuple[int, ...] = ()

    # The hook that is owed for the state reached.
    hook: str = ""
    hook_attempt: int = 1
    hook_error: str = ""
    hook_given_up: bool = False

    def mark(self, index: int) -> Mark:
        return Mark(self.marks[index]) if index < len(self.marks) else Mark.NOT_REACHED

    def set_mark(self, index: int, mark: Mark) -> None:
        self.marks = self.marks[:index].ljust(index, Mark.NOT_REACHED) + mark + self.marks[index + 1 :]

    def last_marked(self, *marks: Mark) -> int | None:
        index = max(self.marks.rfind(mark) for mark in marks)
        return None if index < 0 else index

    @property
    def step(self) -> str:
        """The current step's name, if there is one."""
        if self.index >= len(self.plan) or self.state in _STEPLESS:
            return ""
        return self.plan[self.index]

    @property
    def node(self) -> Node:
        return self.shape.node_at(self.index)

    @property
    def has_groups(self) -> bool:
        return self.shape.has_groups

    @property
    def is_branch(self) -> bool:
        return self.kin is not None and bool(self.kin.owner)

    @property
    def visible_cause(self) -> tuple[Reason | None, str]:
        """The reason and the original error that user code sees. To that code, a branch is its saga."""
        if self.owner_cause is None or not self.backward:
            return self.reason, self.original_error
        reason, error = self.owner_cause
        return Reason(reason), error

    @property
    def lacks_locks(self) -> bool:
        return bool(self.locks) and self.grip is not Grip.HELD and self.state not in ENDED

    @property
    def outlasts_locks(self) -> bool:
        """It has ended, and a worker is to free them."""
        return self.grip is not Grip.NONE and self.state in ENDED

    @property
    def may_linger(self) -> bool:
        """It has ended, but keeps its locks while a descendant has a stuck attempt, or undoes a late one."""
        return self.grip is Grip.HELD and self.state in ENDED and self.has_groups

    @property
    def undoing(self) -> bool:
        return self.backward or self.detour is not None

    @property
    def direction(self) -> Direction:
        if self.hook:
            return Direction.HOOK
        return Direction.COMPENSATE if self.undoing else Direction.EXECUTE

    @property
    def action_name(self) -> str:
        return self.hook or self.step

    @property
    def action_attempt(self) -> int:
        return self.hook_attempt if self.hook else self.attempt

    @property
    def round(self) -> int:
        """Part of the idempotency key, so that an undo that is owed anew is not taken for a repeat."""
        if self.hook:
            return sum(self.rounds.values())
        return self.rounds.get(self.index, 0) if self.undoing else 0

    @property
    def position(self) -> tuple[Direction, str, int, int]:
        """Identifies the current action. An outcome counts only at the position where it was earned."""
        return self.direction, self.action_name, self.index, self.round
