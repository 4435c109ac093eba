"""Claims the due sagas of a queue for a worker."""

from collections.abc import Collection
from datetime import datetime, timedelta
from typing import Any
from uuid import UUID

from sagas import _clock
from sagas.models.checkpoint import Claim
from sagas.runtime.executor.fairness import fairness_of
from sagas.store import sagas as store

#: Sagas that fell due this recently may still be committed out of order, so a claim's starting point stays before them.
_SETTLING = timedelta(seconds=0.25)


class Claimer:
    """Each claim starts at the due time where the last one stopped, to skip a long backlog's dead index entries.

    Any saga that is missed in this way is found by the first claim after a `rewind`.
    """

    def __init__(self, queue: str, worker: str, *, shared: bool = False, fair: bool = False) -> None:
        self._queue, self._worker, self._shared = queue, worker, shared
        self._fairness = fairness_of(queue) if fair else None
        self._since: datetime | None = None
        self._unanswered: dict[str, Any] | None = None

    def rewind(self) -> None:
        self._since = None

    def claim(self, most: int = 1, held: Collection[UUID] = ()) -> list[Claim]:
        """Returns an empty list only if nothing is due.

        After an error this can be called again, and it then finds any sagas that the unanswered claim took.
        """
        now = _clock.now()
        claims = store.find_claims(self._queue, self._unanswered, now) if self._unanswered else []
        if not claims:
            lease = self._unanswered = store.new_lease(self._worker, now, shared=self._shared)
            claims = self._by_turns(now, lease, most, held) or self._in_order(now, lease, most, held)
        self._unanswered = None
        return claims

    def _by_turns(self, now: datetime, lease: dict[str, Any], most: int, held: Collection[UUID]) -> list[Claim]:
        claims: list[Claim] = []
        if (fairness := self._fairness) is not None:
            for share in fairness.shares(now):
                wanted = most - len(claims)
                found = store.claim(self._queue, share.since, now, lease, wanted, held, share.stream)
                fairness.note_share(share, found_any=bool(found), is_spent=len(found) < wanted)
                if found:
                    share.since = min(found[-1].fell_due, now - _SETTLING)
                if len(claims := claims + found) == most:
                    break
        return claims

    def _in_order(self, now: datetime, lease: dict[str, Any], most: int, held: Collection[UUID]) -> list[Claim]:
        while not (claims := store.claim(self._queue, self._since, now, lease, most, held)):
            if self._since is None:
                return []
            self.rewind()
        self._since = min(claims[-1].fell_due, now - _SETTLING)
        if self._fairness is not None:
            self._fairness.note_plain(now - claims[0].fell_due)
        return claims
