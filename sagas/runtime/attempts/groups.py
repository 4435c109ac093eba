"""Calls the user code of a group, which makes its children's contexts and collects their results."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from sagas._text import storable
from sagas.definition.blueprint import child_of
from sagas.definition.context import SagaContext
from sagas.definition.declaration import Middleware
from sagas.definition.event import Event
from sagas.definition.groups import MAX_CHILDREN, MAX_LEVELS, ForEach, SubSaga
from sagas.definition.names import clean_key
from sagas.definition.result import Result
from sagas.definition.states import Reason
from sagas.definition.step import overrides
from sagas.engine.actions import Forked, Outcome, Stalled, Succeeded
from sagas.errors import InvalidArgument, InvalidContext, UnknownSagaType
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.progress import progress_of
from sagas.runtime.attempts.attempt import Attempt
from sagas.runtime.attempts.carriers import key_under
from sagas.runtime.attempts.records import AttemptResult, ChildSpec
from sagas.runtime.logs import log
from sagas.serialization import codec, merging
from sagas.serialization.document import Document


class _OfGroup(Attempt):
    def _middleware(self) -> list[Middleware]:
        return []

    def _pending(self, step_result: Result, context: SagaContext) -> AttemptResult:
        return self.unusable(f"{self.progress.step} returned Result.pending(), which a group cannot.")

    def result(self, outcome: Outcome, word: HistoryEntry.Outcome, **fields: Any) -> AttemptResult:
        """Records a success as a join with no direction, so that nothing counts it as an attempt at a step."""
        if isinstance(outcome, Succeeded):
            word, fields["direction"] = HistoryEntry.Outcome.JOINED, ""
        return super().result(outcome, word, **fields)


class Fork(_OfGroup):
    child_specs: Sequence[ChildSpec] = ()

    def _call_action(self, context: SagaContext, event: Event | None) -> Result:
        p, step = self.progress, self.step
        if p.ancestry is not None and len(p.ancestry.ancestors) + 1 >= MAX_LEVELS:
            return Result.failure(f"{p.step} would nest sagas deeper than the limit of {MAX_LEVELS} levels.")
        if not isinstance(step, SubSaga | ForEach):
            self.child_specs = [ChildSpec(self.input.row.context_json) for _ in p.node.branches]
            return Result.success()
        if isinstance(step, SubSaga):
            given = [self.call(step.context_for, context)]
        else:
            many = self.call(step.contexts_for, context)
            if isinstance(many, SagaContext | Mapping | str) or not isinstance(many, Iterable):
                return Result.failure(f"{p.step}.contexts_for returned a {type(many).__name__}, not contexts.")
            given = self.call(list, islice(many, MAX_CHILDREN + 1))
        if len(given) > MAX_CHILDREN:
            return Result.failure(f"{p.step} has more children than the limit of {MAX_CHILDREN:,}.")
        return self._prepare(step, context, given)

    def _prepare(self, step: SubSaga[Any, Any] | ForEach[Any, Any], context: SagaContext, given: list[Any]) -> Result:
        blueprint, child_specs, keys = child_of(step), [], set()
        assert blueprint is not None
        has_keys = overrides(step, SubSaga, "key_for")
        for number, each in enumerate(given, 1):
            try:
                child = codec.coerce(blueprint.context_type, each)
                key = self.call(step.key_for, context, child) if has_keys else None
                child_specs.append(ChildSpec(codec.dump(child).text, None if key is None else clean_key(key)))
                key = None if key is None else key_under(self.input.row.carried_json, key)
            except (InvalidContext, InvalidArgument) as error:
                return Result.failure(f"Child {number} of {step.name}: {error}")
            if key is not None and key in keys:
                return Result.failure(f"Two children of {step.name} have the key {key!r}.")
            keys.add(key)
        self.child_specs = child_specs
        return Result.success()

    def _keeping(self, context: SagaContext, outcome: Outcome, word: HistoryEntry.Outcome) -> AttemptResult:
        count = len(self.child_specs)
        result = self.result(Forked(count), HistoryEntry.Outcome.FORKED, direction="", detail=str(count))
        result.child_specs = self.child_specs
        return result


class Join(_OfGroup):
    """Collects the children's results for the parent. After an undo, it merges what the branches stored."""

    #: This function reads the children's rows.
    children: Callable[[], list[SagaInstance]]
    _merged: Document | merging.Conflict | None
    _contexts: list[Any] | None

    def run(self, event: Event | None = None) -> AttemptResult:
        try:
            if self.progress.undoing:
                return self._merge_back()
            self._load_children()
        except (InvalidContext, UnknownSagaType) as error:
            # The saga is handed back, because during a deploy a worker with other code may be able to join them.
            cause = storable(f"This worker's code cannot join the children of {self.progress.step}. {error}")
            log(logging.WARNING, self.input.row, self.progress, "handed back. %s", cause)
            return AttemptResult(Stalled(cause))
        return super().run(event)

    def _load_children(self) -> None:
        step, self._merged, self._contexts = self.step, None, None
        if not isinstance(step, SubSaga | ForEach):
            self._merged = self._merge()
        elif overrides(step, SubSaga if isinstance(step, SubSaga) else ForEach, "collect"):
            self._contexts = [child.context for child in self.children()]

    def _merge(self) -> Document | merging.Conflict:
        names = [branch.plan[0] for branch in self.progress.node.branches]
        branches = {names[child.position or 0]: Document.parse(child.context_json) for child in self.children()}
        base = Document.parse(self.input.row.context_json)
        return merging.merge_branches(self.input.blueprint.context_type, base, branches, self.progress.step)

    def _call_action(self, context: SagaContext, event: Event | None) -> Result:
        step, contexts = self.step, self._contexts
        if isinstance(self._merged, merging.Conflict):
            return Result.failure(self._merged.message)
        if contexts is None:
            return Result.success()
        assert isinstance(step, SubSaga | ForEach)
        returned = self.call(step.collect, context, contexts[0] if isinstance(step, SubSaga) else contexts)
        return self._result_of("collect", returned)

    def _keeping(self, context: SagaContext, outcome: Outcome, word: HistoryEntry.Outcome) -> AttemptResult:
        if isinstance(self._merged, Document):
            return self._storing(self._merged)
        return super()._keeping(context, outcome, word)

    def _storing(self, merged: Document, note: str = "") -> AttemptResult:
        changes = self.input.context.describe_changes(merged)
        result = self.result(Succeeded(), HistoryEntry.Outcome.JOINED, changes_json=changes, note=note)
        result.context = merged
        return result

    def _merge_back(self) -> AttemptResult:
        """Merges the contexts of undone branches. This cannot fail, since all of the group's undos have succeeded."""
        branches = [
            (Document.parse(child.input_json), Document.parse(child.context_json))
            for child in reversed(self.children())
            # A branch that an earlier release turned back is left out, as it has no record of what the join saw.
            if child.reason != Reason.CANCELLED or progress_of(child).as_child.owner_cause is not None
        ]
        current = Document.parse(self.input.row.context_json)
        merged, note = merging.replay_branches(self.input.blueprint.context_type, current, branches)
        result = self._storing(merged, note=storable(note))
        result.recorded = bool(note or (result.entry and result.entry["changes_json"]))
        return result
