"""Retry policies, and the pauses that they put between attempts."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta

from sagas._durations import Duration, to_timedelta
from sagas.errors import DefinitionError


def are_exception_types(value: object) -> bool:
    types = value if isinstance(value, tuple) else (value,)
    return all(isinstance(each, type) and issubclass(each, BaseException) for each in types)


@dataclass(frozen=True, kw_only=True)
class Retry:
    """Says how often, and how soon, an action that raised an exception is tried again.

    `attempts` counts the first try. The pause starts at `delay` and is multiplied by `backoff` after
    each failure, up to `max_delay`. `jitter` shortens each pause by up to a quarter, at random. `on` is
    the exception types to retry, which also match an error's causes, or a predicate that is given the exception.
    """

    attempts: int = 3
    delay: Duration = 1
    backoff: float = 2
    max_delay: Duration = 300
    jitter: bool = True
    on: type[BaseException] | tuple[type[BaseException], ...] | Callable[[Exception], bool] = (Exception,)

    def __post_init__(self) -> None:
        if type(self.attempts) is not int or self.attempts < 1:
            raise DefinitionError(
                f"Retry(attempts=) counts the first try, so it is a whole number from 1, not {self.attempts!r}."
            )
        if not isinstance(self.backoff, int | float) or not self.backoff >= 1:
            raise DefinitionError(f"Retry(backoff=) must be a number from 1, not {self.backoff!r}.")
        self._bounds()
        if not are_exception_types(self.on) and (isinstance(self.on, type) or not callable(self.on)):
            raise DefinitionError(f"Retry(on=) must be a tuple of exception types or a predicate, not {self.on!r}.")

    def _bounds(self) -> tuple[timedelta, timedelta]:
        return (
            to_timedelta(self.delay, "Retry(delay=)", DefinitionError),
            to_timedelta(self.max_delay, "Retry(max_delay=)", DefinitionError),
        )


NO_RETRY = Retry(attempts=1)
#: With the setting `RETRY_OUTAGES`, these apply to an outage where no policy is given. The second takes about an hour.
OUTAGE_RETRY, OUTAGE_UNDO_RETRY = Retry(attempts=5), Retry(attempts=22)


def pause(policy: Retry, failures: int, roll: float) -> timedelta:
    """Returns the pause after the given number of failures. `roll` is a random number in [0, 1)."""
    first, longest = (bound.total_seconds() for bound in policy._bounds())
    try:
        seconds = min(first * float(policy.backoff) ** (failures - 1), longest)
    except OverflowError:
        seconds = longest if first else 0
    return timedelta(seconds=seconds * (1 - roll / 4 if policy.jitter else 1))
