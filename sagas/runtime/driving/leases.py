"""Keeping leases alive while user code runs."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from uuid import UUID

from django.db import connections

from sagas import _clock
from sagas._conf import config
from sagas.runtime.logs import logger
from sagas.store import sagas as store

#: Told the monotonic time after which this process counts as hung, or 0. The supervisor listens.
report_deadline: Callable[[float], None] | None = None


@dataclass(eq=False, slots=True)
class Lease:
    saga_id: UUID
    token: int
    until: datetime
    #: The monotonic time after which its holder is given up for hung, or 0.
    hung_at: float = 0

    def is_worn(self) -> bool:
        return self.until - _clock.now() < config().LEASE * 0.7

    def renew(self) -> bool:
        """False if someone else has claimed the saga."""
        until = _clock.now() + config().LEASE
        if held := store.renew(self.saga_id, self.token, until):
            self.until = until
        return held

    def expect_within(self, seconds: float | None) -> None:
        """Whatever comes next has this long, and one lease more. None when the saga is let go."""
        self.hung_at = 0 if seconds is None else time.monotonic() + seconds + config().LEASE.total_seconds()
        if report_deadline is not None:
            report_deadline(self.hung_at)


class _Keeper:
    """One thread that lives while this process holds leases."""

    def __init__(self) -> None:
        self.reset()
        os.register_at_fork(after_in_child=self.reset)

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._leases: set[Lease] = set()
        #: The tick of the thread that is running. It changes only when a test changes `LEASE`.
        self._tick: float | None = None

    @contextmanager
    def keep(self, lease: Lease) -> Iterator[None]:
        tick = config().LEASE.total_seconds() / 10
        with self._lock:
            self._leases.add(lease)
            if self._tick != tick:
                self._tick = tick
                threading.Thread(target=self._run, args=[tick], name="sagas-leases", daemon=True).start()
        try:
            yield
        finally:
            lease.expect_within(None)
            with self._lock:
                self._leases.discard(lease)

    def _run(self, tick: float) -> None:
        while True:
            time.sleep(tick)
            with self._lock:
                leases = list(self._leases)
                if self._tick != tick:
                    break
                if not leases:
                    self._tick = None
                    break
            for lease in leases:
                self._renew(lease)
            # Renewals are rare, and an idle connection would only go stale and use up one of the server's.
            connections.close_all()

    def _renew(self, lease: Lease) -> None:
        if 0 < lease.hung_at < time.monotonic() or not lease.is_worn():
            return
        try:
            lease.renew()
        except Exception as error:
            logger.warning("Could not renew the lease on saga %s: %s", lease.saga_id, error)


keep = _Keeper().keep
