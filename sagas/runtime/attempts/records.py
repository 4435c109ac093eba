"""Defines what an attempt is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from pydantic_core import to_json

from sagas.definition.blueprint import Blueprint
from sagas.definition.context import SagaContext, attach
from sagas.engine.actions import Outcome
from sagas.engine.progress import Progress
from sagas.models import SagaInstance
from sagas.models.checkpoint import Entry, HandledEvent
from sagas.models.progress import info_of
from sagas.serialization import codec
from sagas.serialization.document import Document, changes


class WorkerId(NamedTuple):
    """Names the worker and the RQ job that run an attempt, so that the history can record them."""

    worker: str
    job_id: str = ""


class StoredContext:
    """A saga's stored context, as this process's code sees it."""

    def __init__(self, model: type[SagaContext]) -> None:
        self._model = model
        self._text: str | None = None
        self._stored = self._seen = Document("", {})
        #: This context is already loaded and no attempt has had it yet, so `fresh` need not load another.
        self._spare: SagaContext | None = None

    def follow(self, row: SagaInstance) -> None:
        """Loads the row's context if it has changed. Raises `InvalidContext` if this code cannot load it."""
        if self._text != row.context_json:
            stored = Document.parse(row.context_json)
            loaded = codec.load(self._model, stored)
            seen = codec.serialize_loaded(loaded)
            self._text, self._stored = row.context_json, stored
            self._seen, self._spare = (stored, loaded) if seen == stored else (seen, None)

    def fresh(self) -> SagaContext:
        """Returns a copy of the stored context, so that no attempt sees the unsaved changes of another."""
        context, self._spare = self._spare, None
        return codec.load(self._model, self._seen) if context is None else context

    def round_trip(self, context: SagaContext) -> tuple[Document, SagaContext]:
        """Returns the stored form of a context that `fresh` gave out, and a copy that was loaded from that form."""
        return codec.round_trip(context, self._seen)

    def describe_changes(self, after: Document) -> str:
        found = changes(self._seen, after)
        return to_json(found).decode() if found else ""

    def columns(self, after: Document | None) -> dict[str, Any]:
        if after is None or after == self._seen == self._stored:
            return {}
        return {"context_json": codec.merge(self._model, self._stored, self._seen, after).text}

    def adopt(self, row: SagaInstance, after: Document | None, loaded: SagaContext | None) -> None:
        """Takes note that the row now holds `after`, so that the next attempt need not load it again.

        It does nothing if the stored context has fields that this code lacks.
        """
        if after is not None and loaded is not None and self._stored is self._seen:
            self._text, self._stored, self._seen, self._spare = row.context_json, after, after, loaded


class AttemptInput(NamedTuple):
    """Holds the saga as it stands at the start of one action."""

    row: SagaInstance
    progress: Progress
    blueprint: Blueprint
    context: StoredContext
    worker_id: WorkerId
    poll_cancel: Callable[[], bool] = bool
    is_durable: bool = True

    def fresh_context(self, sent_by: str = "") -> SagaContext:
        self.context.follow(self.row)
        context = self.context.fresh()
        attach(context, partial(info_of, self.row, self.progress, self.poll_cancel, sent_by))
        return context


@dataclass(frozen=True, slots=True, repr=False)
class ChildSpec:
    """Describes a child saga that the next checkpoint is to store."""

    input_json: str
    key: str | None = None


@dataclass(slots=True, repr=False)
class AttemptResult:
    """Holds the outcome of one action for the engine, and what the checkpoint is to store with it."""

    outcome: Outcome
    entry: Entry | None = None
    #: `context` is the context to store, and `loaded` is a copy that was loaded from it.
    context: Document | None = None
    loaded: SagaContext | None = None
    child_specs: Sequence[ChildSpec] = ()
    event: HandledEvent | None = None
    #: A provisional result rests only on what was read, so it is dropped if the saga has changed since.
    provisional: bool = False
    #: False keeps the entry out of the history, unless the action finished late.
    recorded: bool = True
