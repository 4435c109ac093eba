"""The value that a step returns to say whether it succeeded."""

from dataclasses import dataclass
from datetime import timedelta

from sagas._durations import Duration


@dataclass(frozen=True, slots=True, kw_only=True)
class Result:
    """The outcome of an attempt. Make one with `success()`, `failure()` or `pending()`.

    The engine validates the durations. An error raised here would fail the step after it has had its effect.
    """

    ok: bool
    message: str = ""
    retry: bool = False
    delay: Duration | None = None
    is_pending: bool = False
    timeout: Duration | None = None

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
