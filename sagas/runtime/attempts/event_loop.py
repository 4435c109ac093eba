"""Runs the async steps of a process on one shared event loop, so that one client can serve them all."""

import asyncio
import os
import sys
import threading
from collections.abc import Callable, Coroutine
from contextvars import Context
from typing import Any, TypeVar

from asgiref.sync import async_to_sync

from sagas import _internals
from sagas.runtime.logs import logger

T = TypeVar("T")


class _SharedLoop:
    """Starts the loop on a thread of its own at its first use. A forked child starts a new one."""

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
    """Runs a coroutine on the caller's loop, or else on the shared one. Meanwhile this thread serves its ORM calls."""
    if _internals.callers_loop() is not None or _is_under_gevent():
        return async_to_sync(function)(*args)
    with _internals.async_to_sync_on(shared.get()):
        return async_to_sync(function)(*args)


def call_blocking(function: Callable[[], T]) -> T:
    """Calls something that uses the database. From an async step, that happens on the attempt's own thread."""
    return _internals.call_on_waiting_thread(function) if is_running_here() else function()


def is_running_here() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def clear_running_loop() -> bool:
    """Returns True if user code left a loop marked as running on this thread, where Django would refuse every query."""
    if was_left := is_running_here() and not _is_under_gevent():
        _internals.unset_running_loop()
    return was_left


def _is_under_gevent() -> bool:
    """Says whether gevent has patched the threads.

    They then share one real thread, so a loop that ran for ever would count as running in each of them.
    """
    monkey = sys.modules.get("gevent.monkey")
    return monkey is not None and bool(monkey.is_module_patched("threading"))
