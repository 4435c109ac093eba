"""The actions that the engine asks a worker to take, and the outcomes that the worker gives back."""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import Enum, auto

from sagas.definition.retry import Retry
from sagas.definition.shape import Layout
from sagas.definition.states import SagaState


class Do(Enum):
    #: Release the saga until `Action.until`. Without that time, the saga does not become due by itself.
    RELEASE = auto()
    #: Call the step's `applies`.
    CHECK_CONDITION = auto()
    #: Check whether an event has arrived or the wait has run out.
    CHECK_WAIT = auto()
    EXECUTE = auto()
    COMPENSATE = auto()
    HOOK = auto()
    #: Ask the provider whether the current action, which is in doubt, has taken effect.
    VERIFY = auto()
    #: Ask the provider about a finished step.
    RECHECK = auto()
    #: Owe an undo again that the provider says has not happened. This is decided under the tree's lock.
    REOPEN = auto()
    #: Create a group's children.
    FORK = auto()
    #: Count the group's children, and let more of them begin or have them undone.
    ADVANCE_CHILDREN = auto()
    #: Collect the results of the group's children.
    JOIN = auto()
    #: Ask the ancestors to allow the irreversible attempt that comes next.
    RESERVE_IRREVERSIBLE = auto()
    #: These two call the saga's `locks` and a gate's `per`. The planner never asks for them. A worker inserts them
    #: before the planned action.
    GET_LOCKS = auto()
    GET_LANE = auto()
    #: This worker's code lacks something that the saga needs next, so leave the saga to another worker. `Action.cause`
    #: says what is missing.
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
    #: A random number in [0, 1), which adds jitter to the pause before the next attempt.
    roll: float = 0.0
    #: The id of the event that a guard was judging when it raised.
    event: int | None = None
    #: The pause before the next attempt, if it replaces the retry policy's.
    delay: timedelta | None = None
    #: The remote service is down or overloaded. The step's gate counts such failures.
    outage: bool = False
    #: The attempt was the probe of a tripped gate, so it does not count against the retry policy.
    was_probe: bool = False
    #: The action said itself that it had no effect, by returning `Result.failure`.
    is_definite: bool = False
    #: The action returned `Result.needs_operator` with these fields.
    operator_fields: tuple[str, ...] | None = None
    #: This replaces the action's retry policy, under the setting `RETRY_OUTAGES`.
    policy: Retry | None = None


@dataclass(frozen=True, slots=True)
class Pending:
    """The action is under way in another system, and is to be called again after `delay`."""

    delay: timedelta
    timeout: timedelta


@dataclass(frozen=True, slots=True)
class Stalled:
    """A problem of the worker's own kept the action from succeeding or failing. This uses up no attempt."""

    cause: str
    #: User code had begun, so it may have taken effect.
    began: bool = False
    #: The worker can run none of the saga's code, so it cannot run the hook of the state `failed` either.
    without_code: bool = False
    #: The id of the event that a state machine could not load.
    event: int | None = None


@dataclass(frozen=True, slots=True)
class Verified:
    """The answer of `verify_execute` or `verify_compensate`, and when the question was put."""

    answer: bool | None
    asked_at: datetime


@dataclass(frozen=True, slots=True)
class Forked:
    children: int


@dataclass(frozen=True, slots=True)
class Answered:
    applies: bool


@dataclass(frozen=True, slots=True)
class StillWaiting:
    """No event has arrived, and the wait has not run out."""

    since: datetime
    until: datetime | None
    timers_passed: int = 0
    declined: tuple[int, ...] = ()
    dates: dict[str, datetime] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class EventReceived:
    event: int


@dataclass(frozen=True, slots=True)
class Elapsed:
    #: True for a sleep, which is done when its time comes. A wait for an event still has to expire its step.
    done: bool


@dataclass(frozen=True, slots=True)
class EventIgnored:
    """An event was ignored, because the current phase does not permit it."""

    declined: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class TransitionTaken:
    """A state machine takes a transition."""

    trigger: str
    event: int | None = None
    steps: Layout = field(default_factory=Layout)
    phase: str = ""
    state: SagaState | None = None
    commits: bool = False
    failure_phase: str = ""
    #: For a transition with `at`, these are its `date_key` and the date for which it fires.
    fired: tuple[str, datetime] | None = None


@dataclass(frozen=True, slots=True)
class LocksNamed:
    locks: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class LaneNamed:
    lane: str


@dataclass(frozen=True, slots=True)
class Refused:
    """The saga's `locks` or a gate's `per` gave no usable answer, so no attempt was made."""

    error: str
    turns_back: bool = False


LimitAnswer = LocksNamed | LaneNamed | Refused
Outcome = (
    Succeeded
    | Failed
    | Pending
    | Verified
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
