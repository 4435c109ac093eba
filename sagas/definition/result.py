"""The value that a step returns to say whether it succeeded."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import timedelta

from sagas._durations import Duration


@dataclass(frozen=True, slots=True, kw_only=True)
class Result:
    """The outcome of an attempt. Make one with `success()`, `failure()`, `pending()` or `needs_operator()`.

    The engine validates the durations. An error raised here would fail the step after it has had its effect.
    """

    ok: bool
    message: str = ""
    retry: bool = False
    delay: Duration | None = None
    is_pending: bool = False
    timeout: Duration | None = None
    #: This is None unless the result is from `needs_operator`.
    operator_fields: tuple[str, ...] | None = None

    def __bool__(self) -> bool:
        return self.ok

    @classmethod
    def success(cls) -> "Result":
        return cls(ok=True)

    @classmethod
    def failure(cls, message: str, *, retry: bool = False, delay: Duration | None = None) -> "Result":
        """Says that the step failed and had no effect.

        The step is tried again only if `retry` is True and it has attempts left. `delay` replaces the retry policy's
        next pause.
        """
        return cls(ok=False, message=str(message), retry=retry, delay=delay)

    @classmethod
    def pending(cls, *, delay: Duration = 30, timeout: Duration = timedelta(days=1)) -> "Result":
        """Says that the work is not finished yet.

        The step is called again after `delay`, until `timeout` has passed since its first pending result.
        """
        return cls(ok=False, is_pending=True, delay=delay, timeout=timeout)

    @classmethod
    def needs_operator(cls, message: str, *, fields: Iterable[str] = ()) -> "Result":
        """Says that the step had no effect, and that a person has to correct something before it is tried again.

        The saga is failed, and nothing is undone. Whoever may retry it may edit these `fields` of its context.
        """
        names = (fields,) if isinstance(fields, str) else tuple(map(str, fields))
        return cls(ok=False, message=str(message), operator_fields=names)
