"""Records what pydantic's JSON leaves out of a model: the values of its secrets, and which fields were set."""

import dataclasses
from collections import deque
from collections.abc import Iterable, Mapping
from datetime import date, datetime
from decimal import Decimal
from typing import Any
from uuid import UUID

from pydantic import BaseModel, Secret, SecretBytes, SecretStr
from pydantic_core import to_jsonable_python

from sagas.serialization.document import ABSENT, MASK, Document, Path, to_json, value_at

_SECRET_TYPES = (SecretStr, SecretBytes, Secret)
_SCALARS = frozenset([str, int, float, bool, type(None), Decimal, UUID, datetime, date])
_SEQUENCES = (list, tuple, set, frozenset, deque)


def parts_of(value: Any) -> Mapping[Any, Any]:
    """Returns the items of a container, by field name, key or position."""
    if type(value) is list:
        return dict(enumerate(value))
    if isinstance(value, BaseModel):
        fields, declared = value.__dict__, type(value).__pydantic_fields__
        if len(fields) != len(declared):  # A cached property keeps its value there too.
            fields = {name: item for name, item in fields.items() if name in declared}
        return fields | value.__pydantic_extra__ if value.__pydantic_extra__ else fields
    if isinstance(value, Mapping):
        return value
    if isinstance(value, _SEQUENCES):
        return dict(enumerate(value))
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {}


def _unwrapped(value: Any) -> Any:
    while getattr(value, "__pydantic_root_model__", False):
        value = value.root
    return value


def _as_dumped(value: Any, data: Any) -> Mapping[Any, Any]:
    parts = parts_of(value)
    if type(data) is dict and parts is value and len(data) == len(parts):
        return dict(zip(data, parts.values(), strict=True))  # JSON has turned its keys into text.
    return parts


class DumpInspector:
    """Completes `data`, which pydantic dumped from `value`, and lists its secrets and its unset fields.

    It puts each secret's value where pydantic wrote asterisks. It also sorts each set, so that equal contexts have
    equal data. `as_loaded` is the data from before user code had the value, if that is known.
    """

    def __init__(self, value: Any, data: Any, as_loaded: Any = ABSENT) -> None:
        self.secrets: list[Path] = []
        self.unset: list[tuple[str, Path]] = []
        self.has_sorted = False
        self._as_loaded = as_loaded
        self._walk(value, data, ())

    def _walk(self, value: Any, data: Any, path: Path) -> None:
        value, first_unset = _unwrapped(value), len(self.unset)
        if isinstance(value, set | frozenset) and type(data) is list and len(data) == len(value):
            self._walk_parts(value, dict(enumerate(self._sort(value, data))), data, path)
            del self.unset[first_unset:]  # The items of a set have no position to find them by.
            return
        parts = _as_dumped(value, data)
        self._walk_parts(value, parts, data, path)
        given = getattr(value, "__pydantic_fields_set__", parts)
        if len(given) < len(parts):
            unassigned = ((name, item) for name, item in parts.items() if name not in given)
            if names := [name for name, item in unassigned if self._is_untouched(value, name, item, data, path)]:
                self.unset.insert(first_unset, (" ".join(names), path))

    def _walk_parts(self, value: Any, parts: Mapping[Any, Any], data: Any, path: Path) -> None:
        if _SCALARS.issuperset(map(type, parts.values())):
            return
        for key, item in parts.items():
            if type(item) in _SCALARS or _is_flat(item):
                continue
            try:
                dumped = data[key]
            except (LookupError, TypeError):
                # The field is excluded, or reshaped by a serializer. The codec's round trip decides whether that is
                # safe.
                continue
            if isinstance(item, _SECRET_TYPES):
                if dumped == MASK or (isinstance(item, Secret) and dumped == str(item)):
                    holder = value.model_config if isinstance(value, BaseModel) else {"ser_json_bytes": "base64"}
                    mode: Any = holder.get("ser_json_bytes", "utf8")
                    data[key] = to_jsonable_python(item.get_secret_value(), bytes_mode=mode)
                self.secrets.append((*path, key))
            elif isinstance(dumped, dict | list):
                self._walk(item, dumped, (*path, key))

    def _sort(self, value: Iterable[Any], data: list[Any]) -> list[Any]:
        """Sorts the dumped items in place, and returns the set's own items in the same order."""
        items = list(value)
        DumpInspector(
            items, data
        )  # This first pass fills in secrets and sorts inner sets, since the order depends on both.
        order = sorted(range(len(data)), key=lambda index: _sort_key(data[index]))
        data[:], self.has_sorted = [data[index] for index in order], True
        return [items[index] for index in order]

    def _is_untouched(self, model: BaseModel, name: str, item: Any, data: Any, path: Path) -> bool:
        """Says whether an unset field still has its default value.

        pydantic does not notice a change in place, such as an append, and `exclude_unset` would lose that change.
        """
        if type(item) in _SCALARS and path:
            return True
        # A factory may give another value each time, so the default alone cannot tell.
        if (before := value_at(self._as_loaded, (*path, name))) is not ABSENT and before == value_at(data, (name,)):
            return True
        if type(item) in _SCALARS:
            return before is ABSENT
        field = type(model).__pydantic_fields__.get(name)
        return field is not None and item == field.get_default(call_default_factory=True, validated_data=model.__dict__)


def _sort_key(dumped: Any) -> tuple[float, str]:
    return dumped if isinstance(dumped, int | float) else 0, to_json(dumped)


def _is_flat(item: Any) -> bool:
    """Says whether this is a model of scalars that were all set. Large contexts are mostly lists of such models."""
    given = getattr(item, "__pydantic_fields_set__", None)
    if given is None or item.__pydantic_extra__:
        return False
    fields = item.__dict__
    return len(given) == len(fields) and _SCALARS.issuperset(map(type, fields.values()))


def restore_unset(loaded: BaseModel, document: Document) -> None:
    for names, path in document.unset:
        value: Any = _unwrapped(loaded)
        data: Any = document.data
        try:
            for key in path:
                value = _unwrapped(value[int(key)] if type(value) is list else _as_dumped(value, data)[key])
                data = data[key]
        except (LookupError, TypeError, ValueError):
            continue  # A deploy has changed the shape.
        if isinstance(value, BaseModel):
            value.__pydantic_fields_set__.difference_update(names.split(" "))
