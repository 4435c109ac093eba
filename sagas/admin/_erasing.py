"""What the confirmation of an erasure shows: exactly what will go, and what is refused and why."""

from collections.abc import Iterable
from dataclasses import dataclass

from sagas.errors import SagaNotFound
from sagas.models import SagaInstance
from sagas.operations._bulk import BATCH
from sagas.operations._erasing import Erasure, describe_erasure

#: Each tree has to be read to say what it will lose, so one confirmation covers at most this many.
MOST_ERASED = BATCH


@dataclass(frozen=True)
class Preview:
    accepted: list[Erasure]
    refused: list[Erasure]

    @classmethod
    def of(cls, sagas: Iterable[SagaInstance]) -> "Preview":
        preview = cls([], [])
        for saga in sagas:
            try:
                found = describe_erasure(saga)
            except SagaNotFound:
                continue  # It has just been purged.
            found.saga = saga  # The row that was just read would keep its context in memory.
            (preview.refused if found.refusal else preview.accepted).append(found)
        return preview

    def lines(self) -> list[str]:
        """Returns a phrase for each kind of data that the accepted sagas will lose between them."""
        return Erasure.total(self.accepted).lines() if self.accepted else []
