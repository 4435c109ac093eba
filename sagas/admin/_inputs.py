"""Lays a context out as a form's inputs, and puts what was typed into them back together.

Every input only collects text, and the context's class validates the result. A value whose input was not touched is
passed on as it was loaded, so it never goes through text.
"""

import dataclasses
import hashlib
import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from types import NoneType, UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from django import forms
from django.utils import timezone
from django.utils.text import capfirst
from django.utils.translation import gettext as _
from pydantic import AwareDatetime, BaseModel, RootModel, Secret, SecretBytes, SecretStr

from sagas._text import is_storable
from sagas.admin._forms import choices_of
from sagas.errors import SagaError
from sagas.serialization import codec
from sagas.serialization.document import ABSENT, Document, Path, dotted
from sagas.serialization.parsing import DECODER
from sagas.serialization.secrets import parts_of

#: An input's name is one of these, followed by the dotted path of its value.
VALUE, SECRET, REMOVE = "context.", "secret.", "remove."

#: Django accepts 1,000 inputs in a request. A list or a model that would take the form past this is offered as JSON.
_MOST_INPUTS = 300
_LONGEST_TEXT = 20_000
#: Empty inputs for a new model or item are nested at most this deep, because a model may contain itself.
_DEEPEST_NEW = 3
_UNTOUCHED: Any = object()


@dataclasses.dataclass
class FormValue:
    """One value in the form: an input, a group of parts, or neither if the form cannot show it."""

    label: str
    field: str = ""
    parts: "list[FormValue] | None" = None
    #: The name of the checkbox that removes the value.
    remove: str = ""


@dataclasses.dataclass(frozen=True)
class _Place:
    """A value, and where it is."""

    label: str
    annotation: Any
    path: Path
    #: The path in the edited context. It differs from `path` after an item that was removed.
    new_path: Path
    #: The value as JSON and as it was loaded. Both are `ABSENT` in a model or an item that does not exist yet.
    data: Any
    loaded: Any
    help_text: str = ""
    new_depth: int = 0


def checksum(text: str) -> str:
    return hashlib.sha256(_with_newlines(text).encode(errors="replace")).hexdigest()[:12]


def _with_newlines(text: str) -> str:
    """Browsers send every line break as CR LF."""
    return text.replace("\r\n", "\n").replace("\r", "\n")


