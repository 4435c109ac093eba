"""The confirmation page of an operation on one saga.

A submission that is refused comes back with the reason, the saga as it stands now, and everything that was typed.
"""

from functools import partial
from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse
from django.utils.translation import gettext as _

from sagas.admin import _editing, _submissions
from sagas.admin._erasing import Preview
from sagas.admin._forms import NoteForm
from sagas.admin._operator import OperatorAdmin
from sagas.admin._repairs import Repair, no_address_warning
from sagas.admin._submissions import Redirect
from sagas.db import database
from sagas.definition import registry
from sagas.definition.event import Event
from sagas.definition.states import ACTIVE
from sagas.errors import SagaError, SagaNotFound, StaleVersion
from sagas.models import SagaInstance
from sagas.models.progress import progress_of
from sagas.operations._base import WHY_NOT
from sagas.operations._batches import row_to_log
from sagas.reporting.steps import steps_of
from sagas.reporting.summary import summarize
from sagas.store import sagas as store
from sagas.store.rechecks import is_unchanged_since

#: The form that cancels an active saga carries this instead of a version, because it holds whichever step the saga has
#: reached.
_ANY_ACTIVE_VERSION = "active"
_EDITING = ("retry", "restart", "mark_done")


class Confirmation:
    def __init__(self, admin: OperatorAdmin, request: HttpRequest, row: SagaInstance, repair: Repair) -> None:
        self.admin, self.request, self.row, self.repair = admin, request, row, repair
        self.p = progress_of(row)
        self.back_url = admin.url("change", row.pk)
        self.cancels_active = repair.name == "cancel" and self.p.state in ACTIVE
        self.version = _ANY_ACTIVE_VERSION if self.cancels_active else str(row.version)
        self.events, self.event_type = self._events() if repair.name == "send" else ([], None)

    def respond(self, *, has_moved: bool = False) -> Redirect | HttpResponse:
        refusal, is_posted = self._refusal(), self.request.method == "POST"
        if refusal and not is_posted:
            return Redirect(self.back_url, refusal, messages.WARNING)
        form = self._form()
        if refusal:
            return self._page(form, refusal, may_confirm=False)
        if is_posted and (has_moved or not self._is_as_shown()):
            stale = _("Nothing was done, as the saga has moved since that page was shown. This is how it stands now.")
            return self._page(form, stale)
        if not form.is_valid() or form.needs_review:
            return self._page(form)
        try:
            return self._apply(form.arguments())
        except SagaNotFound as error:
            return Redirect(self.admin.url("changelist"), str(error), messages.WARNING)
        except SagaError as error:
            now = store.read(self.row.pk) or self.row
            if isinstance(error, StaleVersion) or not is_unchanged_since(now, self.row.version):
                return Confirmation(self.admin, self.request, now, self.repair).respond(has_moved=True)
            return self._page(form, _("Nothing was done. %(error)s") % {"error": error})

    def _events(self) -> tuple[list[type[Event]], type[Event] | None]:
        """Returns the events that the user may send now, and the one that the form is for."""
        if (blueprint := registry.blueprints.get(self.row.saga_type)) is None:
            return [], None
        events = self.admin.events_to_send(self.request, self.row)
        name = self.request.POST.get("event") or self.request.GET.get("event")
        return events, blueprint.events.get(name) if name else next(iter(events), None)

    def _refusal(self) -> str:
        why_not = WHY_NOT[self.repair.name](self.row, self.p)
        if not why_not and self.repair.name == "send" and self.event_type not in self.events:
            why_not = _("it is not waiting for an event of that kind that you may send")
        message = _("Nothing was done, as “%(action)s” does not apply to the saga as it stands now: %(reason)s.")
        return message % {"action": self.repair.label, "reason": why_not} if why_not else ""

    def _is_as_shown(self) -> bool:
        posted = self.request.POST.get("version", "")
        if self.repair.name == "recheck":
            return True
        if posted == self.version or _ANY_ACTIVE_VERSION in (posted, self.version):
            return posted == self.version
        return posted.isdecimal() and len(posted) < 19 and is_unchanged_since(self.row, int(posted))

    def _form(self) -> NoteForm:
        request, repair = self.request, self.repair
        data = request.POST if request.method == "POST" else None
        if repair.name in _EDITING:
            may_edit = self.admin.may(request, "edit", self.row)
            return _editing.form_for(repair.name, data, self.row, self.p, may_edit=may_edit)
        options: dict[str, Any] = {"note_required": repair.note_required or bool(repair.warning_for(self.p))}
        if repair.name == "send":
            if self.event_type is None:
                return NoteForm(data)
            options["event_type"] = self.event_type
        elif repair.name == "escalate":
            options.update(saga=self.row, can_open=partial(self.admin.can_open, request, self.row))
        return repair.form(data, **options)

    def _apply(self, arguments: dict[str, Any]) -> Redirect:
        row, repair = self.row, self.repair
        with database.atomic():
            version = row.version
            if self.cancels_active and (now := store.read(row.pk, lock=True)) and now.state in ACTIVE:
                version = now.version
            result = repair.function(row, actor=self.request.user, expected_version=version, **arguments)
            self.admin.log_repair(self.request, [row_to_log(repair.name, row, result)], repair, arguments["note"])
        url = self.admin.url("change", result.pk)
        if not self.admin.has_view_permission(self.request):  # The saga is about to leave an approver's sight.
            url = self.admin.inbox_url()
        if warning := no_address_warning(arguments):
            return Redirect(url, f"{repair.confirmed} {warning}", messages.WARNING)
        return Redirect(url, str(repair.confirmed), repair.level)

    def _page(self, form: NoteForm, problem: str = "", *, may_confirm: bool = True) -> HttpResponse:
        row, p, repair = self.row, self.p, self.repair
        event = self.event_type.event_name if self.event_type else ""
        form.is_valid()  # This works out the difference, which the hidden values depend on.
        is_edited = isinstance(form, _editing.EditForm) and form.changes and repair.name != "restart"
        hidden = [("version", self.version), _submissions.hidden_field(), *form.hidden_values()]
        context = {
            "title": repair.label_for(p) if may_confirm else repair.label,
            "saga": row,
            "summary": summarize(row, p, steps_of(row, p)),
            "repair": repair,
            "problem": problem,
            "warning": repair.warning_for(p) or repair.notice_for(p),
            "approvals_warning": _editing.approvals_warning(row) if is_edited else "",
            "erasure": Preview.of([row]) if repair.name == "erase" and may_confirm else None,
            "form": form,
            "is_refused": not may_confirm,
            "hidden": [*hidden, ("event", event)] if event else hidden,
            "events": [each.event_name for each in self.events],
            "event": event,
            "back_url": self.back_url,
        }
        return self.admin.page(self.request, "confirm.html", context)
