"""System checks for declarations that are legal, but probably not what was meant."""

import collections.abc
import dataclasses
import inspect
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

from django.apps import apps
from django.core import checks
from pydantic import BaseModel, PydanticUserError, TypeAdapter

from sagas._conf import config
from sagas._text import suggest
from sagas.checks.levels import new_finding
from sagas.definition import registry
from sagas.definition.blueprint import Blueprint, child_of, permission_of, with_descendants
from sagas.definition.declaration import Declaration
from sagas.definition.groups import If, SubSaga
from sagas.definition.layout import is_always_undone, parts_of
from sagas.definition.phases import leaves_machine, reachable_from, stored_name
from sagas.definition.step import BaseStep, Step, overrides
from sagas.errors import ConfigurationError

#: Maps the names that other libraries use to the names of the same options and methods here.
_SYNONYMS = {
    "undo": "compensate",
    "rollback": "compensate",
    "revert": "compensate",
    "compensation": "compensate",
    "retries": "retry",
    "max_retries": "retry",
    "retry_policy": "retry",
    "should_execute": "applies",
    "condition": "applies",
    "on_success": "on_completed",
    "on_failure": "on_failed",
    "verify_undo": "verify_compensate",
}
#: An attribute of a released program may resemble one of these options, which 0.2.0 did not have.
_NEW_OPTIONS = (
    "always_undo",
    "expected_within",
    "operator_permission",
    "recheck_after",
    "search_fields",
    "settle_time",
    "verify_compensate",
    "verify_execute",
    "verify_timeout",
)
_UNTYPED = (Any, object, dict, list, tuple, set, frozenset)
_NOT_DATA = (
    type,
    collections.abc.Callable,
    collections.abc.Iterable,
    collections.abc.Iterator,
    collections.abc.Generator,
)


@checks.register("sagas")
def check_definitions(**kwargs: Any) -> list[checks.CheckMessage]:
    messages: list[checks.CheckMessage] = []
    for blueprint in list(registry.blueprints.values()):  # Reading the settings can import more sagas.
        found = [*_self_containment(blueprint)] or [*_undo_after_irreversible(blueprint)]
        found += [*_ignored(blueprint), *_missing_undos(blueprint), *_loops_without_commit(blueprint)]
        found += _unknown_permissions(blueprint)
        for holder in (blueprint.saga, *blueprint.steps.values()):
            found += _misspellings(holder)
        for model in (blueprint.context_type, *blueprint.event_types):
            found += _fields(model, model.__name__, set())
        messages += [message for message in found if message not in messages]
    return messages


def _undo_after_irreversible(blueprint: Blueprint) -> Iterator[checks.CheckMessage]:
    found: list[tuple[str, str]] = []
    _point_of_no_return(getattr(blueprint.saga, "steps", ()) if blueprint.graph is None else (), "", found)
    for name, point in found:
        yield checks.Warning(
            f"The undo of {name} can never run, since {point} is irreversible.",
            hint="Put irreversible steps last, and give them no `compensate`.",
            obj=blueprint.name,
            id="sagas.W002",
        )


def _point_of_no_return(steps: Sequence[BaseStep[Any]], point: str, found: list[tuple[str, str]]) -> str:
    """Returns the first irreversible step that is sure to have run once these steps have.

    Steps whose undo can never run are added to `found`. Those of a child saga are not, because the child may also run
    elsewhere, where its undos are of use.
    """
    for step in steps:
        inside = [_point_of_no_return(part, point, found) for part in parts_of(step)]
        if (child := child_of(step)) is not None and isinstance(step, SubSaga):
            inside = [_point_of_no_return(getattr(child.saga, "steps", ()), "", [])]
        if overrides(step, BaseStep, "compensate") and (point or step.irreversible) and not is_always_undone(step):
            found.append((step.name, point or step.name))
        if not overrides(step, BaseStep, "applies") and (all(inside) or not isinstance(step, If)):
            point = point or (step.name if step.irreversible else next(filter(None, inside), ""))
    return point


def _self_containment(blueprint: Blueprint) -> Iterator[checks.CheckMessage]:
    """Finds a saga that contains itself, which can happen if a step's `saga` is assigned after the declaration."""
    inside: set[str] = set()
    list(with_descendants(blueprint.steps.values(), inside))
    if blueprint.name in inside:
        hint = "Use a ForEach for repetition."
        yield checks.Error(f"{blueprint.name} contains itself.", hint=hint, obj=blueprint.name, id="sagas.E013")


def _ignored(blueprint: Blueprint) -> Iterator[checks.CheckMessage]:
    unusable: list[tuple[object, str, str]] = [
        (step, "gate", "a Gate") for name, step in blueprint.steps.items() if step.gate and name not in blueprint.gates
    ]
    if not blueprint.has_locks and overrides(blueprint.saga, Declaration, "locks"):
        unusable.append((blueprint.saga, "locks", "a method, locks(self, ctx)"))
    for holder, name, wanted in unusable:
        message = f"{type(holder).__name__}.{name} means nothing to the engine, as it is not {wanted}."
        yield checks.Warning(message, hint="If it is your own, begin its name with _.", id="sagas.W003")


