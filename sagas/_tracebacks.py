"""Keeps contexts out of error reports, which record the local variables of a traceback's frames."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import wraps
from types import FrameType
from typing import Any, Generic, ParamSpec, TypeVar

from sagas import _internals

P = ParamSpec("P")
T = TypeVar("T")

#: This app passes stored contexts to these packages, as text or as SQL, so their frames are cleared too.
_PACKAGES_GIVEN_CONTEXTS = ("django", "psycopg", "psycopg2", "MySQLdb", "pymysql", "pydantic", "json", "sentry_sdk")


def causes(error: BaseException, outer: BaseException | None = None) -> Iterator[BaseException]:
    """Yields the exception and all that led to it, except `outer`, which was already being handled beforehand."""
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
    """Yields the frames from where the exception was caught to where it was raised."""
    entry = error.__traceback__
    while entry is not None:
        yield entry.tb_frame
        entry = entry.tb_next


def module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def scrub(error: BaseException) -> None:
    """Clears the variables of this app's frames, and of the libraries that it called. User frames keep theirs."""
    ours = False
    for each in causes(error):
        # A cause that was caught inside a library has no frame of its caller, so `ours` carries over from the exception
        # that it led to.
        for frame in frames(each):
            package = module_of(frame).partition(".")[0]
            ours = package == "sagas" or (ours and (package in _PACKAGES_GIVEN_CONTEXTS or package == "contextlib"))
            # Django's error wrapper is kept, because it holds no values and shows which database raised.
            if ours and not _internals.is_error_wrapper(frame):
                with suppress(RuntimeError):  # A frame that is still running cannot be cleared.
                    frame.clear()


class HiddenCall(Generic[T]):
    """A function with its arguments. Unlike a `partial`, it does not show the arguments in its repr."""

    def __init__(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> None:
        self._function, self._args, self._kwargs = function, args, kwargs

    def make(self) -> T:
        return self._function(*self._args, **self._kwargs)


def scrub_locals(function: Callable[P, T]) -> Callable[P, T]:
    """Decorates a public entry point, so that any exception which leaves it goes through `scrub`."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        hidden = HiddenCall(function, *args, **kwargs)
        del args, kwargs
        try:
            return hidden.make()
        except BaseException as error:
            scrub(error)
            raise

    return call
