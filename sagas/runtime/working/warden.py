"""Watching the attempts of a process that cannot interrupt them."""

import asyncio
import logging
import sys
import threading
import time
from collections.abc import Sequence

from sagas.runtime.calling import loop
from sagas.runtime.calling.attempt import Attempt
from sagas.runtime.driving.settling import give_up_stuck
from sagas.runtime.driving.tenure import Tenure
from sagas.runtime.logs import log, logger
from sagas.runtime.working.post import Post
from sagas.runtime.working.seat import Seat

#: Seconds for which the event loop may be held by one task before the log says so.
_BLOCKED_AFTER = 0.5


class LoopWatch:
    def __init__(self) -> None:
        self._asked_at: float | None = None
        self._seen: object = None
        self._told = False
        #: While the loop is blocked, the name of the task that blocks it.
        self.blocker: str | None = None

    def _answer(self) -> None:
        self._asked_at, self.blocker, self._told = None, None, False

    def look(self) -> None:
        if (running := loop.shared.loop) is None:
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


class Warden:
    def __init__(self, post: Post) -> None:
        self._post = post
        self._loop = LoopWatch()
        self._recorders: list[threading.Thread] = []

    def is_recording(self) -> bool:
        return any(thread.is_alive() for thread in self._recorders)

    def look(self, seats: Sequence[Seat]) -> float:
        """Returns the longest time that any attempt has left."""
        self._loop.look()
        longest = 0.0
        for seat in seats:
            if (tenure := seat.tenure) is None or seat.is_stuck():
                continue
            attempt, left = tenure.attempt, tenure.lease.time_left()
            longest = max(longest, left)
            if left < 0 and attempt is tenure.attempt:
                self._found_stuck(seat, tenure, attempt)
        return longest

    def _found_stuck(self, seat: Seat, tenure: Tenure, attempt: Attempt | None) -> None:
        seat.stuck_at = tenure
        is_bystander = (
            attempt is not None
            and attempt.watch.on_loop
            and self._loop.blocker not in (None, str(attempt))
            and not tenure.progress.action.is_alone
        )
        if attempt is None or is_bystander:
            # Its lease lapses, and it is recovered as after a crash beside others.
            with tenure.turn:  # An attempt that has just ended may be committing.
                is_atomic = attempt is not None and attempt.step is not None and attempt.step.atomic
                seat.forfeit(roll_back=is_atomic and tenure.attempt is attempt)
        else:
            tenure.lease.pinned = True
            recorder = threading.Thread(target=_record, args=[seat, tenure, attempt], name="sagas-stuck", daemon=True)
            recorder.start()
            self._recorders.append(recorder)
        self._post.retire(f"{attempt or tenure.row} is stuck far past its timeout")


def _record(seat: Seat, tenure: Tenure, attempt: Attempt) -> None:
    with tenure.turn:
        if tenure.attempt is not attempt:  # It has just ended, and its result stands.
            tenure.lease.pinned, seat.stuck_at = False, None
            return
        seat.forfeit(roll_back=attempt.step is not None and attempt.step.atomic)
        try:
            give_up_stuck(tenure, attempt)
        except Exception as error:
            log(logging.ERROR, tenure.row, attempt.progress, "its timeout could not be stored", error=error)
