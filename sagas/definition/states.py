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
    """Why a saga turned back."""

    STEP_FAILED = "step_failed"
    CANCELLED = "cancelled"
    EXPIRED = "expired"


class Direction(StrEnum):
    EXECUTE = "execute"
    COMPENSATE = "compensate"
    HOOK = "hook"


#: Workers move these on with no help.
ACTIVE = frozenset({SagaState.PENDING, SagaState.RUNNING, SagaState.WAITING, SagaState.COMPENSATING})
#: Nothing more is expected of these. A failed saga is neither active nor ended.
ENDED = frozenset({SagaState.COMPLETED, SagaState.COMPENSATED, SagaState.RESOLVED})

HOOKS = {SagaState.COMPLETED: "on_completed", SagaState.COMPENSATED: "on_compensated", SagaState.FAILED: "on_failed"}
