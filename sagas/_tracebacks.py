"""Keeping contexts out of error reports, which record the local variables of a traceback's frames."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import wraps
from types import FrameType
from typing import Any, Generic, ParamSpec, TypeVar

from sagas import _internals

P = ParamSpec("P")
T = TypeVar("T")

#: What these are handed by us is a stored context, as text or as SQL.
_HANDED_OUR_VALUES = ("django", "psycopg", "psycopg2", "MySQLdb", "pymysql", "pydantic", "json", "sentry_sdk")


def causes(error: BaseException, outer: BaseException | None = None) -> Iterator[BaseException]:
    """The exception, and all that led to it. `outer` is one that was being handled before any of this."""
    seen, frontier = {id(outer)}, [error]
    while frontier:
        each = frontier.pop()
        if id(each) not in seen:
            seen.add(id(each))
            yield each
            frontier.extend(link for link in (each.__cause__, each.__context__) if link is not None)
            if isinstance(each, BaseExceptionGroup):
                frontier.extend(each.exceptions)


def frames(error: BaseException) -> Iterator[FrameType]:
    """From where it was caught to where it was raised."""
    entry = error.__traceback__
    while entry is not None:
        yield entry.tb_frame
        entry = entry.tb_next


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def scrub(error: BaseException) -> None:
    """Drop the variables of our own frames, and of the libraries' that we called. The user's keep theirs."""
    ours = False
    for each in causes(error):
        # A cause that was caught inside a library has no frame of its caller's, and goes as its effect did.
        for frame in frames(each):
            package = module_of(frame).partition(".")[0]
            ours = package == "sagas" or (ours and (package in _HANDED_OUR_VALUES or package == "contextlib"))
            # Django's wrapper of errors holds no values, and tells which database raised.
            if ours and not _internals.is_error_wrapper(frame):
                with suppress(RuntimeError):  # It is still running.
                    frame.clear()


class HiddenCall(Generic[T]):
    """A call to be made. Unlike a `partial`, it does not show its arguments."""

    def __init__(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> None:
        self._function, self._args, self._kwargs = function, args, kwargs

    def make(self) -> T:
        return self._function(*self._args, **self._kwargs)


def scrub_locals(function: Callable[P, T]) -> Callable[P, T]:
    """For the ways in: an exception that comes out has been scrubbed."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        sealed = HiddenCall(function, *args, **kwargs)
        del args, kwargs
        try:
            return sealed.make()
        except BaseException as error:
            scrub(error)
            raise

    return call
