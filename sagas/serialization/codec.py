"""Converts contexts and events to and from JSON.

A value either loads exactly as it was stored, or is refused with an error that names the field.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails, from_json

from sagas._conf import config
from sagas._text import suggest
from sagas.errors import InvalidContext, SagaError
from sagas.serialization import advice
from sagas.serialization.document import ABSENT, Document, Path, dotted, keep_unknown, to_json
from sagas.serialization.secrets import DumpInspector, parts_of, restore_unset

M = TypeVar("M", bound=BaseModel)

MAX_DEPTH = 64

_DUMP: dict[str, Any] = {"by_alias": False, "round_trip": True, "warnings": False}


def _refusal(model: type[BaseModel], problem: str) -> SagaError:
    error: type[SagaError] = getattr(model, "__invalid_error__", InvalidContext)
    return error(f"{model.__name__}: {problem}")


def _explain(model: type[BaseModel], details: list[ErrorDetails], given: object = None) -> str:
    problems = []
    for detail in details[:10]:
        path, message = detail["loc"], detail["msg"]
        if detail["type"] == "extra_forbidden":
            hint = suggest(str(path[0]), model.model_fields) if len(path) == 1 else ""
            message = f"No such field.{hint}".rstrip(".")
        elif of_orm := advice.about_orm(_part_at(given, path).__class__):
            message = of_orm
        elif form := advice.FORMS.get(detail["type"]):
            message = f"{message}. Give {form}"
        problems.append(f"{dotted(path)}: {message}" if path else message)
    return "; ".join(problems)


def coerce(model: type[M], value: object, *, strict: bool | None = None) -> M:
    """Returns an instance of exactly `model`, given one or a dict. A misspelt field is an error at any depth."""
    if type(value) is model:
        return value
    if not isinstance(value, Mapping):
        raise _refusal(model, f"expected an instance of this class or a dict, not {type(value).__name__}.")
    fields = dict(value)
    try:
        return model.model_validate(fields, strict=strict, by_name=True, extra="forbid")
    except ValidationError as error:
        details = error.errors(include_input=False)
    if all(detail["type"] == "extra_forbidden" for detail in details):
        # A model that allows extra fields keeps them, and in that case nothing was misspelt.
        try:
            lenient = model.model_validate(fields, strict=strict, by_name=True)
            details = [detail for detail in details if not _holds(lenient, detail["loc"])]
            if not details:
                return lenient
        except ValidationError:
            pass
    raise _refusal(model, _explain(model, details, fields))


def _part_at(value: object, path: Path) -> object:
    """Follows the path as far as it can. The path of a pydantic error also names union members, which are skipped."""
    for key in path:
        value = parts_of(value).get(key, value)
    return value


def _holds(value: Any, path: Path) -> bool:
    try:
        for part in path:
            value = parts_of(value)[part]
    except LookupError:
        return False
    return True


def load(model: type[M], document: Document) -> M:
    try:
        try:
            value = model.model_validate_json(document.plain, by_name=True, by_alias=False)
        except ValidationError:
            # Newer code may have stored fields that this code lacks.
            value = model.model_validate_json(document.plain, by_name=True, by_alias=False, extra="ignore")
    except ValidationError as error:
        raise _refusal(model, _explain(model, error.errors(include_input=False))) from None
    except KeyboardInterrupt:
        raise
    except BaseException as error:
        raise _refusal(model, f"a validator raised {type(error).__name__}: {error}") from error
    restore_unset(value, document)
    return value


def serialize(value: BaseModel, as_loaded: Document | None = None) -> Document:
    """Returns the stored form, without checking that it loads again.

    `as_loaded` is the form that the value had when user code was given it.
    """
    text, data = _dumped(value)
    return _surveyed(text, data, DumpInspector(value, data, ABSENT if as_loaded is None else as_loaded.data))


def serialize_loaded(value: BaseModel) -> Document:
    """Serializes a value that has just been loaded, whose defaults therefore cannot have been changed in place."""
    text, data = _dumped(value)
    return _surveyed(text, data, DumpInspector(value, data, data))


def _surveyed(text: str, data: dict[str, Any], survey: DumpInspector) -> Document:
    if survey.secrets or survey.has_sorted:
        return Document.of(data, tuple(survey.secrets), tuple(survey.unset))
    return Document(text, data, (), tuple(survey.unset))


def _dumped(value: BaseModel) -> tuple[str, dict[str, Any]]:
    model = type(value)
    try:
        text = value.model_dump_json(**_DUMP)
        data = from_json(text)
    except Exception as error:
        culprit = next((name for name in model.model_fields if not _dumps(value, name)), "a field")
        problem = f"{culprit}: cannot be stored as JSON ({error})"
        if "unknown type" in problem:
            problem += f". To store a type of your own, {advice.OWN_TYPE}."
        of_orm = advice.orm_values(parts_of(value).get(culprit), (culprit,))
        raise _refusal(model, next(of_orm, problem)) from None
    if text.count("{") + text.count("[") > MAX_DEPTH:
        for name, item in data.items():
            if _deeper_than(item, MAX_DEPTH - 1):
                raise _refusal(model, f"{name}: nests deeper than the limit of {MAX_DEPTH} levels.")
    return text, data


def dump(value: BaseModel) -> Document:
    """Returns the stored form, after checking that it loads as an equal value."""
    return round_trip(value)[0]


def round_trip(value: M, as_loaded: Document | None = None) -> tuple[Document, M]:
    """Does what `dump` does, and also returns the value that the check loaded."""
    model = type(value)
    document = serialize(value, as_loaded)
    size, limit = len(document.plain.encode(errors="surrogatepass")), config().MAX_CONTEXT_BYTES
    if size > limit:
        largest = max(document.data, key=lambda name: len(to_json(document.data[name])), default="none")
        raise _refusal(
            model, f"{size:,} bytes as JSON is over MAX_CONTEXT_BYTES ({limit:,}). The largest field is {largest}."
        )
    loaded = load(model, document)
    path = _first_difference(value, loaded, ())
    if path is not None:
        raise _refusal(
            model,
            f"{dotted(path)}: would not come back from storage as it went in. Give the field an exact type, "
            "and do not exclude it or change it in a validator.",
        )
    return document, loaded


def merge(model: type[BaseModel], stored: Document, seen: Document, after: Document) -> Document:
    """Returns what to store for `after`, given that this code loaded `stored` as `seen`.

    Fields that this code does not know are kept, unless they change the value that loads. That can happen when a
    validator still reads a field's old name.
    """

    def is_faithful(document: Document) -> bool:
        try:
            return document is after or serialize(load(model, document)).data == serialize(load(model, after)).data
        except SagaError:
            return False

    if stored is seen:
        return after
    merged, names = keep_unknown(stored, seen, after)
    if is_faithful(merged):
        return merged
    harmless = {name for name in names if is_faithful(keep_unknown(stored, seen, after, {name})[0])}
    merged = keep_unknown(stored, seen, after, harmless)[0]
    return merged if is_faithful(merged) else after


def update(model: type[BaseModel], stored: Document, values: Mapping[str, Any]) -> tuple[Document, Document]:
    """Returns the stored value as this code sees it, and a copy in which the given fields are replaced."""
    try:
        current = load(model, stored)
    except SagaError:
        # The stored value does not load, but the new values may repair it.
        seen = Document.of(
            {name: item for name, item in stored.data.items() if name in model.model_fields}, stored.secrets
        )
        fields: Mapping[str, Any] = seen.data
    else:
        seen, fields = serialize_loaded(current), parts_of(current)
    updated = coerce(model, {**fields, **values}, strict=False)
    for names in (names for names, path in seen.unset if not path):
        updated.model_fields_set.difference_update(set(names.split(" ")) - values.keys())
    return seen, round_trip(updated, seen)[0]


def first_set_difference(given: Any, stored: Any, path: Path = ()) -> Path | None:
    """Returns the path of the first value that differs, leaving out the fields of `given` that were never set."""
    new, old = parts_of(given), parts_of(stored)
    if isinstance(given, BaseModel) and type(given) is type(stored):
        new = {name: item for name, item in new.items() if name in given.model_fields_set}
    elif isinstance(given, set | frozenset) or not new or type(given) is not type(stored) or new.keys() != old.keys():
        return None if given == stored else path
    found = (first_set_difference(item, old.get(key, ABSENT), (*path, key)) for key, item in new.items())
    return next((difference for difference in found if difference is not None), None)


def _dumps(value: BaseModel, field: str) -> bool:
    try:
        from_json(value.model_dump_json(include={field}, **_DUMP))
    except Exception:
        return False
    return True


def _deeper_than(value: Any, levels: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return levels == 0 or any(_deeper_than(item, levels - 1) for item in items)


def _first_difference(before: Any, after: Any, path: Path) -> Path | None:
    if isinstance(before, datetime) and isinstance(after, datetime):
        # Across time zones, == is never true during the hour that a clock change repeats.
        return None if before.isoformat() == after.isoformat() else path
    if before == after:
        return None
    old, new = parts_of(before), parts_of(after)
    if type(before) is not type(after) or old.keys() != new.keys() or not (old or path == ()):
        return path
    found = (_first_difference(old[key], new[key], (*path, key)) for key in old)
    return next((difference for difference in found if difference is not None), None)
