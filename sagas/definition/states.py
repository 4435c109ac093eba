"""The states of a saga, the reasons for undoing one, and the directions of an attempt."""

from enum import StrEnum


class SagaState(StrEnum):
    PENDING = "pending"
    RUNNING = "running"
    WAITING = "waiting"
    COMPENSATING = "compensating"
    COMPLETED = "completed"
    COMPENSATED = "compensated"
    FAILED = "failed"
    RESOLVED = "resolved"


class Reason(StrEnum):
    """The reason why a saga is being undone."""

    STEP_FAILED = "step_failed"
    CANCELLED = "cancelled"
    EXPIRED = "expired"


class Direction(StrEnum):
    """Says whether an attempt runs a step, undoes a step or runs a hook."""

    EXECUTE = "execute"
    COMPENSATE = "compensate"
    HOOK = "hook"


#: Workers advance sagas in these states without an operator's help.
ACTIVE = frozenset({SagaState.PENDING, SagaState.RUNNING, SagaState.WAITING, SagaState.COMPENSATING})
#: Sagas in these states are over. A failed saga is neither active nor ended.
ENDED = frozenset({SagaState.COMPLETED, SagaState.COMPENSATED, SagaState.RESOLVED})

HOOKS = {SagaState.COMPLETED: "on_completed", SagaState.COMPENSATED: "on_compensated", SagaState.FAILED: "on_failed"}
