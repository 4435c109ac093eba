"""Tracks the tasks and the threads' work that an async attempt starts, so that none of it acts after the undo.

Two hooks go on whichever event loop runs the attempt: a task factory, and a wrapper of `run_in_executor`. Outside an
attempt, both only pass the call on.
"""

import asyncio
import inspect
import os
import sys
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import Context, ContextVar
from functools import cache, partial
from types import FrameType
from typing import Any, NoReturn

from asgiref.current_thread_executor import CurrentThreadExecutor
from django.db import connections
from django.db.transaction import TransactionManagementError

from sagas._conf import MAX_CONCURRENCY
from sagas._tracebacks import module_of
from sagas.db import leaks
from sagas.db.sessions import Sessions
from sagas.runtime.attempts.clients import keeps_its_own_tasks

_current: ContextVar["SpawnedTasks | None"] = ContextVar("spawned_tasks", default=None)
_atomic_alias: ContextVar[str | None] = ContextVar("atomic_alias", default=None)
_tracked_loops: "weakref.WeakSet[asyncio.AbstractEventLoop]" = weakref.WeakSet()


class SpawnedTasks:
    """Collects what one async attempt starts. It must be created inside that attempt's task.

    In a worker, `sessions` are the database sessions of the attempt's own thread.
    """

    def __init__(self, sessions: Sessions | None) -> None:
        self.sessions = sessions
        self.tasks: set[asyncio.Task[Any]] = set()
        self.work: set[Future[Any]] = set()
        _track(asyncio.get_running_loop())
        self._token = _current.set(self)

    async def finish(self, *, cancel: bool) -> None:
        """Cancels the tasks if `cancel` is set. It always waits for work on threads, which cannot be cancelled."""
        while cancel and (tasks := [task for task in self.tasks if not task.done()]):
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        if work := [asyncio.wrap_future(each) for each in self.work.copy() if not each.done()]:
            await asyncio.gather(*work, return_exceptions=True)
        # The variable is reset, because asgiref copies the task's variables back to the thread that waits for it.
        _current.set(None if self._token.old_value is self._token.MISSING else self._token.old_value)


def _track(loop: asyncio.AbstractEventLoop) -> None:
    if loop not in _tracked_loops:
        _tracked_loops.add(loop)
        loop.set_task_factory(partial(_make_task, loop.get_task_factory()))
        with suppress(AttributeError):  # A loop that is written in C may take no attributes.
            setattr(loop, "run_in_executor", partial(_run_in_executor, loop.run_in_executor))  # noqa: B010


def _make_task(factory: Any, loop: asyncio.AbstractEventLoop, coroutine: Any, **options: Any) -> "asyncio.Task[Any]":
    task: asyncio.Task[Any] = (
        asyncio.Task(coroutine, loop=loop, **options) if factory is None else factory(loop, coroutine, **options)
    )
    context = options.get("context")
    spawned = _current.get() if context is None else context.get(_current)
    if spawned is not None and not _is_started_by_a_client(sys._getframe(1)):
        spawned.tasks.add(task)
        task.add_done_callback(spawned.tasks.discard)
    return task


def _is_started_by_a_client(frame: FrameType | None) -> bool:
    """Says whether a known client started the task, in which case the task may serve other attempts too.

    The nearest coroutine outside asyncio counts as the one that started it.
    """
    while frame is not None:
        if frame.f_code.co_flags & inspect.CO_COROUTINE and not module_of(frame).startswith("asyncio."):
            return keeps_its_own_tasks(module_of(frame))
        frame = frame.f_back
    return True  # A callback started it, and no step is a callback.


def _run_in_executor(usual: Any, executor: Executor | None, function: Callable[..., Any], *args: Any) -> Any:
    # `sync_to_async` runs on the attempt's own thread, which is waited for anyway.
    if (spawned := _current.get()) is None or isinstance(executor, CurrentThreadExecutor):
        return usual(executor, function, *args)
    if executor is None:
        # From Python 3.14, a new thread may inherit the context variables of whichever attempt caused it to start.
        work = partial(_work_for_attempt, spawned.sessions, _atomic_alias.get(), partial(function, *args))
        future = _threads(os.getpid()).submit(Context().run, work)
    else:
        future = executor.submit(function, *args)
    spawned.work.add(future)
    future.add_done_callback(spawned.work.discard)
    return asyncio.wrap_future(future)


def _work_for_attempt(sessions: Sessions | None, atomic_alias: str | None, function: Callable[[], Any]) -> Any:
    with ExitStack() as stack:
        if sessions is None:
            stack.callback(connections.close_all)
        else:
            stack.enter_context(sessions.on_helper_thread())
        if atomic_alias is not None:
            stack.enter_context(connections[atomic_alias].execute_wrapper(_refuse_query))
        returned = function()
        if leaks.discard_since({}):
            raise leaks.TransactionLeftOpen(leaks.LEFT_OPEN)
        return returned


@contextmanager
def refusing_queries_on_other_threads(alias: str) -> Iterator[None]:
    """Enter this around an atomic step. What another thread writes would not be rolled back with the step."""
    token = _atomic_alias.set(alias)
    try:
        yield
    finally:
        _atomic_alias.reset(token)


def _refuse_query(*args: Any) -> NoReturn:
    raise TransactionManagementError(
        "An atomic step cannot query on another thread, because that is outside its transaction. "
        "Use the async ORM or sync_to_async() in place of asyncio.to_thread()."
    )


@cache
def _threads(pid: int) -> ThreadPoolExecutor:
    """Returns this process's thread pool for async attempts, whose threads start as they are needed.

    A loop's default pool has too few threads, because all attempts would share them, even for DNS lookups.
    """
    return ThreadPoolExecutor(MAX_CONCURRENCY, "sagas-async")
