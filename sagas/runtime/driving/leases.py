"""Leases, and keeping them alive for as long as their holders get on."""

import os
import threading
import time
from collections.abc import Iterable
from contextlib import closing
from datetime import datetime
from uuid import UUID

from django.db import connections

from sagas import _clock
from sagas._conf import config
from sagas.runtime.calling.timeouts import Stopwatch
from sagas.runtime.logs import logger
from sagas.store import database, one_writer
from sagas.store import sagas as store
from sagas.store.silence import twin_of


class Lease:
    def __init__(self, saga_id: UUID, token: int, until: datetime) -> None:
        self.saga_id = saga_id
        self.token = token
        self.until = until
        #: The monotonic time since which its holder has been unable to store anything.
        self.failing_since: float | None = None
        #: To be renewed until the process exits, as an attempt that nothing can interrupt is still running.
        self.pinned = False
        self.expect_within(config().STEP_TIMEOUT.total_seconds(), Stopwatch())

    def expect_within(self, seconds: float, watch: Stopwatch) -> None:
        """Whatever comes next has this long, and one lease more."""
        self._expected = watch, seconds + config().LEASE.total_seconds()

    @property
    def watch(self) -> Stopwatch:
        return self._expected[0]

    def time_left(self) -> float:
        """The seconds until its holder counts as hung."""
        watch, allowed = self._expected
        return allowed - watch.read()

    def is_deserved(self) -> bool:
        failing_since = self.failing_since
        is_failing = failing_since is not None and time.monotonic() - failing_since > config().LEASE.total_seconds()
        return self.pinned or (self.time_left() > 0 and not is_failing)


def worn(leases: Iterable[Lease]) -> list[Lease]:
    soon = _clock.now() + config().LEASE * 0.7
    return [lease for lease in leases if lease.until < soon and lease.is_deserved()]


def renew(leases: list[Lease]) -> bool:
    """In one statement. False if any of them is locked, or someone else's by now."""
    database.keep_time()
    with one_writer.after_other_writers():
        until = _clock.now() + config().LEASE
        renewed = store.renew([(lease.saga_id, lease.token) for lease in leases], until)
    for lease in leases:
        if (lease.saga_id, lease.token) in renewed:
            lease.until = until
    return len(renewed) >= len(leases)


def tick() -> float:
    """The seconds between two looks for worn leases."""
    return config().LEASE.total_seconds() / 10


class _Keeper:
    """For a process with no coordinator: one thread that lives while leases are held."""

    def __init__(self) -> None:
        self._reset()
        os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._leases: set[Lease] = set()
        #: The tick of the thread that is running. It changes only when a test changes `LEASE`.
        self._tick: float | None = None

    def add(self, lease: Lease) -> None:
        with self._lock:
            self._leases.add(lease)
            if self._tick != tick():
                self._tick = tick()
                threading.Thread(target=self._run, args=[self._tick], name="sagas-leases", daemon=True).start()

    def discard(self, lease: Lease) -> None:
        with self._lock:
            self._leases.discard(lease)

    def _run(self, pause: float) -> None:
        while True:
            time.sleep(pause)
            with self._lock:
                leases = list(self._leases)
                if self._tick != pause:
                    break
                if not leases:
                    self._tick = None
                    break
            if leases := worn(leases):
                self._renew(leases)

    def _renew(self, leases: list[Lease]) -> None:
        try:
            # Renewals are rare, and an idle connection would only go stale and use up one of the server's.
            with closing(twin_of(database.connection())) as db:
                connections[db.alias] = db
                with database.guarded():
                    renew(leases)
        except Exception as error:
            logger.warning("Could not renew %d lease(s): %s", len(leases), error)


keeper = _Keeper()
