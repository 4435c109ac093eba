"""Calls user code, plain or async, within a time limit."""

import asyncio
import inspect
import signal
import threading
import time
from collections.abc import Awaitable, Callable
from typing import Any

from sagas.db import sessions
from sagas.errors import StepTimeout
from sagas.runtime.attempts.event_loop import await_here
from sagas.runtime.attempts.tasks import SpawnedTasks

#: Python discards an exception that is raised inside `__del__`, so one alarm may not be enough.
_RING_AGAIN = 2.0


class _Alarm(BaseException):
    """This is not an `Exception`, so that a step's `except Exception` lets it through."""


class Cancelled(RuntimeError):
    """Something that an async step awaited was cancelled, at a point that nobody knows."""


class Stopwatch:
    """Measures the time that counts toward an attempt's timeout. Any thread may read it."""

    __slots__ = ("_began", "_paused_at", "_pauses", "interrupts_at", "on_loop")

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._paused_at: float | None = None
        self._pauses = 0
        #: The current call is interrupted at this reading. It is None if the call cannot be interrupted.
        self.interrupts_at: float | None = None
        #: This is True while the attempt runs on the event loop.
        self.on_loop = False

    def read(self) -> float:
        return (self._paused_at or time.monotonic()) - self._began

    def paused(self) -> "Stopwatch":
        """The stopwatch stands still inside a `with` block on what this returns."""
        return self

    def is_overdue(self) -> bool:
        return (limit := self.interrupts_at) is not None and self.read() > limit

    def __enter__(self) -> None:
        self._pauses += 1
        self._paused_at = self._paused_at or time.monotonic()

    def __exit__(self, *exception: object) -> None:
        self._pauses -= 1
        if not self._pauses and self._paused_at is not None:
            self._began += time.monotonic() - self._paused_at
            self._paused_at = None


def call_within(seconds: float, watch: Stopwatch, label: object, function: Callable[..., Any], *args: Any) -> Any:
    """Calls the function, and raises `StepTimeout` if it was interrupted, even if it caught the interruption.

    Only the main thread gets signals, so elsewhere a plain function runs to its end and its result stands.
    `label` names the task of an async function.
    """
    ends = watch.read() + seconds
    try:
        if threading.current_thread() is threading.main_thread():
            watch.interrupts_at = ends
            returned = _call_with_alarm(seconds, function, args)
        else:
            returned = function(*args)
        if returned is None or not inspect.isawaitable(returned):
            return returned
        # No alarm is set here. It would leave the coroutine running on its loop, beside its own retry.
        watch.interrupts_at, watch.on_loop = ends, True
        return await_here(_await_within, returned, lambda: ends - watch.read(), seconds, label, sessions.current())
    finally:
        watch.interrupts_at, watch.on_loop = None, False


def timed_out(seconds: float) -> StepTimeout:
    return StepTimeout(f"The attempt ran past its timeout of {seconds:g} s.")


def _call_with_alarm(seconds: float, function: Callable[..., Any], args: tuple[Any, ...]) -> Any:
    armed, rang = True, False

    def ring(signum: int, frame: object) -> None:
        nonlocal rang
        if armed:
            rang = True
            raise _Alarm

    began = time.monotonic()
    outer_handler = signal.signal(signal.SIGALRM, ring)
    outer_left = 0.0
    try:
        try:
            outer_left = signal.setitimer(signal.ITIMER_REAL, seconds, _RING_AGAIN)[0]
            returned = function(*args)
        finally:
            armed = False
    except BaseException as error:
        if rang:
            raise timed_out(seconds) from error
        raise
    finally:
        armed = False
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, signal.SIG_DFL if outer_handler is None else outer_handler)
        if outer_left:  # The caller had an alarm of its own, as an RQ job has.
            signal.setitimer(signal.ITIMER_REAL, max(outer_left - (time.monotonic() - began), 0.001))
    if rang:
        raise timed_out(seconds)
    return returned


class _TaskTimer:
    """Cancels a task when it has no time left."""

    def __init__(self, task: asyncio.Task[Any], left: Callable[[], float]) -> None:
        self.has_expired = False
        self._task, self._left = task, left
        self._handle = task.get_loop().call_later(left(), self._check)

    def _check(self) -> None:
        if (remaining := self._left()) > 0:  # The stopwatch was paused meanwhile.
            self._handle = self._task.get_loop().call_later(max(remaining, 0.01), self._check)
        else:
            self.has_expired = True
            self._task.cancel()

    def cancel(self) -> None:
        self._handle.cancel()


async def _await_within(
    awaitable: Awaitable[Any], left: Callable[[], float], seconds: float, label: object, own: sessions.Sessions | None
) -> Any:
    task = asyncio.current_task()
    assert task is not None
    task.set_name(label)
    timer = _TaskTimer(task, left)
    spawned = SpawnedTasks(own)
    try:
        returned = await awaitable
    except BaseException as error:
        timer.cancel()
        await spawned.finish(cancel=True)
        if timer.has_expired:
            raise timed_out(seconds) from error
        if isinstance(error, asyncio.CancelledError):
            raise Cancelled("The step's coroutine was cancelled.") from error
        raise
    timer.cancel()
    await spawned.finish(cancel=timer.has_expired)
    if timer.has_expired:
        raise timed_out(seconds)
    return returned
