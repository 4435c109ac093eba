"""Merges the contexts of a `Parallel` group's branches into the context of their saga.

The merge works on the stored forms, so that it includes fields which this code does not know. Secrets are compared by
value, and no message contains a value.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum
from functools import partial
from typing import Any

from pydantic import BaseModel

from sagas._conf import config
from sagas.errors import InvalidContext
from sagas.serialization import codec
from sagas.serialization.document import ABSENT, Document, value_at
from sagas.serialization.secrets import parts_of


@dataclass(frozen=True, slots=True)
class Conflict:
    """Says why the branches' changes cannot be merged."""

    message: str


class _Version:
    """One stored context, as this code reads it. The constructor raises `InvalidContext` if it does not load."""

    def __init__(self, model: type[BaseModel], stored: Document, base: Document) -> None:
        self.value = codec.load(model, stored)
        #: `known` has the fields that this code knows. `whole` has the unknown ones as well.
        self.known = codec.serialize_loaded(self.value)
        self.whole = codec.merge(model, stored, self.known, self.known)
        self._base = base

    def differs(self, other: "_Version", field: str, *, whole: bool = True) -> bool:
        mine, theirs = (self.whole, other.whole) if whole else (self.known, other.known)
        if _same(mine.data.get(field, ABSENT), theirs.data.get(field, ABSENT)):
            return False
        return not _same(self._without_new_defaults(mine, field), other._without_new_defaults(theirs, field))

    def _without_new_defaults(self, document: Document, field: str) -> Any:
        """Leaves out defaults that a deploy has added. No step changed them, yet they may differ between branches."""
        data = document.data
        for names, path in document.unset:
            for name in names.split(" "):
                if (*path, name)[0] == field and value_at(self._base.data, (*path, name)) is ABSENT:
                    data = _without(data, (*path, name))
        return data.get(field, ABSENT)


def merge_branches(
    model: type[BaseModel], base: Document, branches: Mapping[str, Document], group: str
) -> Document | Conflict:
    """Take each field from the branch that changed it. Raises `InvalidContext` if this code cannot judge that."""
    start = _Version(model, base, base)
    changed: dict[str, tuple[str, _Version]] = {}
    for name, stored in branches.items():
        branch = _Version(model, stored, base)
        for field in start.whole.data | branch.whole.data:
            if not branch.differs(start, field):
                continue
            first_name, first = changed.setdefault(field, (name, branch))
            if first is not branch and (problem := _clash(start, first, branch, field)):
                return Conflict(f"The branches {first_name} and {name} of {group} {problem}.")
    merged = _with_fields(start.whole, {field: branch.whole for field, (_, branch) in changed.items()})
    try:
        result = _Version(model, merged, base)
        codec.dump(result.value)
    except InvalidContext as error:
        return Conflict(f"The changes of the branches of {group} do not fit together. {error}")
    for field, (name, branch) in changed.items():
        if result.differs(branch, field, whole=False):
            return Conflict(f"The change of the branch {name} of {group} to `{field}` would be lost in the merge.")
    return result.whole


def _clash(start: _Version, first: _Version, second: _Version, field: str) -> str:
    """Returns the reason why two branches' changes to one field conflict, or '' if they do not."""
    if all(each.differs(start, field, whole=False) for each in (first, second)):
        if not _same(*(each.known.data.get(field, ABSENT) for each in (first, second))):
            return f"gave `{field}` different values"
        if _has_grown_list(parts_of(start.value).get(field), parts_of(first.value).get(field)):
            return f"both added to a list in `{field}`"
        if config().STRICT and _has_changed_number(parts_of(start.value).get(field), parts_of(first.value).get(field)):
            return f"both changed a number in `{field}`"
        is_understood = not first.differs(second, field)
    elif field in start.known.data:
        is_understood = False
    else:
        before, after = (each.whole.data.get(field, []) for each in (start, first))
        # Two branches can both have dropped a field's old name.
        is_gone = field not in first.whole.data
        is_understood = not first.differs(second, field) and (is_gone or not _has_grown_list(before, after))
    if not is_understood:
        raise InvalidContext(f"Two branches changed `{field}`, which this code does not fully know.")
    return ""


def _has_grown_list(before: Any, after: Any) -> bool:
    """Detects an append. Two equal appends give two equal lists, and taking either one would lose an item."""
    if isinstance(before, set | frozenset) or before is None:
        return False
    old, new = parts_of(before), parts_of(after)
    if isinstance(before, Sequence) and len(old) < len(new) and all(item in after for item in before):
        return True
    # A list under a new key counts as having grown from an empty one.
    old = {key: [] for key, item in new.items() if isinstance(item, list)} | dict(old)
    return any(_has_grown_list(old.get(key), item) for key, item in new.items())


