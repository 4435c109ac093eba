"""Advice for error messages about fields that pydantic refuses, where its own message gives no remedy."""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress
from typing import Annotated, Any, get_args, get_type_hints

from django.db.models import Manager, Model, QuerySet
from pydantic import BaseModel, PydanticSchemaGenerationError, TypeAdapter

from sagas.errors import DefinitionError
from sagas.serialization.document import Path, dotted
from sagas.serialization.secrets import parts_of

OWN_TYPE = "give it a validator and a serializer, as under 'Your own types' in docs/guides/writing-sagas.md"

_DATE = "a date as YYYY-MM-DD, such as 2025-12-31"
_MOMENT = "a date and time as YYYY-MM-DDTHH:MM:SS with its offset, such as 2025-12-31T14:30:00+01:00"
_TIME = "a time as HH:MM or HH:MM:SS, such as 14:30"
_DURATION = "a duration as HH:MM:SS or in ISO 8601, such as 01:30:00 or P2DT3H"
#: The format to recommend for each type of pydantic error.
FORMS = {
    **dict.fromkeys(["date_type", "date_parsing", "date_from_datetime_parsing", "date_from_datetime_inexact"], _DATE),
    **dict.fromkeys(["datetime_type", "datetime_parsing", "datetime_from_date_parsing", "timezone_aware"], _MOMENT),
    **dict.fromkeys(["time_type", "time_parsing"], _TIME),
    **dict.fromkeys(["time_delta_type", "time_delta_parsing"], _DURATION),
}

_DEEPEST = 64


def about_orm(kind: type) -> str | None:
    """Returns advice if `kind` is a Django model, a queryset or a manager."""
    if issubclass(kind, Model):
        return (
            f"{kind.__name__} is a Django model, whose instances cannot be stored. "
            "Store its id, and load it in the step that needs it"
        )
    if issubclass(kind, QuerySet | Manager):
        return f"a {kind.__name__} cannot be stored. Store a list of ids, and load them in the step that needs them"
    return None


def orm_values(value: object, path: Path) -> Iterator[str]:
    """Yields a message for each model instance, queryset or manager inside `value`."""
    # `type()` would not see through a lazy object such as `request.user`, but `__class__` does.
    if advice := about_orm(value.__class__):
        yield f"{dotted(path)}: {advice}."
    elif len(path) < _DEEPEST and not isinstance(value, type):
        for key, part in parts_of(value).items():
            yield from orm_values(part, (*path, key))


def unknown_type(model: type[BaseModel]) -> DefinitionError | None:
    """Returns an error that names the field of `model` for which pydantic has no schema."""
    for name, field in model.model_fields.items():
        hint: Any = Annotated[field.annotation, None, *field.metadata]
        try:
            with suppress(NameError):
                TypeAdapter(hint)
        except PydanticSchemaGenerationError:
            advice = next(filter(None, map(about_orm, _classes_in(field.annotation, set()))), None)
            shown = field.annotation.__name__ if isinstance(field.annotation, type) else field.annotation
            advice = advice or f"{shown} cannot be stored as JSON. To store a type of your own, {OWN_TYPE}"
            return DefinitionError(f"{model.__name__}.{name}: {advice}.")
    return None


def _classes_in(hint: Any, seen: set[type]) -> Iterator[type]:
    inner = [*get_args(hint), getattr(hint, "__origin__", None)]
    if isinstance(hint, type) and hint not in seen:
        seen.add(hint)
        yield hint
        if dataclasses.is_dataclass(hint) or issubclass(hint, dict | tuple):
            with suppress(NameError):
                inner += get_type_hints(hint).values()
    for each in inner:
        if each is not None:
            yield from _classes_in(each, seen)
