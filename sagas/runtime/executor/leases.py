"""Leases, and renewing them.

A claim gives a worker a saga until the row's `due_at`. The lease is renewed for as long as its holder gets on. When
the holder dies or hangs, the saga simply falls due again and another worker claims it.
"""

import os
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from datetime import datetime
from functools import partial
from uuid import UUID

from django.db import connections

from sagas import _clock
from sagas._conf import config
from sagas.db import database, sqlite
from sagas.db.cancelling import copy_of
from sagas.runtime.attempts.timeouts import Stopwatch
from sagas.runtime.logs import logger
from sagas.store import sagas as store


class Lease:
    def __init__(self, saga_id: UUID, token: int, until: datetime) -> None:
        self.saga_id = saga_id
        self.token = token
        self.until = until
        #: The lease is renewed until the process exits, because an attempt that cannot be interrupted still runs.
        self.pinned = False
        #: The monotonic time since which its holder has been unable to store anything.
        self._failing_since: float | None = None
        self.expect_bookkeeping()

    def expect_within(self, seconds: float, watch: Stopwatch) -> None:
        """The holder has this long on the stopwatch, and one lease more, before it counts as hung."""
        self._expected = watch, seconds + config().LEASE.total_seconds()

    def expect_bookkeeping(self) -> None:
        """Validators and signal receivers can hang between two attempts, so that time has a limit too."""
        self.expect_within(config().STEP_TIMEOUT.total_seconds(), Stopwatch())

    @property
    def watch(self) -> Stopwatch:
        return self._expected[0]

    def paused(self) -> Stopwatch:
        return self.watch.paused()

    def is_overdue(self) -> bool:
        return self.watch.is_overdue()

    def time_left(self) -> float:
        """Returns the seconds until the holder counts as hung."""
        watch, allowed = self._expected
        return allowed - watch.read()

    def is_half_over(self) -> bool:
        return self.until - _clock.now() < config().LEASE / 2

    def note_failure(self) -> None:
        self._failing_since = self._failing_since or time.monotonic()

    def note_success(self) -> None:
        self._failing_since = None

    def should_renew(self) -> bool:
        """A holder that hangs, or that has long been unable to store anything, lets another worker take over."""
        since = self._failing_since
        is_failing = since is not None and time.monotonic() - since > config().LEASE.total_seconds()
        return self.pinned or (self.time_left() > 0 and not is_failing)


def expiring(leases: Iterable[Lease]) -> list[Lease]:
    soon = _clock.now() + config().LEASE * 0.7
    return [lease for lease in leases if lease.until < soon and lease.should_renew()]


def renew(leases: list[Lease]) -> bool:
    """Renews them in one statement. Returns False if any of them is locked, or belongs to another worker by now."""
    database.sync_clock()
    with sqlite.after_other_writers():
        until = _clock.now() + config().LEASE
        renewed = store.renew([(lease.saga_id, lease.token) for lease in leases], until)
    for lease in leases:
        if (lease.saga_id, lease.token) in renewed:
            lease.until = until
    return len(renewed) >= len(leases)


def renewal_interval() -> float:
    """Returns the seconds between two looks for expiring leases."""
    return config().LEASE.total_seconds() / 10


class LeaseRenewer:
    """The leases that a process holds.

    Either its owner calls `renew_expiring` regularly, or `in_background` has a thread do so while any lease is held.
    """

    def __init__(self, *, in_background: bool) -> None:
        self._in_background = in_background
        self.reset()

    def reset(self) -> None:
        self.leases: set[Lease] = set()
        self._lock = threading.Lock()
        #: The interval of the thread that is running. It changes only when a test changes `LEASE`.
        self._interval: float | None = None

    def add(self, lease: Lease) -> None:
        with self._lock:
            self.leases.add(lease)
            if self._in_background and self._interval != renewal_interval():
                self._interval = renewal_interval()
                threading.Thread(target=self._run, args=[self._interval], name="sagas-leases", daemon=True).start()

    def discard(self, lease: Lease) -> None:
        self.leases.discard(lease)

    def renew_expiring(self, call: Callable[[Callable[[], bool]], bool]) -> None:
        """`call` runs the statement on the right connection."""
        if leases := expiring(self.leases.copy()):
            call(partial(renew, leases))

    def _run(self, interval: float) -> None:
        while True:
            time.sleep(interval)
            with self._lock:
                if self._interval != interval:
                    return
                if not self.leases:
                    self._interval = None
                    return
            try:
                self.renew_expiring(_on_new_connection)
            except Exception as error:
                logger.warning("Could not renew %d lease(s): %s", len(self.leases), error)


def _on_new_connection(function: Callable[[], bool]) -> bool:
    # Renewals are rare. An idle connection would only go stale, and would use up one of the server's.
    with closing(copy_of(database.connection())) as db:
        connections[db.alias] = db
        with database.guarded():
            return function()


#: All the callers of `run()` in a process share one thread, and so do its RQ jobs.
background_renewer = LeaseRenewer(in_background=True)
os.register_at_fork(after_in_child=background_renewer.reset)
