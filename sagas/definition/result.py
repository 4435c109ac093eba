from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class Result:
    """How an attempt came out. Make one with `success()` or `failure()`."""

    ok: bool
    message: str = ""
    retry: bool = False

    def __bool__(self) -> bool:
        return self.ok

    @classmethod
    def success(cls) -> "Result":
        return cls(ok=True)

    @classmethod
    def failure(cls, message: str, *, retry: bool = False) -> "Result":
        """The step had no effect. It is tried again only with `retry=True` and attempts left."""
        return cls(ok=False, message=str(message), retry=retry)
