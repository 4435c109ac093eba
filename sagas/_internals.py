"""Every use of a private interface of Django, asgiref, asyncio or redis-py.

None of these has a public equivalent. `tests/unit/test_internals.py` checks each of them, so a new version that changes
one fails there with a clear cause. The subclass of RQ's worker also overrides `_install_signal_handlers`, and the
connection pool overrides the `_close` of Django's database wrapper. That file checks those two as well.
"""

import asyncio
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import FrameType
from typing import Any, TypeVar

from asgiref.sync import AsyncToSync, SyncToAsync
from django.db.utils import DatabaseErrorWrapper

T = TypeVar("T")


def is_test_case_block(block: Any) -> bool:
    """Says whether an `atomic()` block is the one that a `TestCase` wraps around each test."""
    return bool(block._from_testcase)


def is_under_test_runner() -> bool:
    """Says whether Django's `setup_test_environment` has been called, as its own runner and pytest-django do."""
    utils = sys.modules.get("django.test.utils")
    return utils is not None and hasattr(utils._TestState, "saved_data")


def is_error_wrapper(frame: FrameType) -> bool:
    """Says whether this is the frame in which Django turns a driver's error into its own."""
    return frame.f_code is DatabaseErrorWrapper.__exit__.__code__


def connection_that_raised(error: BaseException) -> Any:
    """Django's errors do not name their connection, but each is raised by an object that holds it."""
    for frame, _ in reversed(list(traceback.walk_tb(error.__traceback__))):
        if is_error_wrapper(frame):
            return frame.f_locals["self"].wrapper
    return None


def set_prefetched(row: Any, relations: Mapping[str, list[Any]]) -> None:
    """Leaves a model instance as `prefetch_related` would, with no query."""
    cache = {name: getattr(row, name).all() for name in relations}
    for name, rows in cache.items():
        rows._result_cache, rows._prefetch_done = relations[name], True
    row._prefetched_objects_cache = cache


def was_typed(command: Any) -> bool:
    """Says whether a management command was run from a command line, and not by `call_command`."""
    return bool(command._called_from_command_line)


def unset_running_loop() -> None:
    asyncio._set_running_loop(None)


def callers_loop() -> asyncio.AbstractEventLoop | None:
    """Returns the running loop whose `sync_to_async` called this thread, if there is one."""
    known = vars(SyncToAsync.threadlocal)
    loop: asyncio.AbstractEventLoop | None = known.get("main_event_loop")
    return loop if loop is not None and known.get("main_event_loop_pid") == os.getpid() and loop.is_running() else None


@contextmanager
def async_to_sync_on(loop: asyncio.AbstractEventLoop) -> Iterator[None]:
    """Inside the block, `async_to_sync` runs its coroutine on this loop. asgiref has no argument for that."""
    known = vars(SyncToAsync.threadlocal)
    before = dict(known)
    known.update(main_event_loop=loop, main_event_loop_pid=os.getpid(), task_context=None)
    try:
        yield
    finally:
        known.clear()
        known.update(before)


def call_on_waiting_thread(function: Callable[[], T]) -> T:
    """Runs the function where `sync_to_async` would, and blocks the event loop until it has returned."""
    returned: T = AsyncToSync.executors.current.submit(function).result()
    return returned


def redis_options(pool: Any) -> dict[str, Any]:
    """Returns a pool's options without the objects that redis-py keeps among them for that pool alone."""
    return {
        name: value
        for name, value in pool.connection_kwargs.items()
        if name != "connection_pool" and not name.startswith(("maint_notifications_pool", "orig_"))
    }
