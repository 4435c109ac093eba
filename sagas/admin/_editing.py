"""The forms of retry, restart and mark done, in which an operator can correct the context.

A change is applied only after the operator has seen its difference, which takes a second submission.
"""

import json
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

from django import forms
from django.db.models import Q
from django.utils.crypto import salted_hmac
from django.utils.text import get_text_list
from django.utils.translation import gettext as _
from pydantic import ValidationError

from sagas._text import describe_exception
from sagas.admin import _display
from sagas.admin._forms import NoteForm
from sagas.admin._inputs import REMOVE, SECRET, VALUE, FormValue, Inputs, checksum
from sagas.definition import registry
from sagas.definition.blueprint import event_type_of, permission_of
from sagas.definition.step import WaitFor
from sagas.engine.progress import Progress
from sagas.errors import SagaError
from sagas.models import SagaEvent, SagaInstance
from sagas.operations._editing import edited, why_not_edit
from sagas.serialization.document import Document
from sagas.serialization.parsing import parse_object

_MOST_APPROVALS = 5


def form_for(
    operation: str, data: Mapping[str, Any] | None, row: SagaInstance, p: Progress, *, may_edit: bool
) -> "EditForm":
    """`may_edit` says whether the user has the permission to edit."""
    if operation == "restart":
        return EditForm(data, row, row.input_json, None if may_edit else ())
    if operation == "mark_done":
        form = EditForm(data, row, row.context_json, None, accepts_json=True)
        form.is_open = True
        return form
    only, why_not = None if may_edit else p.operator_fields or (), why_not_edit(row, p)
    form = EditForm(data, row, row.context_json, only, offers_new_key=may_edit and not why_not)
    if why_not and not form.load_error:  # A context that no longer loads can be mended in any case.
        form = EditForm(data, row, row.context_json, ())
        form.why_not = why_not if only != () else ""
    form.is_open |= bool(p.operator_fields)
    return form


