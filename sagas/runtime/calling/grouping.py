"""The user code of a group: making its children's contexts, and collecting their results."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

from sagas.definition import codec
from sagas.definition.blueprint import child_of
from sagas.definition.context import SagaContext
from sagas.definition.declaration import Middleware
from sagas.definition.document import Document
from sagas.definition.event import Event
from sagas.definition.groups import MAX_CHILDREN, MAX_LEVELS, ForEach, SubSaga
from sagas.definition.names import clean_key
from sagas.definition.result import Result
from sagas.engine.actions import Do, Forked, Outcome, Succeeded
from sagas.errors import InvalidArgument, InvalidContext
from sagas.models import HistoryEntry, SagaInstance
from sagas.runtime.calling.attempt import Attempt
from sagas.runtime.calling.carrying import key_under
from sagas.runtime.calling.report import Offspring, Report


class _OfGroup(Attempt):
    def _middleware(self) -> list[Middleware]:
        return []

    def _pending(self, result: Result, context: SagaContext) -> Report:
        return self.unusable(f"{self.progress.step} returned Result.pending(), which a group cannot.")

    def report(self, outcome: Outcome, word: HistoryEntry.Outcome, **fields: Any) -> Report:
        """A success is the group's own bookkeeping, and no attempt at a step."""
        if isinstance(outcome, Succeeded):
            word, fields["direction"] = HistoryEntry.Outcome.JOINED, ""
        return super().report(outcome, word, **fields)


class Fork(_OfGroup):
    offspring: Sequence[Offspring] = ()

    def _call_action(self, context: SagaContext, event: Event | None) -> Result:
        p, step = self.progress, self.step
        if p.kin is not None and len(p.kin.ancestors) + 1 >= MAX_LEVELS:
            return Result.failure(f"{p.step} would nest sagas deeper than the limit of {MAX_LEVELS} levels.")
        if not isinstance(step, SubSaga | ForEach):
            self.offspring = [Offspring(self.subject.row.context_json) for _ in p.node.branches]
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
        blueprint, offspring, keys = child_of(step), [], set()
        assert blueprint is not None
        has_keys = getattr(step.key_for, "__func__", None) is not SubSaga.key_for
        for number, each in enumerate(given, 1):
            try:
                child = codec.coerce(blueprint.context_type, each)
                key = self.call(step.key_for, context, child) if has_keys else None
                offspring.append(Offspring(codec.dump(child).text, None if key is None else clean_key(key)))
                key = None if key is None else key_under(self.subject.row.carried_json, key)
            except (InvalidContext, InvalidArgument) as error:
                return Result.failure(f"Child {number} of {step.name}: {error}")
            if key is not None and key in keys:
                return Result.failure(f"Two children of {step.name} have the key {key!r}.")
            keys.add(key)
        self.offspring = offspring
        return Result.success()

    def _keeping(self, context: SagaContext, outcome: Outcome, word: HistoryEntry.Outcome) -> Report:
        count = len(self.offspring)
        report = self.report(Forked(count), HistoryEntry.Outcome.FORKED, direction="", detail=str(count))
        report.offspring = self.offspring
        return report


class Join(_OfGroup):
    #: Reads the completed children.
    children: Callable[[], list[SagaInstance]]

    def _call_action(self, context: SagaContext, event: Event | None) -> Result:
        step = self.step
        if not isinstance(step, SubSaga | ForEach):
            return self._merge(context)
        if getattr(step.collect, "__func__", None) in (SubSaga.collect, ForEach.collect):
            return Result.success()
        contexts = [child.context for child in self.children()]
        returned = self.call(step.collect, context, contexts[0] if isinstance(step, SubSaga) else contexts)
        return self._result_of("collect", returned)

    def _merge(self, context: SagaContext) -> Result:
        """Each field that a branch changed. Secrets are compared by value, and no value is named."""
        base, branches = codec.serialize(context).data, self.progress.node.branches
        changed: dict[str, tuple[Any, str]] = {}
        for child in self.children():
            theirs = codec.load(type(context), Document.parse(child.context_json))
            name = branches[child.position or 0].plan[0]
            for field, value in codec.serialize(theirs).data.items():
                if field in base and value == base[field]:
                    continue
                first_value, first = changed.setdefault(field, (value, name))
                if first_value != value:
                    return Result.failure(
                        f"The branches {first} and {name} of {self.progress.step} gave `{field}` different values."
                    )
                holder = vars(context) if field in type(context).model_fields else context.__pydantic_extra__
                if holder is not None:
                    holder[field] = getattr(theirs, field)
                    context.model_fields_set.add(field)
        return Result.success()


ATTEMPTS: dict[Do, type[Attempt]] = {Do.FORK: Fork, Do.JOIN: Join}
