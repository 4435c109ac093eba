"""A saga in a worker's hands."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from pydantic_core import to_json

from sagas.definition import codec
from sagas.definition.blueprint import Blueprint
from sagas.definition.context import SagaContext, SagaInfo, attach
from sagas.definition.document import Document, changes
from sagas.engine.progress import Progress
from sagas.models import SagaInstance


@dataclass(frozen=True, slots=True)
class Runner:
    """Who runs attempts, for the history."""

    worker: str
    job_id: str = ""


class Subject:
    """The row, its progress, and its context as this process's code sees it."""

    def __init__(self, row: SagaInstance, progress: Progress, blueprint: Blueprint, runner: Runner) -> None:
        self.row = row
        self.progress = progress
        self.blueprint = blueprint
        self.runner = runner
        self.poll_cancel: Callable[[], bool] = bool
        self._stored = self._seen = Document("", {})

    def check_context(self) -> None:
        """Raises `InvalidContext` unless this code can load the row's context."""
        if self._stored.text != self.row.context_json:
            stored = Document.parse(self.row.context_json)
            seen = codec.serialize(codec.load(self.blueprint.context_type, stored))
            self._stored, self._seen = stored, stored if seen == stored else seen

    def fresh_context(self) -> SagaContext:
        """The last checkpoint, with none of the changes of any attempt since."""
        self.check_context()
        context = codec.load(self.blueprint.context_type, self._seen)
        attach(context, partial(self._info, self.progress))
        return context

    def _info(self, p: Progress) -> SagaInfo:
        row = self.row
        return SagaInfo(
            id=row.id,
            key=row.key,
            started_at=row.started_at or row.created_at,
            state=p.state,
            step=p.action_name,
            phase=p.phase,
            attempt=p.action_attempt,
            reason=p.reason,
            last_error=p.last_error,
            original_error=p.original_error,
            _index=p.index,
            _direction=p.direction,
            _round=p.round,
            _poll_cancel=self.poll_cancel,
        )

    def describe_changes(self, after: Document) -> str:
        found = changes(self._seen, after)
        return to_json(found).decode() if found else ""

    def context_columns(self, after: Document | None) -> dict[str, Any]:
        if after is None or after.text == self._seen.text == self._stored.text:
            return {}
        return {"context_json": codec.merge(self.blueprint.context_type, self._stored, self._seen, after).text}

    def adopt(self, after: Document | None) -> None:
        """The row now holds `after`. Saves loading it again, unless it has fields that this code lacks."""
        if after is not None and after.text == self.row.context_json:
            self._stored = self._seen = after
