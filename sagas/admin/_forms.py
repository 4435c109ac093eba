"""The forms on the confirmation pages of the operations."""

from collections.abc import Callable, Sequence
from enum import Enum
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

from django import forms
from django.contrib.auth import get_user_model
from django.core.exceptions import FieldError, ValidationError
from django.utils.text import capfirst
from django.utils.translation import gettext_lazy as _
from pydantic import BaseModel, SecretStr
from pydantic.fields import FieldInfo

from sagas.admin import _display
from sagas.definition.event import Event
from sagas.errors import SagaError
from sagas.models import SagaInstance
from sagas.models.instance import MAX_TICKET_LENGTH
from sagas.operations._base import MAX_NOTE_LENGTH
from sagas.operations._escalation import check_ticket
from sagas.serialization import codec
from sagas.serialization.parsing import DECODER

_MOST_SUGGESTED_USERS = 100


class NoteForm(forms.Form):
    """The base form, which asks for a note. `arguments()` returns the keyword arguments for the operation."""

    note = forms.CharField(
        label=_("Note"),
        required=False,
        max_length=MAX_NOTE_LENGTH,
        widget=forms.Textarea({"rows": 3}),
        help_text=_("What you found, and why you are doing this. It is kept in the history."),
    )

    def __init__(self, *args: Any, note_required: bool = False, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.fields["note"].required = note_required
        self.fields["note"] = self.fields.pop("note")

    @property
    def needs_review(self) -> bool:
        """Says whether the form, although it is valid, has to be shown once more before it is applied."""
        return False

    def ordinary_fields(self) -> list[forms.BoundField]:
        """Returns the fields that the page lists one after the other."""
        return list(self)

    def hidden_values(self) -> list[tuple[str, str]]:
        return []

    def arguments(self) -> dict[str, Any]:
        return dict(self.cleaned_data)


class EscalateForm(NoteForm):
    assignee = forms.CharField(
        label=_("Assignee"),
        required=False,
        widget=forms.TextInput({"list": "saga-users", "autocomplete": "off"}),
        help_text=_("A username. They are mailed the note. Leave it empty to assign it to nobody."),
    )
    unassign = forms.BooleanField(label=_("Remove their assignees"), required=False)
    ticket = forms.CharField(
        label=_("Ticket link"), required=False, max_length=MAX_TICKET_LENGTH, widget=forms.URLInput
    )

    def __init__(
        self, *args: Any, can_open: Callable[[Any], bool], saga: SagaInstance | None = None, **kwargs: Any
    ) -> None:
        """`saga` is None for a bulk action, whose sagas may have different assignees."""
        super().__init__(*args, **kwargs)
        self._can_open = can_open
        if saga is None:
            self.fields["assignee"].help_text = _(
                "A username. They are mailed the note. If it is empty, each keeps its own."
            )
            return
        del self.fields["unassign"]
        _display.attach_assignees([saga])
        self.initial["assignee"] = saga.assignee.get_username() if saga.assignee else ""
        if saga.ticket:
            self.fields["ticket"].help_text = _("If it is empty, the link stays %(link)s") % {"link": saga.ticket}

    def clean(self) -> None:
        if self.cleaned_data.get("unassign") and self.cleaned_data.get("assignee"):
            self.add_error("unassign", _("Name an assignee or remove them, but not both."))

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        is_emptied = self.initial.get("assignee") and "assignee" in self.data and arguments["assignee"] is None
        # The argument is given only when it is needed, because workers of earlier releases do not know it.
        return {**arguments, "unassign": True} if arguments.pop("unassign", False) or is_emptied else arguments

    def suggested_users(self) -> Sequence[str]:
        users = get_user_model()
        try:
            staff = users._default_manager.filter(is_staff=True, is_active=True).order_by(users.USERNAME_FIELD)
        except FieldError:
            return []
        return list(staff.values_list(users.USERNAME_FIELD, flat=True)[:_MOST_SUGGESTED_USERS])

    def clean_assignee(self) -> Any:
        users, name = get_user_model(), self.cleaned_data["assignee"]
        try:
            user = users._default_manager.get(**{users.USERNAME_FIELD: name}) if name else None
        except (users.DoesNotExist, ValueError):
            raise ValidationError(_("No user is named “%(name)s”."), params={"name": name}) from None
        if user is not None and not self._can_open(user):
            problem = _("“%(name)s” cannot open this in the admin. Choose an active member of staff who may view it.")
            raise ValidationError(problem, params={"name": name})
        return user

    def clean_ticket(self) -> str:
        ticket: str = self.cleaned_data["ticket"]
        try:
            return check_ticket(ticket)
        except SagaError:
            raise ValidationError(_("Enter an http or https link.")) from None


class EraseForm(NoteForm):
    forget_key = forms.BooleanField(
        label=_("Forget the key too"),
        required=False,
        help_text=_("This also removes the keys and the events' ids. A repeated request will then start a new saga."),
    )

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.fields["note"].help_text = _("It is kept in the history, so do not name the person.")


class _JSONField(forms.CharField):
    widget = forms.Textarea({"rows": 3, "class": "saga-json"})

    def clean(self, value: Any) -> Any:
        try:
            return DECODER.decode(text) if (text := super().clean(value)) else ""
        except (ValueError, RecursionError):
            raise ValidationError(_("Enter valid JSON.")) from None


class EventForm(NoteForm):
    """Has a form field for each field of the event. The fields only collect text, which the event class validates."""

    _PREFIX = "event."

    def __init__(self, *args: Any, event_type: type[Event], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.event_type = event_type
        own = {self._PREFIX + name: _form_field(name, info) for name, info in event_type.model_fields.items()}
        self.fields = own | self.fields

    def clean(self) -> None:
        if self.errors:
            return
        values = {}
        for name, info in self.event_type.model_fields.items():
            value = self.cleaned_data[self._PREFIX + name]
            if value != "" or info.is_required():
                values[name] = None if value == "" else value
        try:
            self.event = codec.coerce(self.event_type, values, strict=False)
        except SagaError as error:
            raise ValidationError("%(error)s", params={"error": error}) from None

    def arguments(self) -> dict[str, Any]:
        return {"note": self.cleaned_data["note"], "event": self.event}


def _form_field(name: str, info: FieldInfo) -> forms.Field:
    kinds = get_args(info.annotation) if get_origin(info.annotation) in (Union, UnionType) else (info.annotation,)
    kind = next((each for each in kinds if each is not NoneType), str)
    common: dict[str, Any] = {
        "label": info.title or capfirst(name.replace("_", " ")),
        "required": info.is_required() and NoneType not in kinds,
        "help_text": info.description or "",
    }
    if choices := choices_of(kind):
        labels = [("", "---------"), *((text, label) for text, (label, _value) in choices.items())]
        return forms.TypedChoiceField(choices=labels, coerce=lambda text: choices[text][1], **common)
    plain = get_origin(kind) or kind
    if isinstance(plain, type) and issubclass(plain, list | tuple | set | frozenset | dict | BaseModel):
        return _JSONField(**{**common, "help_text": common["help_text"] or _("As JSON.")})
    return forms.CharField(widget=forms.PasswordInput if kind is SecretStr else forms.TextInput, **common)


def choices_of(kind: Any) -> dict[str, tuple[Any, Any]]:
    """Maps the text that is posted for each choice to its label and its value."""
    if kind is bool:
        return {"true": (_("Yes"), True), "false": (_("No"), False)}
    if get_origin(kind) is Literal:
        return {str(value): (str(value), value) for value in get_args(kind)}
    if isinstance(kind, type) and issubclass(kind, Enum):
        return {str(each.value): (each.value if isinstance(each.value, str) else each.name, each) for each in kind}
    return {}
