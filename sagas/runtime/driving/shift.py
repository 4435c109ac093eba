"""The terms on which a process works on sagas."""

import os
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from django.db import Error

from sagas._conf import config
from sagas.definition.names import MAX_NAME_LENGTH
from sagas.runtime.calling.subject import Runner
from sagas.runtime.logs import logger
from sagas.store import database

T = TypeVar("T")


def this_process(job_id: str = "") -> Runner:
    return Runner(f"{socket.gethostname()}:{os.getpid()}"[-MAX_NAME_LENGTH:], job_id[:MAX_NAME_LENGTH])


@dataclass(frozen=True, slots=True)
class Shift:
    runner: Runner
    #: Only steps of this queue are run here. None runs them all.
    queue: str | None
    #: Asked between steps: should the saga be handed back now?
    is_over: Callable[[], bool] = bool
    #: Asked while the database is away: has the process been told to stop?
    is_stopping: Callable[[], bool] | None = None

    def persist(self, function: Callable[[], T]) -> T:
        """Call again through an outage of the database: a worker until it is stopped, others for one lease."""
        began, pause = None, 0.0
        while True:
            try:
                return function()
            except Error as error:
                if not database.is_worth_repeating(error) or database.connection().in_atomic_block:
                    raise
                began = began or time.monotonic()
                waited = time.monotonic() - began
                if self.is_stopping is None:
                    if waited > config().LEASE.total_seconds():
                        raise
                elif self.is_stopping() and waited > 1:
                    raise
                logger.warning("The database is in trouble; trying again in %.1f s. %s", pause, error)
                database.drop_connections(only_broken=True)
                time.sleep(pause)
                pause = min(pause * 2 + 0.05, 1.0)
