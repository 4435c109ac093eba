"""What lets a type checker know the class of `instance.context`."""

from typing import TYPE_CHECKING, Any, Generic

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    # With the default, a plain `SagaInstance` is a complete type, and fits a saga of any context.
    C_co = TypeVar("C_co", covariant=True, default=Any)
else:
    from typing import TypeVar

    C_co = TypeVar("C_co", covariant=True)


class OfContext(Generic[C_co]):
    """Stands between `Generic` and the model, whose bases Django's migrations must be able to inherit from."""
