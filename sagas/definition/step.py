"""The basic kinds of step: `Step`, `WaitFor` and `Sleep`."""

from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

from sagas._durations import Duration, to_timedelta
from sagas.definition.context import SagaContext
from sagas.definition.event import Event
from sagas.definition.gate import Gate
from sagas.definition.labels import Label
from sagas.definition.result import Result
from sagas.definition.retry import Retry
from sagas.errors import DefinitionError

# The context type is contravariant, so that a step for a base context fits every saga whose context extends it.
C_contra = TypeVar("C_contra", bound=SagaContext, contravariant=True)
E_contra = TypeVar("E_contra", bound=Event, contravariant=True)

#: This tuple is recognized by identity. It stands for the default rule, which also covers network clients' errors.
DEFAULT_DOUBT: tuple[type[BaseException], ...] = (OSError,)

Returned: TypeAlias = Result | Awaitable[Result | None] | None
Answer: TypeAlias = bool | Awaitable[bool | None] | None


class BaseStep(Generic[C_contra]):
    """The options and methods that all kinds of step share."""

    #: The name identifies the step in stored sagas. It defaults to the class's name, and is not inherited.
    name: str
    #: `progress()` shows this text to people. By default it is made from the name.
    label: Label
    #: The policy for exceptions from `execute`. None means the saga's `retry`.
    retry: Retry | None = None
    #: The policy for exceptions from `compensate`. None means the saga's `compensation_retry`.
    compensation_retry: Retry | None = None
    #: The time limit for one attempt at `execute` or `compensate`. None means the `STEP_TIMEOUT` setting.
    timeout: Duration | None = None
    #: After one of these exceptions, the step may still have had its effect. If this is not set, the saga's applies.
    in_doubt_on: tuple[type[BaseException], ...] = DEFAULT_DOUBT
    #: If this is True, the step's writes to the sagas' database commit together with its checkpoint.
    atomic: bool = False
    #: If this is True, nothing in the saga is undone once the step may have taken effect.
    irreversible: bool = False
    #: If this is True, the saga goes on when the step fails for good. A step in doubt is undone first.
    optional: bool = False
    #: If this is True, the step is also undone when its saga succeeds. That suits temporary resources.
    always_undo: bool = False
    #: The RQ queue whose workers run the step. None means the saga's queue.
    queue: str | None = None
    #: The gate limits the attempts at both `execute` and `compensate`.
    gate: Gate | None = None
    #: A question's False counts only once this long has passed since the last attempt, because providers lag.
    settle_time: Duration = timedelta(minutes=1)
    #: A question that keeps returning None is asked for this long.
    verify_timeout: Duration = timedelta(days=1)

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
        """Return False to skip the step and its undo. This is called when the saga reaches the step."""
        return True

    if TYPE_CHECKING:
        # A subclass may define the method, or set it to None to say that there is nothing to undo.
        compensate: Callable[[C_contra], Returned] | None
    else:

        def compensate(self, ctx: C_contra) -> Returned:
            """Undo the step. If the step was in doubt, there may be nothing to undo, and this must cope with that."""
            return None

    def verify_execute(self, ctx: C_contra) -> Answer:
        """Ask the provider whether all of `execute` has happened, under `ctx.saga.execute_key`, and still stands.

        Return None if that has not settled yet. Changes to the context are kept only with a True.
        """
        return None

    def verify_compensate(self, ctx: C_contra) -> Answer:
        """Ask the provider whether nothing of the step is left to undo. An accepted refund counts unless it failed."""
        return None


class Step(BaseStep[C_contra]):
    """One action of a saga, and its undo. All sagas share the instance, so keep no state on it."""

    def execute(self, ctx: C_contra) -> Returned:
        """Do the work. Returning None is success."""
        raise NotImplementedError


class WaitFor(BaseStep[C_contra], Generic[C_contra, E_contra]):
    """A step that needs an event. The saga waits until one is sent to its key."""

    #: The step waits this long for its event. With None, it waits for as long as the saga lives.
    wait_timeout: Duration | None = None
    #: In the admin, only users with this permission, as in "shop.approve_order", may answer the wait.
    operator_permission: str | None = None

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
    """Says whether the user has supplied this method. Setting it to None, as in `compensate = None`, removes it."""
    found = getattr(instance, method)
    return found is not None and getattr(found, "__func__", None) is not getattr(base, method)
