"""The terms on which a thread works on sagas."""

import os
import socket
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from contextvars import Context, copy_context
from typing import Any, TypeVar

from django.db import Error

from sagas._conf import config
from sagas.definition.names import MAX_NAME_LENGTH
from sagas.engine.progress import Progress
from sagas.runtime.calling.subject import Runner
from sagas.runtime.driving.books import Books
from sagas.runtime.driving.leases import Lease
from sagas.store import database

T = TypeVar("T")


def this_process(job_id: str = "") -> Runner:
    return Runner(f"{socket.gethostname()}:{os.getpid()}"[-MAX_NAME_LENGTH:], job_id[:MAX_NAME_LENGTH])


class Shift:
    """As it stands, it is for a caller of `run()` or `drain()`. Workers have subclasses."""

    #: Other attempts run in this process at the same time.
    shared = False
    #: These are the caller's, and no attempt's outcome.
    escapes: tuple[type[BaseException], ...] = (KeyboardInterrupt,)

    def __init__(
        self, runner: Runner, queue: str | None, books: Books | None = None, variables: Context | None = None
    ) -> None:
        self.runner = runner
        #: Only steps of this queue are run here. None runs them all.
        self.queue = queue
        self.books = books or Books()
        #: The context variables that each attempt starts with.
        self.variables = copy_context() if variables is None else variables

    def is_over(self) -> bool:
        """Asked between steps: should the saga be handed back now?"""
        return False

    def gives_up(self, waited: float) -> bool:
        """Asked while the database is away."""
        return waited > config().LEASE.total_seconds()

    def expect(self, lease: Lease | None) -> None:
        """Told whenever the time by which this thread must have got on has changed."""

    def became_unfit(self, why: str) -> None:
        """User code has left the process in a state that may harm later work."""

    def after_action(self, *, troubled: bool) -> None:
        """No user code is running on this thread just now."""

    def make_room(self, p: Progress) -> bool:
        """Wait until no other attempt runs in this process, until `leave_room`. False to hand the saga back."""
        return True

    def leave_room(self) -> None:
        pass

    def reserve_connection(self) -> None:
        """Wait until an atomic step could begin its transaction at once. That holds until the action has ended."""

    def has_connection(self) -> bool:
        return True

    def atomic_turn(self) -> AbstractContextManager[Any]:
        """Entered around an atomic step's transaction."""
        return nullcontext()

    def persist(self, function: Callable[[], T]) -> T:
        """Call again through an outage of the database."""
        began, pause = None, 0.0
        while True:
            try:
                return function()
            except Error as error:
                if not database.is_worth_repeating(error) or database.connection().in_atomic_block:
                    raise
                began = began or time.monotonic()
                if self.gives_up(time.monotonic() - began):
                    raise
            time.sleep(pause)
            pause = min(pause * 2 + 0.05, 1.0)
