"""The attributes and hooks that users write on a saga or a state machine."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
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
#: As middleware, but inside all of that, and around hooks too.
Interceptor: TypeAlias = Callable[[SagaContext, Callable[[], Result]], Result]


class Declaration(Generic[C]):
    #: Its identity in stored sagas. A subclass that sets none is an abstract base.
    name: str
    #: Steps that new sagas no longer take, kept for the stored ones that still name them.
    retired_steps: Sequence[BaseStep[C]] = ()
    #: None takes the `QUEUE` setting.
    queue: str | None = None
    #: The saga turns back if it has not completed this long after it was due to begin.
    timeout: Duration | None = None
    retry: Retry | None = None
    compensation_retry: Retry = Retry()
    #: For steps that set none; None takes the `IN_DOUBT_ON` setting.
    in_doubt_on: tuple[type[BaseException], ...] | None = None
    #: Go on to the earlier undos after one has failed for good.
    continue_compensating: bool = False
    middleware: Sequence[Middleware] = ()
    #: An event of this type starts the saga, with the context that `context_from` makes of it.
    starts_on: type[Event] | None = None

    def context_from(self, event: Any) -> C:
        raise NotImplementedError

    def locks(self, ctx: C) -> Iterable[Key] | Awaitable[Iterable[Key]]:
        """The names that it holds against all other sagas, from before its first step until it has ended."""
        return ()

    def on_completed(self, ctx: C) -> Awaitable[None] | None:
        """Runs at least once after the saga has completed."""
        return None

    def on_compensated(self, ctx: C) -> Awaitable[None] | None:
        """Runs at least once after everything has been undone."""
        return None

    def on_failed(self, ctx: C) -> Awaitable[None] | None:
        """Runs at least once after the saga has stopped for an operator."""
        return None
