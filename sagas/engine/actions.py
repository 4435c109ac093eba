"""What the engine asks a worker to do, and what the worker reports back."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import Enum, auto

from sagas.definition.shape import Layout
from sagas.definition.states import SagaState


class Do(Enum):
    #: Let go of the saga until `Action.until`, or for good.
    RELEASE = auto()
    #: Call `applies`.
    CHECK_CONDITION = auto()
    #: Look for an event, and at the time.
    CHECK_WAIT = auto()
    EXECUTE = auto()
    COMPENSATE = auto()
    HOOK = auto()
    #: Make a group's children.
    FORK = auto()
    #: Look at the children: let more begin, or have them undone.
    ADVANCE_CHILDREN = auto()
    #: Collect their results.
    JOIN = auto()
    #: Tell the ancestors of the irreversible attempt that is next.
    RESERVE_IRREVERSIBLE = auto()
    #: Call `locks`, and a gate's `per`. The planner does not ask for these: a worker puts them before what it planned.
    GET_LOCKS = auto()
    GET_LANE = auto()
    #: This code lacks what the saga needs next; `Action.cause` says what.
    HAND_BACK = auto()


@dataclass(frozen=True, slots=True)
class Action:
    do: Do
    until: datetime | None = None
    cause: str = ""


@dataclass(frozen=True, slots=True)
class Succeeded:
    pass


@dataclass(frozen=True, slots=True)
class Failed:
    error: str
    in_doubt: bool = False
    retryable: bool = False
    #: A random number in [0, 1), for jitter.
    roll: float = 0.0
    #: The event that a guard raised on.
    event: int | None = None
    #: The next pause, in place of the policy's.
    delay: timedelta | None = None
    #: The other side is down or overloaded, which its gate counts.
    outage: bool = False
    #: It was a closed gate's probe, so it uses up no attempt.
    spared: bool = False


@dataclass(frozen=True, slots=True)
class Pending:
    """The action is under way elsewhere, and is to be called again."""

    delay: timedelta
    timeout: timedelta


@dataclass(frozen=True, slots=True)
class Stalled:
    """Our own trouble kept the action from a verdict. It uses up no attempt."""

    cause: str
    #: User code had begun, and so may have had its effect.
    began: bool = False
    #: The hook of the state `failed` could not run either.
    without_code: bool = False
    #: The event that a state machine could not load.
    event: int | None = None


@dataclass(frozen=True, slots=True)
class Forked:
    children: int


@dataclass(frozen=True, slots=True)
class Answered:
    applies: bool


@dataclass(frozen=True, slots=True)
class StillWaiting:
    """Nothing has arrived, and it is not yet time."""

    since: datetime
    until: datetime | None
    timers_passed: int = 0
    declined: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class EventReceived:
    event: int


@dataclass(frozen=True, slots=True)
class Elapsed:
    #: A sleep is done when its time comes; a wait for an event still has to expire.
    done: bool


@dataclass(frozen=True, slots=True)
class EventIgnored:
    """An event was set aside, as the phase does not permit it."""

    declined: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class TransitionTaken:
    """A state machine takes a transition."""

    trigger: str
    event: int | None = None
    steps: Layout = field(default_factory=Layout)
    phase: str = ""
    state: SagaState | None = None


@dataclass(frozen=True, slots=True)
class LocksNamed:
    locks: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class LaneNamed:
    lane: str


@dataclass(frozen=True, slots=True)
class Refused:
    """`locks` or `per` gave no answer that can be used. No attempt was made."""

    error: str
    turns_back: bool = False


LimitAnswer = LocksNamed | LaneNamed | Refused
Outcome = (
    Succeeded
    | Failed
    | Pending
    | Forked
    | Stalled
    | Answered
    | StillWaiting
    | EventReceived
    | Elapsed
    | EventIgnored
    | TransitionTaken
    | LimitAnswer
)


def may_have_had_effect(outcome: Outcome) -> bool:
    match outcome:
        case Succeeded() | Pending() | Failed(in_doubt=True) | Stalled(began=True):
            return True
    return False
