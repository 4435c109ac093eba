from dataclasses import dataclass

from sagas.definition.document import Document
from sagas.engine.actions import Outcome
from sagas.store.change import Entry, Handled


@dataclass(slots=True)
class Report:
    """What came of one action: the outcome for the engine, and what to store with it."""

    outcome: Outcome
    entry: Entry | None = None
    #: The context after a success.
    context: Document | None = None
    event: Handled | None = None
    #: It rests only on what was read, so it is void if the saga has moved since.
    provisional: bool = False