class Inputs:
    """`typed` holds the inputs that the operator has changed. `only` limits the form to these dotted paths."""

    def __init__(
        self, model: type[BaseModel], stored: Document, typed: Mapping[str, str], only: Collection[str] | None
    ) -> None:
        self._typed, self._room = typed, _MOST_INPUTS
        self._only = None if only is None else [tuple(name.split(".")) for name in only]
        self.fields: dict[str, forms.Field] = {}
        self.errors: dict[str, str] = {}
        #: The input of each path in the edited context.
        self.names: dict[Path, str] = {}
        #: Why the stored context does not load, if it does not.
        self.load_error = ""
        try:
            loaded: Any = codec.load(model, stored)
            seen = codec.serialize_loaded(loaded)
        except SagaError as error:
            self.load_error, loaded, seen = str(error), stored.data, stored
        self._secrets = {*stored.secrets, *seen.secrets}
        self.parts, changed = self._fields_of(model, _Place("", model, (), (), seen.data, loaded))
        #: The new value of each of the context's own fields that was touched.
        self.values: dict[str, Any] = changed

    def _fields_of(self, model: type[BaseModel], place: _Place) -> tuple[list[FormValue], dict[str, Any]]:
        parts, changed = [], {}
        data, loaded = (place.data, parts_of(place.loaded)) if isinstance(place.data, dict) else ({}, {})
        for name, info in model.model_fields.items():
            path = (*place.path, name)
            if self._only is None or any(each[: len(path)] == path[: len(each)] for each in self._only):
                label = info.title or capfirst(name.replace("_", " "))
                values = data.get(name, ABSENT), loaded.get(name, ABSENT)
                inner = _Place(label, info.annotation, path, (*place.new_path, name), *values, info.description or "")
                part, value = self._visit(dataclasses.replace(inner, new_depth=place.new_depth))
                parts.append(part)
                if value is not _UNTOUCHED:
                    changed[name] = value
        return parts, changed

    def _visit(self, place: _Place) -> tuple[FormValue, Any]:
        kind, is_optional = _unwrapped(place.annotation)
        if isinstance(place.loaded, BaseModel) and isinstance(place.data, dict):
            kind = type(place.loaded)  # The annotation may be a union of models.
        origin = get_origin(kind) or kind
        is_model = _is_a(origin, BaseModel) and not _is_a(origin, RootModel)
        is_model &= isinstance(place.data, dict) or not isinstance(place.loaded, BaseModel)
        if self._only is not None and not any(place.path[: len(each)] == each for each in self._only):
            # Only some fields inside this value may be edited.
            is_open = is_model and isinstance(place.data, dict) and place.path not in self._secrets
            return self._model(kind, place) if is_open else (FormValue(place.label), _UNTOUCHED)
        fits = _size(place.data) <= self._room and place.new_depth < _DEEPEST_NEW
        if place.path in self._secrets or _is_a(origin, (SecretStr, SecretBytes, Secret)):
            part, value = self._secret(place)
        elif is_model and fits:
            part, value = self._model(kind, place)
        elif (
            fits and (item := _item_type(kind)) is not None and (isinstance(place.data, list) or _is_empty(place.data))
        ):
            part, value = self._list(item, place)
        elif isinstance(place.data, dict | list) or _needs_json(origin):
            return self._json(place)
        else:
            return self._scalar(kind, place, is_optional=is_optional)
        if is_optional and not _is_empty(place.data) and self._offer_removal(part, place):
            return part, None
        return part, value

    def _offer_removal(self, part: FormValue, place: _Place) -> bool:
        """Adds the checkbox, and returns whether it is ticked."""
        part.remove = REMOVE + dotted(place.path)
        self.fields[part.remove] = forms.BooleanField(label=_("Remove"), required=False)
        return part.remove in self._typed

    def _model(self, model: type[BaseModel], place: _Place) -> tuple[FormValue, Any]:
        is_new = not isinstance(place.data, dict)
        parts, changed = self._fields_of(model, dataclasses.replace(place, new_depth=place.new_depth + is_new))
        if not changed:
            return FormValue(place.label, parts=parts), _UNTOUCHED
        if is_new:
            fields = model.model_fields.items()
            rest = {name: None for name, info in fields if info.is_required() and _unwrapped(info.annotation)[1]}
        elif isinstance(place.loaded, BaseModel):
            rest = dict(parts_of(place.loaded))
        else:
            rest = {name: item for name, item in place.data.items() if name in model.model_fields}
        return FormValue(place.label, parts=parts), {**rest, **changed}

    def _list(self, item_type: Any, place: _Place) -> tuple[FormValue, Any]:
        data = [] if _is_empty(place.data) else place.data
        # The items of a set are stored in another order than it has them.
        loaded = place.loaded if isinstance(place.loaded, list | tuple) and len(place.loaded) == len(data) else data
        parts, items, is_touched = list[FormValue](), list[Any](), False
        while True:
            is_new = (index := len(parts)) >= len(data)
            label = _("New item") if is_new else _("Item %(number)d") % {"number": index + 1}
            values = (ABSENT, ABSENT) if is_new else (data[index], loaded[index])
            paths = (*place.path, index), (*place.new_path, len(items))
            inner = _Place(label, item_type, *paths, *values, new_depth=place.new_depth + is_new)
            part, value = self._visit(inner)
            parts.append(part)
            if is_new and value is _UNTOUCHED and not self._is_typed_at((*place.path, index + 1)):
                return FormValue(place.label, parts=parts), items if is_touched else _UNTOUCHED
            if not is_new and self._offer_removal(part, inner):
                is_touched = True
            elif value is not _UNTOUCHED:
                items, is_touched = [*items, value], True
            elif not is_new:
                items.append(loaded[index])

    def _is_typed_at(self, path: Path) -> bool:
        return any(f"{name.partition('.')[2]}.".startswith(f"{dotted(path)}.") for name in self._typed)

    def _input(self, place: _Place, widget: forms.Widget, shown: str, hint: str = "", prefix: str = VALUE) -> Any:
        """Adds an input. Returns its part, and its text or `_UNTOUCHED`."""
        name = prefix + dotted(place.path)
        help_text = " ".join(filter(None, [place.help_text, hint]))
        self.fields[name] = forms.CharField(
            label=place.label, required=False, strip=False, initial=shown, widget=widget, help_text=help_text
        )
        self.names[place.new_path] = name
        self._room -= place.data is not ABSENT
        text = _with_newlines(self._typed.get(name, shown))
        return FormValue(place.label, name), _UNTOUCHED if text == _with_newlines(shown) else text

    def _secret(self, place: _Place) -> tuple[FormValue, Any]:
        if isinstance(place.data, dict | list):
            return FormValue(place.label), _UNTOUCHED
        # The input shows only what the operator has typed, which has to survive the review of the difference.
        widget = forms.PasswordInput({"autocomplete": "new-password"}, render_value=True)
        part, text = self._input(place, widget, "", _("It is a secret. Leave this empty to keep it."), SECRET)
        return part, text

    def _json(self, place: _Place) -> tuple[FormValue, Any]:
        shown = "" if place.data is ABSENT else json.dumps(place.data, ensure_ascii=False, indent=2)
        if len(shown) > _LONGEST_TEXT or any(each[: len(place.path)] == place.path for each in self._secrets):
            return FormValue(place.label), _UNTOUCHED
        widget = forms.Textarea({"rows": min(shown.count("\n") + 1, 10), "class": "saga-json"})
        part, text = self._input(place, widget, shown, _("As JSON."))
        try:
            return part, text if text is _UNTOUCHED else DECODER.decode(text or "null")
        except (ValueError, RecursionError):
            self.errors[part.field] = _("Enter valid JSON.")
            return part, None

    def _scalar(self, kind: Any, place: _Place, *, is_optional: bool) -> tuple[FormValue, Any]:
        shown = "" if _is_empty(place.data) else place.data if isinstance(place.data, str) else json.dumps(place.data)
        if len(shown) > _LONGEST_TEXT or not is_storable(shown):
            return FormValue(place.label), _UNTOUCHED
        choices, is_time = choices_of(kind), kind in (datetime, AwareDatetime)
        hint = _("For example, 2030-12-31 09:30. That is in %(zone)s unless you add an offset.") if is_time else ""
        widget = _widget(kind, shown, choices, is_optional=is_optional)
        part, text = self._input(place, widget, shown, hint and hint % {"zone": timezone.get_current_timezone_name()})
        if text is _UNTOUCHED:
            return part, text
        if text in choices:
            return part, choices[text][1]
        text = text if kind is str else text.strip()
        if not text and is_optional:
            return part, None
        return part, _as_time(text, place.loaded) if is_time else text


