"""Lets a type checker know the class of `instance.context`."""

from typing import TYPE_CHECKING, Any, Generic

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    # With the default, a plain `SagaInstance` is a complete type, and fits a saga of any context.
    C_co = TypeVar("C_co", covariant=True, default=Any)
else:
    from typing import TypeVar

    C_co = TypeVar("C_co", covariant=True)


class OfContext(Generic[C_co]):
    """A plain base class between `Generic` and the model, because migrations must inherit from a model's bases."""
