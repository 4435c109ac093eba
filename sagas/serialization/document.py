"""A context or an event in its stored form, which can be shown and compared without its class."""

import json
from collections.abc import Container, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, TypeAlias

import pydantic_core

from sagas.serialization import encryption

Path: TypeAlias = tuple[str | int, ...]
#: Each entry describes a model with fields that were never set. It holds their names, joined by spaces, and its path.
Unset: TypeAlias = tuple[tuple[str, Path], ...]

MASK = "**********"
# This key lists the paths of the secrets, so that they stay masked once the class is gone. No field can have this name.
_SECRETS = "$secrets"
# This marker begins an entry of the `$secrets` list that holds a model's unset fields and then its path. Code that does
# not know the marker drops the entry with the next change to the context. A separate key would be kept and go stale.
_UNSET = "$unset"
_UNREADABLE = "(unreadable)"
ABSENT: Any = object()


to_json = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def dotted(path: Path) -> str:
    return ".".join(map(str, path))


@dataclass(frozen=True, slots=True, repr=False)
class Document:
    """The stored form of a context or an event.

    Its repr shows no values, because error reporters record the reprs of local variables.
    """

    #: The fields as JSON text, with the secrets unmasked.
    plain: str
    #: The same fields as Python values. They are never changed in place.
    data: dict[str, Any]
    secrets: tuple[Path, ...] = ()
    unset: Unset = ()

    @classmethod
    def parse(cls, text: str) -> "Document":
        """Reads stored text. Raises a `SagaError` if it is erased or damaged, or if this process lacks its key."""
        if text.startswith(encryption.ERASED):
            raise encryption.erased()
        text = encryption.DOCUMENT.decrypt(text)
        try:
            data = pydantic_core.from_json(text)
        except ValueError:
            raise encryption.damaged() from None
        if (entries := data.pop(_SECRETS, None)) is None:
            return cls(text, data)
        secrets = tuple(tuple(entry) for entry in entries if entry[0] != _UNSET)
        return cls.of(data, secrets, tuple((entry[1], tuple(entry[2:])) for entry in entries if entry[0] == _UNSET))

    @classmethod
    def of(cls, data: dict[str, Any], secrets: tuple[Path, ...], unset: Unset = ()) -> "Document":
        return cls(pydantic_core.to_json(data).decode(), data, secrets, unset)

    @property
    def text(self) -> str:
        """The text that goes into the database. If it is encrypted, it is different each time."""
        if encryption.writing_key() is None:
            return self._with_secrets()
        return encryption.DOCUMENT.encrypt(self._with_secrets(), encryption.refused_fields(self.data.items()))

    def _with_secrets(self) -> str:
        if not (self.secrets or self.unset) or not self.data:
            return self.plain
        entries = [*self.secrets, *((_UNSET, names, *path) for names, path in self.unset)]
        return f'{self.plain[:-1]},"{_SECRETS}":{pydantic_core.to_json(entries).decode()}}}'

    def masked(self) -> dict[str, Any]:
        data: dict[str, Any] = self.data
        for path in self.secrets:
            data = _masking(data, path)
        return data


def shown(text: str) -> dict[str, Any]:
    """Returns the fields of stored text for a page, with secrets masked. If it cannot be read, the result says why."""
    try:
        return Document.parse(text).masked()
    except encryption.Unreadable as error:
        return {} if text.startswith(encryption.ERASED) else {_UNREADABLE: str(error)}


def shown_changes(text: str) -> list[dict[str, Any]]:
    """Returns the stored changes of a history entry. If they cannot be read, the result says why."""
    try:
        found: list[dict[str, Any]] = json.loads(encryption.CHANGES.decrypt(text) or "[]")
    except encryption.Unreadable as error:
        return [{"path": _UNREADABLE, "after": str(error)}]
    return found


def _masking(value: Any, path: Path) -> Any:
    """Returns `value` with the part at `path` masked. Only the containers along the path are copied."""
    if not path:
        return MASK
    if not isinstance(value, dict | list) or (inner := value_at(value, path[:1])) is ABSENT:
        return value
    copy: Any = value.copy()
    copy[path[0]] = _masking(inner, path[1:])
    return copy


