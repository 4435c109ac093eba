"""Describes the declarations as JSON, and compares them with an earlier description. Nothing here uses a database.

Projects commit these descriptions, so a later release must go on reading this format.
"""

from collections.abc import Collection, Iterator
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from sagas._conf import config
from sagas._text import printable
from sagas.definition import registry
from sagas.definition.blueprint import Blueprint, child_of
from sagas.definition.groups import ForEach, SubSaga
from sagas.definition.layout import walk
from sagas.definition.step import overrides
from sagas.deploys import problems, schemas
from sagas.deploys.problems import Problem
from sagas.deploys.schemas import ModelSchema, schema_of
from sagas.errors import InvalidArgument

_FORMAT = "django-rq-sagas declarations"
_VERSION = 1


class _Step(BaseModel):
    kind: str
    retired: bool = False
    #: The type of the children of a `SubSaga` or a `ForEach`, and whether the step collects their results.
    child: str | None = None
    collects: bool = False


class _Saga(BaseModel):
    context: ModelSchema
    steps: dict[str, _Step]
    queues: list[str]
    phases: list[str]
    events: dict[str, ModelSchema]


class Description(BaseModel):
    sagas: dict[str, _Saga]
    carriers: dict[str, Literal["optional", "required"]]

    def as_json(self) -> dict[str, Any]:
        body = self.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        return {"format": _FORMAT, "version": _VERSION, **body}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Description":
        if data.get("format") != _FORMAT:
            raise InvalidArgument("It was not written by `sagas describe`.")
        if data.get("version") != _VERSION:
            raise InvalidArgument(f"Its format has the version {data.get('version')!r}, and only {_VERSION} is known.")
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            first = error.errors(include_input=False)[0]
            place = ".".join(map(str, first["loc"]))[:200]
            raise InvalidArgument(printable(f"It is damaged at {place}: {first['msg']}.")) from None


def describe() -> Description:
    return Description(
        sagas={name: _describe_saga(blueprint) for name, blueprint in registry.blueprints.items()},
        carriers={
            name: "required" if getattr(carrier, "required", False) else "optional" for name, carrier in config().CARRY
        },
    )


def _describe_saga(blueprint: Blueprint) -> _Saga:
    on_transitions = [each.step for each in blueprint.graph.transitions if each.step] if blueprint.graph else []
    live = {step.name for step in walk([*(blueprint.steps[name] for name in blueprint.plan), *on_transitions])}
    steps = {
        name: _Step(
            kind=blueprint.rules.steps[name].kind.value,
            retired=name not in live,
            child=child.name if (child := child_of(step)) else None,
            collects=any(isinstance(step, kind) and overrides(step, kind, "collect") for kind in (SubSaga, ForEach)),
        )
        for name, step in blueprint.steps.items()
    }
    return _Saga(
        context=schema_of(blueprint.context_type),
        steps=steps,
        queues=sorted(blueprint.queues()),
        phases=sorted(blueprint.rules.phases),
        events={name: schema_of(event) for name, event in blueprint.events.items()},
    )


def problems_since(old: Description, served: Collection[str]) -> Iterator[Problem]:
    """Assumes that sagas of the old code are stored at every point that they can reach."""
    new = describe()
    for name, saga in old.sagas.items():
        for queue in saga.queues:
            yield from problems.queue_problems(queue, served)
        if name in new.sagas:
            yield from _saga_problems(name, saga, new)
        else:
            yield problems.missing_saga(name)
    for name in sorted(old.carriers.keys() - new.carriers.keys()):
        yield Problem("carrier", f"The carrier {name!r} is gone.", "Keep it until the sagas that carry it have ended.")
    for name in sorted(new.carriers.keys() - old.carriers.keys()):
        if new.carriers[name] == "required":
            fix = "Make it required only when the sagas that were started without it have ended."
            yield Problem("carrier", f"The carrier {name!r} is new and required.", fix)


def _saga_problems(saga: str, old: _Saga, described: Description) -> Iterator[Problem]:
    new = described.sagas[saga]
    for name, was in old.steps.items():
        for problem in _step_problems(saga, name, was, new.steps.get(name), described):
            yield _after_retirement(problem) if was.retired else problem
    for phase in old.phases:
        if phase not in new.phases:
            yield problems.missing_phase(saga, phase)
    yield from _field_problems("context", f"the context of {saga}", old.context, new.context)
    for name, schema in old.events.items():
        if name in new.events:
            yield from _field_problems("event", f"the event {name}", schema, new.events[name])
        else:
            yield problems.missing_event(saga, name)


def _step_problems(saga: str, name: str, old: _Step, new: _Step | None, described: Description) -> Iterator[Problem]:
    if new is None:
        yield problems.missing_step(saga, name)
    elif new.kind != old.kind:
        yield problems.changed_kind(saga, name, old.kind, new.kind)
    elif old.child and new.child and new.collects and old.child != new.child:
        was, now = described.sagas.get(old.child), described.sagas.get(new.child)
        if was is None or now is None or was.context != now.context:
            yield problems.changed_child(saga, name, old.child, new.child)


def _after_retirement(problem: Problem) -> Problem:
    fix = "It was retired. Run `sagas preflight` on the production database to see whether a saga still needs it."
    return problem._replace(fix=fix, is_warning=True)


def _field_problems(kind: str, what: str, old: ModelSchema, new: ModelSchema) -> Iterator[Problem]:
    for change in schemas.changes(old, new):
        subject = f"In {what}, the field {change.path}" if change.path else what[0].upper() + what[1:]
        unsure = "Run `sagas preflight` on the production database to be sure."
        fix = problems.RENAME_FIX if change.is_rename else unsure if change.is_warning else problems.FIELD_FIX
        yield Problem(kind, f"{subject} {change.what}.", fix, change.is_warning)
