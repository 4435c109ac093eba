from dataclasses import dataclass
from datetime import timedelta

from sagas._durations import Duration


@dataclass(frozen=True, slots=True, kw_only=True)
class Result:
    """How an attempt came out. Make one with `success()`, `failure()` or `pending()`.

    The durations are judged by the engine and not here: an error in the step would come after its effect.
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
        """The step had no effect. It is tried again only with `retry=True` and attempts left.

        `delay` takes the place of the policy's next pause.
        """
        return cls(ok=False, message=str(message), retry=retry, delay=delay)

    @classmethod
    def pending(cls, *, delay: Duration = 30, timeout: Duration = timedelta(days=1)) -> "Result":
        """Not finished yet: call again after `delay`, until `timeout` has passed since the first such result."""
        return cls(ok=False, is_pending=True, delay=delay, timeout=timeout)