def _missing_undos(blueprint: Blueprint) -> Iterator[checks.CheckMessage]:
    try:
        steps = blueprint.steps.values() if config().STRICT else ()
    except ConfigurationError:  # Another check reports this.
        return
    for step in steps:
        is_decided = step.irreversible or step.compensate is None or overrides(step, BaseStep, "compensate")
        if isinstance(step, Step) and not is_decided:
            hint = (
                "Give it a `compensate`. If it has nothing to undo, say `compensate = None` or `irreversible = True`."
            )
            yield new_finding(f"The step {step.name} has no undo.", hint, "015", blueprint.name)


def _loops_without_commit(blueprint: Blueprint) -> Iterator[checks.CheckMessage]:
    if (graph := blueprint.graph) is None:
        return
    for way in graph.transitions:
        steps = with_descendants([way.step]) if way.step and not (way.commit or leaves_machine(way)) else ()
        if any(overrides(step, BaseStep, "compensate") and not is_always_undone(step) for step in steps):
            onward = reachable_from(graph, stored_name(way.to), without_commit=True)
            if not onward.isdisjoint(map(stored_name, way.sources)):
                message = f"A loop has no commit, so one failure would undo every earlier round of {way!r}."
                hint = "Add commit=True to the transition that ends a round."
                yield new_finding(message, hint, "016", blueprint.name)


def _unknown_permissions(blueprint: Blueprint) -> Iterator[checks.CheckMessage]:
    for step in filter(permission_of, blueprint.steps.values()):
        known = {
            f"{opts.app_label}.{codename}"
            for opts in (model._meta for model in apps.get_models())
            for codename in (
                *dict(opts.permissions),
                *(f"{verb}_{opts.model_name}" for verb in opts.default_permissions),
            )
        }
        if (name := permission_of(step)) not in known:
            message = f"The `operator_permission` of {step.name} is {name!r}, which no model declares."
            hint = suggest(name, known, cutoff=0.8).strip() or "Add it to a model's Meta.permissions."
            yield new_finding(message, hint, "017", blueprint.name)


def _misspellings(holder: object) -> Iterator[checks.CheckMessage]:
    ours = [cls for cls in type(holder).__mro__ if cls.__module__.partition(".")[0] == "sagas"]
    known = {name for cls in ours for name in (*vars(cls), *inspect.get_annotations(cls)) if name[0] != "_"}
    written = {name for cls in type(holder).__mro__ if cls not in ours for name in vars(cls) if name[0] != "_"}
    # These three are never suggested, because they are too similar to `options`, `gates` and `blocks`.
    unused = known - written - {"optional", "gate", "locks"}
    for name in sorted(written - known):
        meant = _SYNONYMS.get(name)
        hint = f"Did you mean {meant!r}?" if meant in unused else suggest(name, unused, cutoff=0.8).strip()
        if hint:
            message = f"{type(holder).__name__}.{name} means nothing to the engine."
            is_new = any(repr(option) in hint for option in _NEW_OPTIONS)
            hint += " If not, begin its name with _."
            yield new_finding(message, hint, "003") if is_new else checks.Warning(message, hint=hint, id="sagas.W003")


def _fields(model: type[BaseModel], path: str, seen: set[type]) -> Iterator[checks.CheckMessage]:
    for name, field in model.model_fields.items():
        if field.exclude:
            message = f"{path}.{name} is excluded, so its value would be lost in storage."
            yield checks.Error(message, hint="Remove exclude=True. For a secret, use SecretStr.", id="sagas.E006")
        elif not _brings_own_schema(field.metadata):
            yield from _annotation(field.annotation, f"{path}.{name}", seen)


def _brings_own_schema(metadata: Any) -> bool:
    return any(
        hasattr(each, "__get_pydantic_core_schema__") and "Validator" not in repr(type(each)) for each in metadata
    )


def _annotation(annotation: Any, path: str, seen: set[type]) -> Iterator[checks.CheckMessage]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        if not _brings_own_schema(arguments[1:]):
            yield from _annotation(arguments[0], path, seen)
    elif annotation in _UNTYPED or (origin in _UNTYPED and not arguments):
        yield checks.Warning(
            f"{path} has no exact type, so a Decimal, a date or a tuple in it will be refused.",
            hint="Give it an exact type; for plain JSON, pydantic.JsonValue.",
            id="sagas.W007",
        )
    elif (origin or annotation) in _NOT_DATA:
        yield _unstorable(path)
    elif origin is not None:
        for argument in () if origin is Literal else arguments:
            yield from _annotation(argument, path, seen)
    elif isinstance(annotation, type) and annotation not in seen:
        if issubclass(annotation, BaseModel):
            yield from _fields(annotation, path, seen | {annotation})
        elif dataclasses.is_dataclass(annotation):
            for name, hint in _hints(annotation).items():
                yield from _annotation(hint, f"{path}.{name}", seen | {annotation})
        else:
            try:
                TypeAdapter(annotation)
            except PydanticUserError as error:
                if error.code == "schema-for-unknown-type":
                    yield _unstorable(path)


def _hints(cls: type) -> dict[str, Any]:
    try:
        return get_type_hints(cls, include_extras=True)
    except NameError:
        return {}


def _unstorable(path: str) -> checks.CheckMessage:
    message = f"{path} has a type that cannot be stored as JSON and loaded again."
    return checks.Error(message, hint="Keep plain data in a context: an id, not the object.", id="sagas.E006")
