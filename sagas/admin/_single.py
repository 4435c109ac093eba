"""The confirmation page of an operation on one saga."""

from typing import Any

from django.contrib import messages
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext as _

from sagas.admin._operator import OperatorAdmin
from sagas.admin._repairs import Repair
from sagas.db import database
from sagas.definition import registry
from sagas.definition.states import ACTIVE
from sagas.errors import NotApplicable, SagaError, SagaNotFound, StaleVersion
from sagas.models import SagaInstance
from sagas.models.progress import progress_of
from sagas.operations._base import WHY_NOT
from sagas.reporting.steps import steps_of
from sagas.reporting.summary import summarize
from sagas.store import sagas as store
from sagas.store.rechecks import is_unchanged_since

#: The form that cancels an active saga carries this instead of a version, because it holds whichever step the saga has
#: reached.
_ANY_ACTIVE_VERSION = "active"


def confirm(admin: OperatorAdmin, request: HttpRequest, row: SagaInstance, repair: Repair) -> HttpResponse:
    p = progress_of(row)

    def back(level: int, message: str, to: SagaInstance = row) -> HttpResponse:
        admin.message_user(request, message, level)
        return HttpResponseRedirect(admin.url("change", to.pk))

    if why_not := WHY_NOT[repair.name](row, p):
        message = _("Nothing was done, as “%(action)s” does not apply to the saga as it stands now: %(reason)s.")
        return back(messages.WARNING, message % {"action": repair.label, "reason": why_not})
    stale = _("Nothing was done, as the saga has moved since that page was shown. This is how it stands now.")
    options: dict[str, Any] = {"note_required": repair.note_required or bool(repair.warning_for(p))}
    events = []
    if repair.name == "send":
        events = registry.lookup(row.saga_type).awaited(row.current_step, row.phase)
        named = [event for event in events if request.GET.get("event") in (None, event.event_name)]
        if not named:
            return back(messages.WARNING, stale)
        options["event_type"] = named[0]

    form = repair.form(request.POST if request.method == "POST" else None, **options)
    shown = _ANY_ACTIVE_VERSION if repair.name == "cancel" and p.state in ACTIVE else str(row.version)
    if form.is_bound and repair.name != "recheck" and not _still_holds(row, request.POST.get("version", ""), shown):
        return back(messages.WARNING, stale)
    if form.is_valid():
        try:
            result = _apply(admin, request, row, repair, form.arguments(), cancels_active=shown == _ANY_ACTIVE_VERSION)
        except StaleVersion:
            return back(messages.WARNING, stale)
        except (NotApplicable, SagaNotFound) as error:
            return back(messages.WARNING, str(error))
        except SagaError as error:
            form.add_error(None, str(error))
        else:
            if repair.name == "recheck":
                return back(messages.INFO, _("Workers will ask the providers. The answers will appear here."))
            return back(messages.SUCCESS, _("%(action)s: done.") % {"action": repair.label_for(p)}, result)

    context = {
        "title": repair.label_for(p),
        "saga": row,
        "summary": summarize(row, p, steps_of(row, p)),
        "repair": repair,
        "warning": repair.warning_for(p),
        "form": form,
        "hidden": [("version", shown)],
        "events": [event.event_name for event in events],
        "event": options["event_type"].event_name if events else "",
        "back_url": admin.url("change", row.pk),
    }
    return admin.page(request, "confirm.html", context)


def _still_holds(row: SagaInstance, posted: str, shown: str) -> bool:
    """Says whether the saga is as the confirmation page showed it."""
    if posted == shown or _ANY_ACTIVE_VERSION in (posted, shown):
        return posted == shown
    return posted.isdecimal() and len(posted) < 19 and is_unchanged_since(row, int(posted))


def _apply(
    admin: OperatorAdmin,
    request: HttpRequest,
    row: SagaInstance,
    repair: Repair,
    arguments: dict[str, Any],
    *,
    cancels_active: bool,
) -> SagaInstance:
    with database.atomic():
        version = row.version
        if cancels_active and (now := store.read(row.pk, lock=True)) and now.state in ACTIVE:
            version = now.version
        result = repair.function(row, actor=request.user, expected_version=version, **arguments)
        admin.log_repair(request, [row], repair, arguments["note"])
    return result