def _has_changed_number(before: Any, after: Any) -> bool:
    """Two equal additions give two equal totals, and taking either one would lose an addition."""
    if isinstance(before, int | float | Decimal) and not isinstance(before, bool | Enum):
        return bool(before != after)
    if isinstance(before, set | frozenset):
        return False
    old, new = parts_of(before), parts_of(after)
    if isinstance(before, Mapping):  # A number under a new key counts as having grown from zero.
        old = {key: 0 for key, item in new.items() if type(item) in (int, float, Decimal)} | dict(old)
    return any(_has_changed_number(old.get(key), item) for key, item in new.items())


def replay_branches(
    model: type[BaseModel], current: Document, branches: Sequence[tuple[Document, Document]]
) -> tuple[Document, str]:
    """Apply each branch's changes, from its first context to its second, as if the branches had run in this order.

    Returns the context, and a note for the history if some change could not be kept.
    """
    merged, overwritten = _Version(model, current, current).whole, set[str]()
    for base, stored in branches:
        before, after, data = _Version(model, base, base), _Version(model, stored, base), {}
        for field in before.whole.data | after.whole.data:
            if after.differs(before, field):
                old, new, now = (each.data.get(field, ABSENT) for each in (before.whole, after.whole, merged))
                data[field] = _replay(old, new, now, partial(overwritten.add, field))
        secrets = tuple(dict.fromkeys((*merged.secrets, *after.whole.secrets)))
        replayed = Document.of({field: value for field, value in data.items() if value is not ABSENT}, secrets)
        merged = _with_fields(merged, dict.fromkeys(data, replayed))
    try:
        result = _Version(model, merged, current)
        codec.dump(result.value)
    except InvalidContext as error:
        unchanged = _Version(model, current, current).whole
        return unchanged, f"What the branches stored was not taken over, as it does not fit together. {error}"
    names = ", ".join(f"`{field}`" for field in sorted(overwritten))
    return result.whole, f"A branch's value replaced another change that it had not seen, in {names}." * bool(names)


def _replay(before: Any, after: Any, current: Any, on_overwrite: Callable[[], None]) -> Any:
    if _same(before, after):
        return current
    if _same(before, current):
        return after
    if all(isinstance(each, dict) for each in (before, after, current)):
        parts = {
            key: _replay(before.get(key, ABSENT), after.get(key, ABSENT), current.get(key, ABSENT), on_overwrite)
            for key in current | after
        }
        return {key: part for key, part in parts.items() if part is not ABSENT}
    if all(isinstance(each, list) for each in (before, after, current)):
        return _replay_list(before, after, current, on_overwrite)
    on_overwrite()
    return after


def _replay_list(before: list[Any], after: list[Any], current: list[Any], on_overwrite: Callable[[], None]) -> Any:
    """Edit, remove and add the items that the branch did, and keep all the others."""
    gone, new = _unmatched(before, after), _unmatched(after, before)
    result, elsewhere = dict(enumerate(current)), _unmatched(current, before)
    for index, item in gone.items():
        place = next((at for at, each in result.items() if each == item), None)
        if place is None and isinstance(item, dict | list) and index in elsewhere:
            place = index  # Somebody else has edited this item too.
        if place is not None and index in new:
            result[place] = _replay(item, new.pop(index), result[place], on_overwrite)
        elif place is not None:
            del result[place]
    return [*result.values(), *new.values()]


def _unmatched(items: list[Any], others: list[Any]) -> dict[int, Any]:
    """Returns the items that have no equal among `others`, by index. Items that have not moved are paired first."""
    moved = {index: item for index, item in enumerate(items) if others[index : index + 1] != [item]}
    free = [item for index, item in enumerate(others) if items[index : index + 1] != [item]]
    for index, item in list(moved.items()):
        if item in free:
            free.remove(moved.pop(index))
    return moved


def _same(one: Any, other: Any) -> bool:
    """Compares the values as JSON too, because in Python True equals 1."""
    if one is ABSENT or other is ABSENT:
        return one is other
    return bool(one == other) and json.dumps(one, sort_keys=True) == json.dumps(other, sort_keys=True)


def _without(data: Any, path: Sequence[str | int]) -> Any:
    """Returns `data` without the part at `path`. Only the containers along the path are copied."""
    if (inner := value_at(data, (path[0],))) is ABSENT:
        return data
    copy = data.copy()
    if len(path) == 1:
        del copy[path[0]]
    else:
        copy[path[0]] = _without(inner, path[1:])
    return copy


def _with_fields(base: Document, sources: Mapping[str, Document]) -> Document:
    """Each field in `sources` comes from its own document, together with the record of its secrets and unset parts."""
    owners = dict.fromkeys(base.data, base) | dict(sources)
    data = {field: owner.data[field] for field, owner in owners.items() if field in owner.data}
    documents = {id(owner): owner for owner in owners.values()}.values()
    secrets = [path for each in documents for path in each.secrets if owners.get(str(path[0])) is each]
    unset = [entry for each in documents for entry in each.unset if entry[1] and owners.get(str(entry[1][0])) is each]
    unchanged = [name for names, path in base.unset if not path for name in names.split(" ") if name not in sources]
    return Document.of(data, tuple(secrets), (*[(" ".join(unchanged), ())] * bool(unchanged), *unset))
