"""The page of gates, pauses and locks, and the confirmation of a pause."""

from typing import Any
from urllib.parse import urlencode

from django.contrib import messages
from django.http import Http404, HttpRequest, HttpResponse
from django.utils.translation import gettext as _

from sagas import _clock
from sagas.admin import _display, _submissions
from sagas.admin._forms import NoteForm
from sagas.admin._operator import OperatorAdmin
from sagas.admin._submissions import Redirect
from sagas.errors import NotApplicable
from sagas.models.limits import GATE, LOCKS, TYPE, BarrierEntry
from sagas.operations._pausing import pausable, set_paused
from sagas.reporting import holds

_MOST_ENTRIES = 30


def _tells_why(admin: OperatorAdmin, request: HttpRequest) -> bool:
    """Says whether the user may read a gate's error.

    The error comes from some saga, so it is hidden from a user who sees only their own sagas and may not pause.
    """
    return admin.may(request, "pause") or not admin.get_queryset(request).query.where


def switch_button(admin: OperatorAdmin, request: HttpRequest, barrier: str, *, is_paused: bool) -> dict[str, str]:
    if not admin.may(request, "pause"):
        return {}
    url = admin.url("resume" if is_paused else "pause")
    return {"label": _("Resume") if is_paused else _("Pause"), "url": f"{url}?{urlencode({'name': barrier})}"}


def page_of(admin: OperatorAdmin, barrier: str) -> str:
    return admin.type_url(barrier[2:]) if barrier.startswith(TYPE) else admin.url("gates")


def shown(admin: OperatorAdmin, request: HttpRequest, found: list[holds.Hold]) -> list[dict[str, Any]]:
    labels = {"open": _("Open"), "closed": _("Tripped"), "paused": _("Paused"), "held": _("Held")}
    tells_why = bool(found) and _tells_why(admin, request)
    return [
        {
            "hold": hold,
            "label": labels[hold.state],
            "why": hold.why if tells_why else "",
            "has_lanes": hold.gate is not None and hold.gate.per is not None and hold.value is None,
            "kept": _display.span(_clock.now() - hold.keeps_since) if hold.keeps_since else "",
            "url": admin.url("change", hold.holder.pk) if hold.holder else page_of(admin, hold.barrier),
            "list_url": f"{admin.url('changelist')}?"
            + urlencode({"held": LOCKS + hold.name if hold.holder else hold.barrier})
            + ("" if hold.value is None else "&" + urlencode({"lane": hold.value})),
            "button": {}
            if hold.holder or hold.value is not None
            else switch_button(admin, request, hold.barrier, is_paused=hold.state == "paused"),
        }
        for hold in found
    ]


def context_for(admin: OperatorAdmin, request: HttpRequest) -> dict[str, Any]:
    sagas = admin.get_queryset(request)
    rows, locks = shown(admin, request, holds.gates_and_pauses(sagas)), holds.locks(sagas)
    return {
        "title": _("Gates"),
        "gates": [row for row in rows if row["hold"].kind == "gate"],
        "types": [row for row in rows if row["hold"].kind == "type"],
        "locks": shown(admin, request, locks),
        "locks_are_cut": len(locks) == holds.MOST_LOCKS,
        "entries": BarrierEntry.objects.order_by("-pk")[:_MOST_ENTRIES] if _tells_why(admin, request) else [],
    }


def confirm(admin: OperatorAdmin, request: HttpRequest, *, paused: bool) -> Redirect | HttpResponse:
    if (barrier := request.GET.get("name", "")) not in pausable():
        raise Http404(_("No gate or saga type has this name."))
    form, is_gate = NoteForm(request.POST if request.method == "POST" else None), barrier.startswith(GATE)
    title = (_("Pause %(name)s") if paused else _("Resume %(name)s")) % {"name": barrier[2:]}
    problem = ""
    if form.is_valid():
        try:
            set_paused(barrier, paused=paused, actor=request.user, **form.arguments())
        except NotApplicable as error:
            problem = str(error)
        else:
            said = (
                _("%(name)s was paused. Attempts under way go on.") if paused else _("The pause of %(name)s was ended.")
            )
            return Redirect(page_of(admin, barrier), said % {"name": barrier[2:]}, messages.SUCCESS)
    present = [hold for hold in holds.gates_and_pauses(admin.get_queryset(request)) if hold.barrier == barrier]
    if not paused:
        explanation = _("The sagas that wait go on, in order and within any limits.")
    elif is_gate:
        explanation = _("No attempt at a step of this gate begins, and no undo, until it is resumed.")
    else:
        explanation = _("No attempt begins in these sagas or their children, and no undo, until it is resumed.")
    context = {
        "title": title,
        "repair": {"name": "pause", "explanation": explanation},
        "warning": _("Attempts under way go on. Starts and events are still stored, and sagas still expire.") * paused,
        "form": form,
        "problem": problem,
        "is_refused": bool(problem),
        "holds": [{**row, "button": {}} for row in shown(admin, request, present)],
        "hidden": [_submissions.hidden_field()],
        "back_url": page_of(admin, barrier),
    }
    return admin.page(request, "confirm.html", context)
