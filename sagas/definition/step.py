from collections.abc import Awaitable, Callable
from datetime import datetime
from typing import Any, Generic, TypeAlias, TypeVar

from sagas._durations import Duration, to_timedelta
from sagas.definition.context import SagaContext
from sagas.definition.event import Event
from sagas.definition.gate import Gate
from sagas.definition.labels import Label
from sagas.definition.result import Result
from sagas.definition.retry import Retry
from sagas.errors import DefinitionError

# Contravariant: a step written for a base context fits every saga whose context extends it.
C_contra = TypeVar("C_contra", bound=SagaContext, contravariant=True)
E_contra = TypeVar("E_contra", bound=Event, contravariant=True)

#: Told by its identity, it stands for the default rule, which covers network clients' errors as well.
DEFAULT_DOUBT: tuple[type[BaseException], ...] = (OSError,)

Returned: TypeAlias = Result | Awaitable[Result | None] | None


class BaseStep(Generic[C_contra]):
    """What all kinds of step have in common."""

    #: Its identity in stored sagas; the class's name by default. Not inherited.
    name: str
    #: Its words for people, in `progress()`; made from the name by default.
    label: Label
    #: For exceptions from `execute`; None takes the saga's.
    retry: Retry | None = None
    #: For exceptions from `compensate`; None takes the saga's.
    compensation_retry: Retry | None = None
    #: For one attempt, in either direction; None takes `STEP_TIMEOUT`.
    timeout: Duration | None = None
    #: Exceptions after which the effect may have happened all the same. Unless set, the saga's.
    in_doubt_on: tuple[type[BaseException], ...] = DEFAULT_DOUBT
    #: Its writes to the sagas' database commit together with its checkpoint.
    atomic: bool = False
    #: Once it may have taken effect, nothing is undone.
    irreversible: bool = False
    #: If it fails for good, it is undone where in doubt, and the saga goes on.
    optional: bool = False
    #: The RQ queue whose workers run it; None takes the saga's.
    queue: str | None = None
    #: Governs its attempts, in both directions.
    gate: Gate | None = None

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def __init__(self, *, name: str | None = None, label: Label | None = None) -> None:
        if name is not None:
            self.name = name
        if label is not None:
            self.label = label

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"

    def applies(self, ctx: C_contra) -> bool | Awaitable[bool]:
        """Asked when the step is reached. False skips the step and its undo."""
        return True

    def compensate(self, ctx: C_contra) -> Returned:
        """Undo the step. After a step in doubt, it must cope with there being nothing to undo."""
        return None


class Step(BaseStep[C_contra]):
    """One action of a saga, and its undo. Instances are shared, so they keep no per-saga state."""

    def execute(self, ctx: C_contra) -> Returned:
        """Do the work. Returning None is success."""
        raise NotImplementedError


class WaitFor(BaseStep[C_contra], Generic[C_contra, E_contra]):
    """A step that needs an event. The saga waits until one is sent to its key."""

    #: How long to wait; None waits for as long as the saga lives.
    wait_timeout: Duration | None = None

    def receive(self, ctx: C_contra, event: E_contra) -> Returned:
        """Act on the event, as `Step.execute` would."""
        return None

    def expire(self, ctx: C_contra) -> Returned:
        """Runs in place of `receive` after `wait_timeout`. Returning None lets the saga go on."""
        return Result.failure(f"{self.name} received no event in time.")


class Sleep(BaseStep[C_contra]):
    """A step that waits for a duration, or until a time that a function works out from the context."""

    def __init__(
        self,
        until: Duration | Callable[[C_contra], datetime | Duration],
        /,
        *,
        name: str | None = None,
        label: Label | None = None,
    ) -> None:
        super().__init__(name=name, label=label)
        self.until = until if callable(until) else to_timedelta(until, "Sleep's duration", DefinitionError)


def overrides(instance: object, base: type, method: str) -> bool:
    """Whether the user has supplied this method. `compensate = None` says that there is none."""
    found = getattr(instance, method)
    return found is not None and getattr(found, "__func__", None) is not getattr(base, method)
