"""Taking due sagas off a queue."""

from collections.abc import Collection
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

from sagas import _clock
from sagas.store import sagas as store
from sagas.store.change import Claim

#: Sagas that fell due this lately may still be on their way in, out of order.
_SETTLING = timedelta(seconds=0.25)


class Claimer:
    """Each claim goes on from the last one, which spares the index the dead entries of a long backlog.

    Whatever that passes over is found by the next claim after a `rewind`.
    """

    def __init__(self, queue: str, worker: str, *, shared: bool = False) -> None:
        self._queue, self._worker, self._shared = queue, worker, shared
        self._since: datetime | None = None
        self._unanswered: dict[str, Any] | None = None

    def rewind(self) -> None:
        self._since = None

    def claim(self, most: int = 1, held: Collection[UUID] = ()) -> list[Claim]:
        """Empty only if nothing is due. After an error it can be called again, and no saga is left behind."""
        now = _clock.now()
        claims = store.find_claims(self._queue, self._unanswered, now) if self._unanswered else []
        while not claims:
            self._unanswered = store.new_lease(self._worker, now, shared=self._shared)
            claims = store.claim(self._queue, self._since, now, self._unanswered, most, held)
            if claims:
                self._since = min(claims[-1].fell_due, now - _SETTLING)
            elif self._since is None:
                break
            else:
                self.rewind()
        self._unanswered = None
        return claims