def value_at(value: Any, path: Path) -> Any:
    for part in path:
        if value == MASK:
            break
        try:
            value = value[part] if isinstance(value, dict | list) else ABSENT  # type: ignore[index]
        except (LookupError, TypeError):
            return ABSENT
    return value


def changes(before: Document, after: Document) -> list[dict[str, Any]]:
    """Lists each difference as `path`, `before` and `after`, with secrets masked. An absent side is left out."""
    if before.plain == after.plain:
        return []
    found: list[tuple[Path, Any, Any]] = []
    secrets = before.secrets + after.secrets
    _compare(before.data, after.data, (), secrets, found)
    if secrets:
        shown = before.masked(), after.masked()
        found = [(path, value_at(shown[0], path), value_at(shown[1], path)) for path, _, _ in found]
    return [_describe(*each) for each in found]


def _describe(path: Path, before: Any, after: Any) -> dict[str, Any]:
    change = {"path": dotted(path), "before": before, "after": after}
    return {name: value for name, value in change.items() if value is not ABSENT}


def _compare(before: Any, after: Any, path: Path, secrets: tuple[Path, ...], found: list[Any]) -> None:
    kind = type(before) if type(before) is type(after) and path not in secrets else None
    if kind is dict:
        for key in before | after:
            if (old := before.get(key, ABSENT)) != (new := after.get(key, ABSENT)):
                _compare(old, new, (*path, key), secrets, found)
    elif kind is list and len(before) <= len(after):
        for index, (old, new) in enumerate(zip_longest(before, after, fillvalue=ABSENT)):
            if old != new:
                _compare(old, new, (*path, index), secrets, found)
    else:
        found.append((path, before, after))


def keep_unknown(
    stored: Document, seen: Document, after: Document, only: Container[str] | None = None
) -> tuple[Document, set[str]]:
    """Adds to `after` the fields of `stored` that this code did not see. Returns the result and those fields' names."""
    moved: dict[Path, Path] = {}

    def graft(stored: Any, seen: Any, after: Any, old: Path, new: Path) -> Any:
        if stored == seen:
            return after
        if all(isinstance(each, dict) for each in (stored, seen, after)):
            merged = dict(after)
            for key, value in stored.items():
                if key in seen and key in after:
                    merged[key] = graft(value, seen[key], after[key], (*old, key), (*new, key))
                elif key not in seen and key not in after and (only is None or key in only):
                    merged[key] = value
                    moved[(*old, key)] = (*new, key)
            return merged
        if all(isinstance(each, list) for each in (stored, seen, after)) and len(stored) == len(seen):
            return [
                item if was is None else graft(stored[was], seen[was], item, (*old, was), (*new, index))
                for index, (item, was) in enumerate(zip(after, _origins(seen, after), strict=True))
            ]
        return after

    data = graft(stored.data, seen.data, after.data, (), ())
    secrets = [
        (*new, *path[len(old) :]) for old, new in moved.items() for path in stored.secrets if path[: len(old)] == old
    ]
    kept = Document.of(data, (*after.secrets, *secrets), (*after.unset, *_moved_unset(stored, moved)))
    return kept if moved else after, {str(path[-1]) for path in moved}


def _moved_unset(stored: Document, moved: dict[Path, Path]) -> Iterator[tuple[str, Path]]:
    """Keeps an unknown field marked as unset, because a merge would otherwise take its default for a change."""
    for names, holder in stored.unset:
        for name in names.split(" "):
            path = (*holder, name)
            for length in range(1, len(path) + 1):
                if (new := moved.get(path[:length])) is not None:
                    yield name, (*new, *path[length:])[:-1]


def _origins(seen: list[Any], after: list[Any]) -> list[int | None]:
    """Returns the earlier index of each item: that of an equal item if it moved, or its own if it was edited."""
    places: dict[str, list[int]] = {}
    for index in reversed(range(len(seen))):
        places.setdefault(to_json(seen[index]), []).append(index)
    equal = [free.pop() if (free := places.get(to_json(item))) else None for item in after]
    unclaimed = set(range(len(seen))) - set(equal)
    return [index if was is None and index in unclaimed else was for index, was in enumerate(equal)]
