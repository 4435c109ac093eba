from collections.abc import Sequence
from dataclasses import dataclass

from sagas.definition.context import SagaContext
from sagas.definition.document import Document
from sagas.engine.actions import Outcome
from sagas.store.change import Entry, Handled


@dataclass(frozen=True, slots=True, repr=False)
class Offspring:
    """A child that is to be made."""

    input_json: str
    key: str | None = None


@dataclass(slots=True, repr=False)
class Report:
    """What came of one action: the outcome for the engine, and what to store with it."""

    outcome: Outcome
    entry: Entry | None = None
    #: The context to store, and a copy that was loaded from that.
    context: Document | None = None
    loaded: SagaContext | None = None
    offspring: Sequence[Offspring] = ()
    event: Handled | None = None
    #: It rests only on what was read, so it is void if the saga has moved since.
    provisional: bool = False
    #: False keeps the entry out of the history, unless the action finished late.
    recorded: bool = True
