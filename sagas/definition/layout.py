"""Flattens nested steps into a plan and its shape, and checks them for mistakes in the nesting."""

from collections.abc import Iterator, Sequence
from typing import Any

from sagas.definition.groups import MAX_CHILDREN, ForEach, Group, If, Parallel, SubSaga
from sagas.definition.shape import Kind, Layout, Node, Shape
from sagas.definition.step import BaseStep, overrides
from sagas.errors import DefinitionError

_KINDS = {If: Kind.IF, Parallel: Kind.PARALLEL, SubSaga: Kind.SUB_SAGA, ForEach: Kind.FOR_EACH}


def kind_of(step: BaseStep[Any]) -> Kind:
    return next((kind for cls, kind in _KINDS.items() if isinstance(step, cls)), Kind.STEP)


def is_optional(step: BaseStep[Any]) -> bool:
    """Only True counts, because any other value is the user's own attribute that happens to have this name."""
    return step.optional is True


def is_always_undone(step: BaseStep[Any]) -> bool:
    return step.always_undo is True


def holds_clean_up(step: BaseStep[Any]) -> bool:
    """A branch is part of its saga, so its `always_undo` steps are undone only when that saga succeeds."""
    return isinstance(step, Parallel) and not is_always_undone(step) and any(map(is_always_undone, walk([step])))


def parts_of(step: object) -> list[Any]:
    """Returns the lists of steps inside an `If` or a `Parallel`."""
    if isinstance(step, If):
        return [step.then, step.otherwise]
    return step.branches if isinstance(step, Parallel) else []


def walk(steps: Sequence[Any]) -> Iterator[Any]:
    """Yields each step, followed by the steps nested in it. The steps of child sagas are left out."""
    for step in steps:
        yield step
        for part in parts_of(step):
            if not isinstance(part, list | tuple):
                raise DefinitionError(f"{step.name}: `then` and `otherwise` must be lists of steps, not {part!r}.")
            yield from walk(part)


def lay_out(steps: Sequence[BaseStep[Any]]) -> Layout:
    layout = Layout()
    for step in steps:
        parts = [lay_out(part) for part in parts_of(step)]
        options: dict[str, Any] = {}
        if isinstance(step, If):
            options = {"then": len(parts[0].plan), "otherwise": len(parts[1].plan)}
        elif isinstance(step, Parallel):
            options, parts = {"branches": tuple(parts), "concurrency": len(parts)}, []
        elif isinstance(step, ForEach):
            options = {"concurrency": step.concurrency, "tolerant": step.tolerate_failures}
        node = Node(kind_of(step), is_optional(step), **options)
        for part in Layout((step.name,), Shape.of({0: node})), *parts:
            layout = layout.then(part)
    return layout


def check_nesting(owner: str, step: BaseStep[Any]) -> None:
    if is_optional(step) and step.irreversible:
        raise DefinitionError(f"{owner} is both optional and irreversible. An optional step must be undoable.")
    is_undoable = isinstance(step, Group) or (overrides(step, BaseStep, "compensate") and not step.irreversible)
    if is_always_undone(step) and not is_undoable:
        raise DefinitionError(f"{owner} sets `always_undo`, so it needs a `compensate` and cannot be irreversible.")
    if not isinstance(step, Group | If):
        return
    for option in "atomic", "timeout", "irreversible":
        if getattr(step, option):
            raise DefinitionError(f"{owner} holds other steps, so it cannot set `{option}`. Set that on them.")
    if overrides(step, BaseStep, "compensate"):
        raise DefinitionError(f"{owner} has a `compensate` that can never run. Put the undos on the steps it holds.")
    if isinstance(step, If):
        if not callable(step.condition):
            raise DefinitionError(f"{owner}: the condition must be a function of the context, not {step.condition!r}.")
        if is_optional(step) or overrides(step, BaseStep, "applies"):
            raise DefinitionError(f"{owner} is an If, so it takes no `optional` or `applies`. Set that on its steps.")
    elif isinstance(step, Parallel):
        if not step.branches or not all(step.branches):
            raise DefinitionError(f"{owner} has no branch, or an empty one. Give each at least one step.")
    elif isinstance(step, SubSaga) and not overrides(step, SubSaga, "context_for"):
        raise DefinitionError(f"{owner} has no `context_for` method.")
    elif isinstance(step, ForEach):
        if not overrides(step, ForEach, "contexts_for"):
            raise DefinitionError(f"{owner} has no `contexts_for` method.")
        if type(step.concurrency) is not int or not 1 <= step.concurrency <= MAX_CHILDREN:
            raise DefinitionError(
                f"{owner}: `concurrency` must be from 1 to {MAX_CHILDREN:,}, not {step.concurrency!r}."
            )
        if type(step.tolerate_failures) is not bool:
            raise DefinitionError(f"{owner}: `tolerate_failures` must be True or False.")
