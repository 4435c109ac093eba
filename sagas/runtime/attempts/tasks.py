"""The tasks and the threads' work that an async attempt sets off. Left running, they could act after its undo."""

import asyncio
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from types import FrameType
from typing import Any

from sagas._conf import MAX_CONCURRENCY
from sagas._tracebacks import module_of

_current: ContextVar["SpawnedTasks | None"] = ContextVar("offshoots", default=None)


class SpawnedTasks:
    """Made inside the attempt's task. `package` is that of the step's code."""

    def __init__(self, package: str) -> None:
        self.package = package
        self.tasks: set[asyncio.Task[Any]] = set()
        self.work: set[Future[Any]] = set()
        _current.set(self)

    async def settle(self, *, cancel: bool) -> None:
        """Work on a thread cannot be cancelled, so it is waited for."""
        while cancel and (tasks := [task for task in self.tasks if not task.done()]):
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        if work := [asyncio.wrap_future(each) for each in self.work.copy() if not each.done()]:
            await asyncio.gather(*work, return_exceptions=True)


def _make_task(loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any) -> "asyncio.Task[Any]":
    task = asyncio.Task(coroutine, loop=loop, **options)
    if (spawned := _current.get()) is not None and not _is_a_librarys(sys._getframe(1), spawned.package):
        spawned.tasks.add(task)
        task.add_done_callback(spawned.tasks.discard)
    return task


def _is_a_librarys(frame: FrameType, own: str) -> bool:
    """A task that an installed library starts for itself may serve a client that other attempts share."""
    while module_of(frame).startswith("asyncio.") and frame.f_back is not None:
        frame = frame.f_back
    return module_of(frame).partition(".")[0] != own and "-packages" in frame.f_code.co_filename


class _Executor(ThreadPoolExecutor):
    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "Future[Any]":
        future = super().submit(function, *args, **kwargs)
        if (spawned := _current.get()) is not None:
            spawned.work.add(future)
            future.add_done_callback(spawned.work.discard)
        return future


def track_on(loop: asyncio.AbstractEventLoop) -> None:
    loop.set_task_factory(_make_task)
    # Threads are started as they are needed. The default few would be shared by all attempts, for DNS too.
    loop.set_default_executor(_Executor(MAX_CONCURRENCY, "sagas-async"))
