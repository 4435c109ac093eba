"""The event loop that the async steps of a process share, so that one client can serve them all."""

import asyncio
import os
import threading
from collections.abc import Callable, Coroutine
from contextvars import Context
from typing import Any, TypeVar

from asgiref.sync import AsyncToSync, SyncToAsync

from sagas.runtime.calling.offshoots import track_on
from sagas.runtime.logs import logger

T = TypeVar("T")


class _SharedLoop:
    """Started on first use, on a thread of its own, and again in a forked child."""

    def __init__(self) -> None:
        self._forget()
        os.register_at_fork(after_in_child=self._forget)

    def _forget(self) -> None:
        self._lock = threading.Lock()
        self.loop: asyncio.AbstractEventLoop | None = None

    def get(self) -> asyncio.AbstractEventLoop:
        with self._lock:
            if self.loop is None:
                self.loop, running = asyncio.new_event_loop(), threading.Event()
                track_on(self.loop)
                self.loop.call_soon(running.set, context=Context())
                threading.Thread(target=self._run, args=[self.loop], name="sagas-loop", daemon=True).start()
                running.wait()
            return self.loop

    @staticmethod
    def _run(loop: asyncio.AbstractEventLoop) -> None:
        asyncio.set_event_loop(loop)
        while True:
            try:
                loop.run_forever()
            except (SystemExit, KeyboardInterrupt) as error:
                # asyncio lets these two out of the loop, and also hands them to whoever awaits their task.
                logger.debug("A task raised %s; the event loop goes on.", type(error).__name__)


shared = _SharedLoop()


def await_here(function: Callable[..., Coroutine[Any, Any, T]], *args: Any) -> T:
    """Run it on the caller's loop, or else on the shared one. Meanwhile this thread serves its `sync_to_async`."""
    # asgiref takes the loop from here, and has no argument for it.
    known = vars(SyncToAsync.threadlocal)
    theirs = known.get("main_event_loop")
    if theirs is not None and known.get("main_event_loop_pid") == os.getpid() and theirs.is_running():
        return AsyncToSync(function)(*args)
    before = dict(known)
    known.update(main_event_loop=shared.get(), main_event_loop_pid=os.getpid(), task_context=None)
    try:
        return AsyncToSync(function)(*args)
    finally:
        known.clear()
        known.update(before)


def call_blocking(function: Callable[[], T]) -> T:
    """Call something that uses the database, even from the event loop of an async step."""
    if not is_running_here():
        return function()
    # What `sync_to_async` does, but without awaiting: the attempt's own thread has the connection.
    result: T = AsyncToSync.executors.current.submit(function).result()
    return result


def is_running_here() -> bool:
    return asyncio._get_running_loop() is not None


def disown_running() -> bool:
    """True if user code left a loop marked as running on this thread, where Django would now refuse every query."""
    if left := is_running_here():
        asyncio._set_running_loop(None)
    return left
