"""The attributes and hooks that users write on a saga or a state machine."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Generic, TypeAlias, TypeVar

from sagas._durations import Duration
from sagas.definition.context import SagaContext
from sagas.definition.event import Event
from sagas.definition.names import Key
from sagas.definition.result import Result
from sagas.definition.retry import Retry
from sagas.definition.states import Direction
from sagas.definition.step import BaseStep

C = TypeVar("C", bound=SagaContext)


@dataclass(frozen=True, slots=True)
class StepCall:
    """The attempt that middleware is wrapped around."""

    step: BaseStep[Any]
    direction: Direction
    context: SagaContext


Middleware: TypeAlias = Callable[[StepCall, Callable[[], Result]], Result]
#: An interceptor wraps an attempt as middleware does. It runs inside all middleware, and wraps hooks too.
Interceptor: TypeAlias = Callable[[SagaContext, Callable[[], Result]], Result]
QuestionInterceptor: TypeAlias = Callable[[SagaContext, Callable[[], Any]], Any]


class Declaration(Generic[C]):
    """The options and hooks that `Saga` and `StateMachine` share."""

    #: The name identifies the saga type in the database. A subclass that sets none is an abstract base.
    name: str
    #: New sagas do not run these steps. They are kept for stored sagas that still name them.
    retired_steps: Sequence[BaseStep[C]] = ()
    #: The RQ queue whose workers run the saga. None means the `QUEUE` setting.
    queue: str | None = None
    #: The saga is undone if it has not completed this long after it was due to begin.
    timeout: Duration | None = None
    #: The saga needs attention if it has not ended this long after it was due to begin. Nothing is undone.
    expected_within: Duration | None = None
    retry: Retry | None = None
    compensation_retry: Retry = Retry()
    #: This applies to steps that set no `in_doubt_on` themselves. None means the `IN_DOUBT_ON` setting.
    in_doubt_on: tuple[type[BaseException], ...] | None = None
    #: If this is True, the earlier undos still run after one undo has failed for good.
    continue_compensating: bool = False
    middleware: Sequence[Middleware] = ()
    #: An event of this type starts the saga, with the context that `context_from` makes of it.
    starts_on: type[Event] | None = None
    #: The undone steps that have `verify_compensate` are asked about again this long after each end of the saga.
    recheck_after: Sequence[Duration] = (timedelta(minutes=10), timedelta(days=1))
    #: `SagaInstance.objects.search` finds the saga by these fields of its context. A nested one is named with dots.
    search_fields: Sequence[str] = ()

    def context_from(self, event: Any) -> C:
        raise NotImplementedError

    def locks(self, ctx: C) -> Iterable[Key] | Awaitable[Iterable[Key]]:
        """Returns the names to lock against all other sagas, from before the first step until the saga has ended."""
        return ()

    def on_completed(self, ctx: C) -> Awaitable[None] | None:
        """Runs at least once after the saga has completed."""
        return None

    def on_compensated(self, ctx: C) -> Awaitable[None] | None:
        """Runs at least once after everything has been undone."""
        return None

    def on_failed(self, ctx: C) -> Awaitable[None] | None:
        """Runs at least once after the saga has failed and needs an operator."""
        return None
