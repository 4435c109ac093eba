"""Every error that this package raises. All of them derive from `SagaError`."""

from typing import Any

__all__ = [
    "ConfigurationError",
    "DefinitionError",
    "InsideTransaction",
    "InvalidArgument",
    "InvalidContext",
    "InvalidEvent",
    "KeyReused",
    "NotApplicable",
    "SagaError",
    "SagaNotFound",
    "StaleVersion",
    "StepTimeout",
    "UnknownSagaType",
    "WaitTimeout",
]


class SagaError(Exception):
    """The base of all errors raised by this package."""


class ConfigurationError(SagaError):
    """The project's settings are wrong, or lack something that a saga needs."""


class DefinitionError(SagaError):
    """A saga, step, event or retry policy is declared wrongly."""


class UnknownSagaType(SagaError, LookupError):
    """No saga type of that name is defined in this process."""


class SagaNotFound(SagaError, LookupError):
    """No stored saga has that id."""


class InvalidArgument(SagaError, ValueError):
    """A key, duration, note or link cannot be used."""


class InvalidContext(SagaError, ValueError):
    """A context fails validation, or would not come back from storage as it went in."""


class InvalidEvent(SagaError, ValueError):
    """An event fails validation, cannot be stored, or is not one that the saga listens for."""


class KeyReused(SagaError, ValueError):
    """A saga was started with a key that a different input has used. `saga` is the instance that holds the key."""

    def __init__(self, message: str, saga: Any = None) -> None:
        super().__init__(message)
        self.saga = saga


class NotApplicable(SagaError):
    """The operation does not apply to the saga as it is now."""


class StaleVersion(NotApplicable):
    """The saga has changed since the caller saw it at `expected_version`."""


class InsideTransaction(SagaError, RuntimeError):
    """The call must see or make commits, so it cannot run inside `atomic()`."""


class StepTimeout(SagaError, TimeoutError):
    """An attempt ran past its timeout. Middleware and retry policies see it; the step does not."""


class WaitTimeout(SagaError, TimeoutError):
    """`operations.wait` gave up before the saga ended."""
