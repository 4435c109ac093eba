"""Steps that are made of other steps or sagas."""

from collections.abc import Awaitable, Callable, Iterable, Sequence
from typing import Generic, TypeVar

from sagas.definition.context import SagaContext
from sagas.definition.declaration import Declaration
from sagas.definition.labels import Label
from sagas.definition.names import Key
from sagas.definition.step import BaseStep, C_contra, Returned

K = TypeVar("K", bound=SagaContext)

MAX_CHILDREN = 10_000
MAX_LEVELS = 8


class Group(BaseStep[C_contra]):
    """Its children are sagas of their own, and it is undone by undoing them."""


class _OfSagas(Group[C_contra], Generic[C_contra, K]):
    saga: type[Declaration[K]]

    def key_for(self, ctx: C_contra, child: K) -> Key | Awaitable[Key | None] | None:
        """The child's key, for events. None gives it its own id."""
        return None


class SubSaga(_OfSagas[C_contra, K]):
    """Runs `saga` as one step. The type arguments are the parent's context and the child's."""

    def context_for(self, ctx: C_contra) -> K | Awaitable[K]:
        raise NotImplementedError

    def collect(self, ctx: C_contra, child: K) -> Returned:
        """Take what the parent needs from the completed child's context."""
        return None


class ForEach(_OfSagas[C_contra, K]):
    """Runs `saga` once for each context that `contexts_for` gives."""

    #: How many run at once. At 1 they run in order, and are undone in reverse.
    concurrency: int = 1
    #: A child that has undone itself stops nothing.
    tolerate_failures: bool = False

    def contexts_for(self, ctx: C_contra) -> Iterable[K] | Awaitable[Iterable[K]]:
        """Asked once, when the step is reached."""
        raise NotImplementedError

    def collect(self, ctx: C_contra, children: list[K]) -> Returned:
        """Take what the parent needs from the completed children's contexts, which come in order."""
        return None


class Parallel(Group[C_contra]):
    """Runs its branches side by side, each on a copy of the context. A list of steps is one branch."""

    def __init__(
        self,
        *branches: BaseStep[C_contra] | Sequence[BaseStep[C_contra]],
        name: str | None = None,
        label: Label | None = None,
    ) -> None:
        super().__init__(name=name, label=label)
        self.branches = [branch if isinstance(branch, list | tuple) else [branch] for branch in branches]


class If(BaseStep[C_contra]):
    """Takes one of two lists of steps. `condition` is asked once, when it is reached."""

    def __init__(
        self,
        condition: Callable[[C_contra], bool | Awaitable[bool]],
        /,
        *,
        then: Sequence[BaseStep[C_contra]],
        otherwise: Sequence[BaseStep[C_contra]] = (),
        name: str | None = None,
    ) -> None:
        super().__init__(name=name)
        self.condition, self.then, self.otherwise = condition, then, otherwise