def _widget(kind: Any, shown: str, choices: Mapping[str, tuple[Any, Any]], *, is_optional: bool) -> forms.Widget:
    if choices:
        labels = {"": "---------"} if is_optional or not shown else {}
        labels |= {text: label for text, (label, _value) in choices.items()}
        return forms.Select(choices=[*labels.items(), *[(shown, shown)] * (shown not in labels)])
    if "\n" in shown or "\r" in shown or len(shown) > 120:
        return forms.Textarea({"rows": 3})
    if kind is date:
        with suppress(ValueError):  # A browser would empty an input whose value is no date.
            if not shown or date.fromisoformat(shown).isoformat() == shown:
                return forms.TextInput({"type": "date"})
    return forms.TextInput({"autocomplete": "off", **({"dir": "ltr"} if kind in (int, float, Decimal) else {})})


def _as_time(text: str, before: Any) -> Any:
    """A time without an offset is in the operator's time zone, unless the stored time has none either."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return text  # The context's class says what is wrong with it.
    was_naive = isinstance(before, datetime) and timezone.is_naive(before)
    return moment if was_naive or timezone.is_aware(moment) else timezone.make_aware(moment).isoformat()


def _unwrapped(annotation: Any) -> tuple[Any, bool]:
    """Returns the type without its aliases, its metadata and its `None`, and whether it had that `None`."""
    if get_origin(annotation) is Annotated:
        return _unwrapped(get_args(annotation)[0])
    if (aliased := getattr(annotation, "__value__", None) or getattr(annotation, "__supertype__", None)) is not None:
        return _unwrapped(aliased)
    if get_origin(annotation) not in (Union, UnionType):
        return annotation, False
    kinds = [each for each in get_args(annotation) if each is not NoneType]
    return _unwrapped(kinds[0])[0] if len(kinds) == 1 else Any, NoneType in get_args(annotation)


def _item_type(kind: Any) -> Any:
    """Returns None unless this is a list, a set or a tuple of any length."""
    origin, arguments = get_origin(kind), get_args(kind)
    is_list = origin in (list, set, frozenset) or (origin is tuple and arguments[-1:] == (...,))
    return arguments[0] if is_list and arguments else None


def _needs_json(kind: Any) -> bool:
    is_container = _is_a(kind, (Collection, BaseModel)) and not _is_a(kind, (str, bytes)) and not choices_of(kind)
    return kind is Any or kind is object or is_container or dataclasses.is_dataclass(kind)


def _is_a(kind: Any, bases: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, bases)


def _is_empty(data: Any) -> bool:
    return data is None or data is ABSENT


def _size(data: Any) -> int:
    return sum(map(_size, parts_of(data).values())) if isinstance(data, dict | list) else int(data is not ABSENT)
