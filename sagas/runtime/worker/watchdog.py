"""Finds stuck attempts and a blocked event loop, in a threaded worker, which cannot interrupt a plain step."""

import asyncio
import logging
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import Protocol

from sagas.runtime.attempts import event_loop
from sagas.runtime.attempts.attempt import Attempt
from sagas.runtime.executor.executor import SagaExecutor
from sagas.runtime.logs import log, logger
from sagas.runtime.worker.state import ProcessState

#: Seconds for which the event loop may be held by one task before the log says so.
_BLOCKED_AFTER = 0.5


class LoopWatchdog:
    def __init__(self) -> None:
        self._asked_at: float | None = None
        self._seen: object = None
        self._told = False
        #: While the loop is blocked, the name of the task that blocks it.
        self.blocker: str | None = None

    def _answer(self) -> None:
        self._asked_at, self.blocker, self._told = None, None, False

    def check(self) -> None:
        if (running := event_loop.shared.loop) is None:
            return
        asked_at, task = self._asked_at, asyncio.current_task(running)
        if asked_at is None:
            self._asked_at = time.monotonic()
            running.call_soon_threadsafe(self._answer)
        # The same task twice, since a loop that is merely busy is late too.
        elif time.monotonic() - asked_at > _BLOCKED_AFTER and task is self._seen:
            self.blocker = task.get_name() if task else "A callback"
            if not self._told:
                self._told = True
                logger.warning("%s is blocking the event loop, and with it all async steps%s.", self.blocker, _where())
        else:
            self.blocker, self._told = None, False
        self._seen = task


def _where() -> str:
    thread = next((each for each in threading.enumerate() if each.name == "sagas-loop"), None)
    frame = sys._current_frames().get(thread.ident or 0) if thread else None
    return f", in {frame.f_code.co_qualname} at {frame.f_code.co_filename}:{frame.f_lineno}" if frame else ""


class WatchedThread(Protocol):
    executor: SagaExecutor | None
    stuck_in: SagaExecutor | None

    def is_stuck(self) -> bool: ...

    def revoke(self) -> None: ...


class StepWatchdog:
    def __init__(self, state: ProcessState) -> None:
        self._state = state
        self._loop = LoopWatchdog()
        self._recorders: list[threading.Thread] = []

    def is_recording(self) -> bool:
        """Says whether the timeout of a stuck attempt is still being stored."""
        return any(thread.is_alive() for thread in self._recorders)

    def check(self, threads: Sequence[WatchedThread]) -> float:
        """Deals with every attempt that is stuck. Returns the longest time that any other attempt has left."""
        self._loop.check()
        longest = 0.0
        for thread in threads:
            if (executor := thread.executor) is None or thread.is_stuck():
                continue
            attempt, left = executor.attempt, executor.lease.time_left()
            longest = max(longest, left)
            if left < 0 and attempt is executor.attempt:
                self._give_up(thread, executor, attempt)
        return longest

    def _give_up(self, thread: WatchedThread, executor: SagaExecutor, attempt: Attempt | None) -> None:
        thread.stuck_in = executor
        is_blocked_by_another = (
            attempt is not None
            and attempt.watch.on_loop
            and self._loop.blocker not in (None, str(attempt))
            and not executor.saga.progress.action.is_alone
        )
        if attempt is None or is_blocked_by_another:
            # The lease runs out, and the saga is recovered as it would be after a crash beside other attempts.
            self._in_background(_revoke, thread, executor, attempt)
        else:
            executor.lease.pinned = True
            self._in_background(_record, thread, executor, attempt)
        self._state.retire(f"{attempt or executor.saga.row} is stuck far past its timeout")

    def _in_background(self, function: Callable[..., None], *args: object) -> None:
        self._recorders.append(threading.Thread(target=function, args=args, name="sagas-stuck", daemon=True))
        self._recorders[-1].start()


def _revoke(thread: WatchedThread, executor: SagaExecutor, attempt: Attempt | None) -> None:
    with executor.attempt_lock:
        if executor.attempt is attempt:  # Otherwise the attempt has just ended, and may be committing.
            thread.revoke()


def _record(thread: WatchedThread, executor: SagaExecutor, attempt: Attempt) -> None:
    with executor.attempt_lock:
        if executor.attempt is not attempt:  # The attempt has just ended, and its result stands.
            executor.lease.pinned, thread.stuck_in = False, None
            return
        thread.revoke()
        try:
            executor.give_up_stuck(attempt)
        except Exception as error:
            log(logging.ERROR, executor.saga.row, attempt.progress, "its timeout could not be stored", error=error)