class EditForm(NoteForm):
    """Has inputs for a stored context or input. `only` limits them to some fields, and None allows all."""

    def __init__(
        self,
        data: Mapping[str, Any] | None,
        row: SagaInstance,
        stored_json: str,
        only: Collection[str] | None,
        *,
        offers_new_key: bool = False,
        accepts_json: bool = False,
    ) -> None:
        self._stored_json, self._accepts_json = stored_json, accepts_json
        self._blueprint = registry.blueprints.get(row.saga_type)
        self._typed = _typed(data or {})
        self._inputs = None
        #: Why the context cannot be corrected, although the user may do that.
        self.why_not = ""
        if self._blueprint is not None and only != ():
            try:
                self._inputs = Inputs(self._blueprint.context_type, Document.parse(stored_json), self._typed, only)
            except SagaError as error:  # It is erased, or this process lacks its key.
                self.why_not = str(error).rstrip(".")
        own = self._inputs.fields if self._inputs else {}
        # An input that was not touched shows the present value, even if a colleague has changed that meanwhile.
        present = {name: field.initial or "" for name, field in own.items()}
        super().__init__(None if data is None else {**dict(data.items()), **present, **self._typed})
        if offers_new_key:
            self.fields = {"new_key": _new_key_field(), **self.fields}
        self._ordinary = list(self.fields)
        self.fields = own | self.fields
        self.load_error = self._inputs.load_error if self._inputs and own else ""
        self.is_open = bool(self._typed or self.load_error)
        self.changes: list[dict[str, Any]] = []
        self._values: dict[str, Any] = {}
        self._digest = ""

    def ordinary_fields(self) -> list[forms.BoundField]:
        return [self[name] for name in self._ordinary]

    def context_parts(self) -> list[dict[str, Any]]:
        return [self._bound(part) for part in self._inputs.parts] if self._inputs else []

    def _bound(self, part: FormValue) -> dict[str, Any]:
        return {
            "label": part.label,
            "field": self[part.field] if part.field else None,
            "remove": self[part.remove] if part.remove else None,
            "parts": [self._bound(each) for each in part.parts or ()],
        }

    def hidden_values(self) -> list[tuple[str, str]]:
        fields = self._inputs.fields if self._inputs else {}
        shown = {name: checksum(field.initial) for name, field in fields.items() if field.initial}
        return [("shown", json.dumps(shown)), ("reviewed", self._digest)]

    @property
    def needs_review(self) -> bool:
        return bool(self._digest) and self.data.get("reviewed") != self._digest

    def clean(self) -> None:
        self._refuse_what_is_not_offered()
        if self._accepts_json and (text := self.data.get("context")):
            try:  # Clients of earlier releases post this field, and expect no review.
                self._values = parse_object(text, "This")
            except SagaError as error:
                self.add_error(None, str(error))
        elif self._inputs and self._inputs.values:
            for name, message in self._inputs.errors.items():
                self.add_error(name, message)
            if not self._inputs.errors:
                self._check(self._inputs)

    def _refuse_what_is_not_offered(self) -> None:
        """The saga may have moved on since the form was shown. What was typed must not be dropped in silence."""
        lost = [
            name.partition(".")[2] + (f" = {text}" if name.startswith(VALUE) else "")
            for name, text in self._typed.items()
            if name not in self.fields
        ]
        if self.data.get("new_key") and "new_key" not in self.fields:
            lost.append(_("the idempotency key"))
        if lost:
            self.add_error(None, _("You cannot change this now: %(values)s") % {"values": "; ".join(lost)})

    def _check(self, inputs: Inputs) -> None:
        assert self._blueprint is not None
        try:
            edit = edited(self._blueprint, self._stored_json, inputs.values)
        except SagaError as error:
            self.add_error(None, str(error))
            self._mark_inputs(inputs)
        except Exception as error:
            self.add_error(None, _("A validator raised %(error)s") % {"error": describe_exception(error)})
        else:
            if edit.changes or inputs.load_error:
                self._values, self.changes = inputs.values, _display.changes(edit.changes)
                # The digest is of what was typed, because a default that a factory makes differs each time.
                reviewed = json.dumps([self._stored_json, sorted(self._typed.items())])
                self._digest = salted_hmac(__name__, reviewed, algorithm="sha256").hexdigest()

    def _mark_inputs(self, inputs: Inputs) -> None:
        """Puts each of pydantic's errors beside the input that it is about."""
        assert self._blueprint is not None
        values = {**Document.parse(self._stored_json).data, **inputs.values}
        try:
            self._blueprint.context_type.model_validate(values, strict=False, by_name=True, by_alias=False)
        except ValidationError as error:
            for detail in error.errors(include_input=False):
                paths = (detail["loc"][:length] for length in range(len(detail["loc"]), 0, -1))
                if name := next((inputs.names[path] for path in paths if path in inputs.names), None):
                    self.add_error(name, detail["msg"])
        except Exception:
            return  # The error at the top of the form says enough.

    def arguments(self) -> dict[str, Any]:
        new_key = {"new_key": True} if self.cleaned_data.get("new_key") else {}
        return {"note": self.cleaned_data["note"], "context": self._values or None, **new_key}


def _typed(data: Mapping[str, Any]) -> dict[str, str]:
    """Returns the inputs that differ from what the form showed. The form carries a checksum of each of those texts."""
    shown: dict[str, Any] = {}
    with suppress(SagaError):
        shown = parse_object(data.get("shown", "{}"), "shown")
    return {
        name: text
        for name, text in data.items()
        if name.startswith((VALUE, SECRET, REMOVE)) and checksum(text) != shown.get(name, checksum(""))
    }


def _new_key_field() -> forms.Field:
    help_text = _("Tick this if the provider only repeats its old refusal. A correction always gets a new key.")
    return forms.BooleanField(label=_("Use a new idempotency key"), required=False, help_text=help_text)


def approvals_warning(row: SagaInstance) -> str:
    """Names the approvals that the saga's tree has taken. An edit does not ask for them again."""
    names = [
        event_type_of(step).event_name
        for blueprint in registry.blueprints.values()
        for step in blueprint.steps.values()
        if isinstance(step, WaitFor) and permission_of(step)
    ]
    root = row.root_id or row.pk
    taken = SagaEvent.objects.filter(Q(sent_by__isnull=False) | Q(name__in=names), state=SagaEvent.State.CONSUMED)
    tree = SagaInstance.objects.filter(Q(pk=root) | Q(root=root)).values("pk")
    found = taken.filter(saga__in=tree).order_by("-pk").values_list("name", "sent_by")[:_MOST_APPROVALS]
    given = [_("%(event)s by %(actor)s") % {"event": name, "actor": actor} if actor else name for name, actor in found]
    if not given:
        return ""
    sentence = _("An approval was given on the old values, and is not asked for again: %(approvals)s.")
    return sentence % {"approvals": get_text_list(list(given), _("and"))}
