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
    """A step whose work is done by child sagas. Undoing the group undoes its children."""


class _OfSagas(Group[C_contra], Generic[C_contra, K]):
    saga: type[Declaration[K]]

    def key_for(self, ctx: C_contra, child: K) -> Key | Awaitable[Key | None] | None:
        """Returns the key to which the child's events are sent. With None, the child's id is its key."""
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

    #: At most this many children run at once. With 1 they run in order, and are undone in reverse order.
    concurrency: int = 1
    #: If this is True, the group goes on when a child fails and undoes itself.
    tolerate_failures: bool = False

    def contexts_for(self, ctx: C_contra) -> Iterable[K] | Awaitable[Iterable[K]]:
        """Returns a context for each child. It is called once, when the saga reaches the step."""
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
    """Runs one of two lists of steps. `condition` is called once, when the saga reaches the `If`."""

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
