"""Calling user code, plain or async, within a time limit."""

import asyncio
import inspect
import signal
import threading
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from asgiref.sync import AsyncToSync, async_to_sync

from sagas.errors import StepTimeout

T = TypeVar("T")

#: Python discards an exception that is raised inside `__del__`, so one alarm may not be enough.
_RING_AGAIN = 2.0
#: `signal.signal` without its search for an enum member, which costs more than the rest of a timeout.
_set_handler = getattr(signal, "_signal", signal).signal
_DEFAULT = int(signal.SIG_DFL)


class _Alarm(BaseException):
    """Not an `Exception`, so that a step's `except Exception` lets it through."""


def call_within(seconds: float, function: Callable[..., Any], *args: Any) -> Any:
    """Raises `StepTimeout` if the time ran out, whatever the function made of that.

    Only the main thread gets signals, so elsewhere a plain function runs to its end and its result stands.
    """
    began = time.monotonic()
    if threading.current_thread() is threading.main_thread():
        returned = _call_with_alarm(seconds, function, args)
    else:
        returned = function(*args)
    if returned is None or not inspect.isawaitable(returned):
        return returned
    # With no alarm: it would leave the coroutine running in its thread, beside its own retry.
    return async_to_sync(_await_within)(returned, seconds - (time.monotonic() - began), seconds)


def _timed_out(seconds: float) -> StepTimeout:
    return StepTimeout(f"The attempt ran past its timeout of {seconds:g} s.")


def _call_with_alarm(seconds: float, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    armed, rang = True, False

    def ring(signum: int, frame: object) -> None:
        nonlocal rang
        if armed:
            rang = True
            raise _Alarm

    began = time.monotonic()
    outer_handler = _set_handler(signal.SIGALRM, ring)
    outer_left = 0.0
    try:
        try:
            outer_left = signal.setitimer(signal.ITIMER_REAL, seconds, _RING_AGAIN)[0]
            returned = function(*args)
        finally:
            armed = False
    except BaseException as error:
        if rang:
            raise _timed_out(seconds) from error
        raise
    finally:
        armed = False
        signal.setitimer(signal.ITIMER_REAL, 0)
        _set_handler(signal.SIGALRM, _DEFAULT if outer_handler is None else outer_handler)
        if outer_left:  # The caller had an alarm of its own, as an RQ job has.
            signal.setitimer(signal.ITIMER_REAL, max(outer_left - (time.monotonic() - began), 0.001))
    if rang:
        raise _timed_out(seconds)
    return returned


async def _await_within(awaitable: Awaitable[Any], left: float, seconds: float) -> Any:
    limit = asyncio.timeout(left)
    try:
        async with limit:
            returned = await awaitable
    except Exception as error:
        if limit.expired():
            raise _timed_out(seconds) from error
        raise
    except asyncio.CancelledError as error:
        # A task that the step awaited was cancelled. As a BaseException it would pass for a crash.
        raise RuntimeError("The step's coroutine was cancelled.") from error
    if limit.expired():
        raise _timed_out(seconds)
    return returned


def call_blocking(function: Callable[[], T]) -> T:
    """Call something that uses the database, even from the event loop of an async step."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return function()
    # What `sync_to_async` does, but without awaiting: the attempt's own thread has the connection.
    result: T = AsyncToSync.executors.current.submit(function).result()
    return result
