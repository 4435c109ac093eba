"""The actions of the saga list.

An action first asks for confirmation, with an exact count. A small selection is then repaired in the request, and a
large one is left to workers.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any
from uuid import UUID

from django.contrib import messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.core.exceptions import PermissionDenied
from django.db.models import Case, Count, Max, Q, QuerySet, When
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.html import format_html
from django.utils.translation import gettext as _
from django.utils.translation import ngettext

from sagas import _clock
from sagas.admin import _audits, _display, _submissions
from sagas.admin._erasing import MOST_ERASED, Preview
from sagas.admin._operator import OperatorAdmin
from sagas.admin._repairs import REPAIRS, Repair, no_address_warning
from sagas.admin._submissions import Redirect, own_url
from sagas.definition.states import ACTIVE, SagaState
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.bulk import BulkAction, BulkMember
from sagas.models.ids import id_at
from sagas.models.instance import STATE_LABELS
from sagas.operations import _bulk
from sagas.operations._escalation import MAIL_LIFE
from sagas.operations._rechecks import begin_audit
from sagas.store.statistics import count_errors

_MOST_LISTED = 10
_MOST_ERRORS = 20


@dataclass(frozen=True)
class Watermark:
    """Marks the moment when the confirmation was shown. Sagas created or changed since then are left alone.

    The watermark replaces a version for each selected saga, which no form could carry for 10,000 sagas.
    """

    saga: UUID
    entry: int

    @classmethod
    def now(cls) -> "Watermark":
        return cls(id_at(_clock.now(), 2**62 - 1), HistoryEntry.objects.aggregate(last=Max("pk"))["last"] or 0)

    @classmethod
    def parse(cls, text: str) -> "Watermark | None":
        saga, _separator, entry = text.partition("/")
        try:
            return cls(UUID(saga), int(entry[:18]))
        except ValueError:
            return None

    def __str__(self) -> str:
        return f"{self.saga}/{self.entry}"


def act(
    admin: OperatorAdmin, request: HttpRequest, selected: QuerySet[SagaInstance], repair: Repair
) -> Redirect | HttpResponse:
    if repair.name == "erase" and selected[MOST_ERASED:].exists():
        said = _("Nothing was done. Select at most %(most)d sagas to erase, or use the command “sagas erase”.")
        return Redirect(own_url(request), said % {"most": MOST_ERASED}, messages.WARNING, is_refusal=True)
    watermark = Watermark.parse(request.POST.get("watermark", ""))
    options = {"can_open": partial(admin.can_open, request, selected)} if repair.name == "escalate" else {}
    form = repair.form(request.POST if watermark else None, note_required=repair.note_required, **options)
    if watermark is not None and form.is_valid():
        return _apply(admin, request, selected, repair, {"actor": request.user, **form.arguments()}, watermark)

    watermark = watermark or Watermark.now()
    total = selected.count()
    if repair.name == "erase":
        preview = Preview.of(selected.defer("context_json", "input_json"))
        applicable, shown = len(preview.accepted), dict[str, Any](erasure=preview)
        # Only the sagas that the page lists are passed on, so one that it shows as refused is never erased.
        hidden = [("action", "erase"), *((ACTION_CHECKBOX_NAME, str(each.saga.pk)) for each in preview.accepted)]
    else:
        candidates = repair.candidates(selected)
        applicable = candidates.count()
        shown = {
            **_errors(repair, candidates, applicable),
            "sample": candidates[:_MOST_LISTED],
            "unlisted": max(applicable - _MOST_LISTED, 0),
        }
        passed_on = ("action", "select_across", ACTION_CHECKBOX_NAME)
        hidden = [(name, value) for name in passed_on for value in request.POST.getlist(name)]
    context = {
        "title": repair.label,
        "repair": repair,
        "form": form,
        "hidden": [*hidden, ("watermark", str(watermark)), ("total", str(total)), _submissions.hidden_field()],
        "is_bulk": True,
        "is_refused": not applicable,
        "total": total,
        "applicable": applicable,
        **shown,
        "back_url": own_url(request),
    }
    return admin.page(request, "confirm.html", context)


def _errors(repair: Repair, candidates: QuerySet[SagaInstance], applicable: int) -> dict[str, Any]:
    """Counts the different errors in a selection, so that an operator notices a rare one before acting."""
    errors = count_errors(candidates, original=repair.name == "restart")[:_MOST_ERRORS]
    if not any(message for message, _count in errors):
        return {}
    return {"error_counts": errors, "with_other_errors": max(applicable - sum(count for _message, count in errors), 0)}


def _apply(
    admin: OperatorAdmin,
    request: HttpRequest,
    selected: QuerySet[SagaInstance],
    repair: Repair,
    arguments: dict[str, Any],
    watermark: Watermark,
) -> Redirect:
    selected = selected.filter(pk__lte=watermark.saga)
    if repair.name == "recheck":
        if (audit := begin_audit(selected, request.user)) is None:
            return Redirect(own_url(request), _("Nothing was done, as no saga matches any more."), messages.WARNING)
        return Redirect(admin.url("bulk", audit.pk))
    sagas = list(repair.candidates(selected).order_by("pk").values_list("pk", "version", "state"))
    # Sagas that no longer match the filter count as skipped. They may have been retried in another tab.
    confirmed = request.POST.get("total", "")
    total = max(selected.count(), len(sagas), int(confirmed) if confirmed.isdecimal() and len(confirmed) < 10 else 0)
    if not sagas:
        return Redirect(own_url(request), _outcome(repair, 0, total), messages.WARNING)
    action = _bulk.begin(repair.name, sagas, total, watermark.entry, arguments)
    url, warning = admin.url("bulk", action.pk), no_address_warning(arguments)
    if action.is_under_way:
        return Redirect(url, warning, messages.WARNING)
    outcome = " ".join(filter(None, [_outcome(repair, action.applied, action.skipped), warning]))
    message = format_html('{} <a class="saga-link" href="{}">{}</a>', outcome, url, _("See where they stand now."))
    return Redirect(own_url(request), message, messages.WARNING if action.skipped or warning else repair.level)


def _outcome(repair: Repair, applied: int, skipped: int) -> str:
    facts = {"action": repair.label, "applied": _display.count(applied), "skipped": _display.count(skipped)}
    message = ngettext(
        "%(action)s: applied to %(applied)s saga, skipped %(skipped)s.",
        "%(action)s: applied to %(applied)s sagas, skipped %(skipped)s.",
        applied,
    )
    if repair.needs_workers and applied:
        message += " " + _("That has only set them going, and workers do the rest.")
    why = " " + _("A saga is skipped if the action does not apply to it, or if it has moved since you were asked.")
    return message % facts + why * bool(skipped)


def _visible(admin: OperatorAdmin, request: HttpRequest) -> QuerySet[BulkAction]:
    sagas = admin.get_queryset(request)
    return BulkAction.objects.filter(example__in=sagas.values("pk")) if sagas.query.where else BulkAction.objects.all()


def latest(admin: OperatorAdmin, request: HttpRequest) -> list[dict[str, Any]]:
    """Lists the actions that have not ended, and then the newest."""
    found = _visible(admin, request).order_by(Case(When(due_at=None, then=1), default=0), "-created_at")[:_MOST_LISTED]
    return [{"row": row, "label": REPAIRS[row.operation].label, "url": admin.url("bulk", row.pk)} for row in found]


def unsent_mail(row: SagaInstance) -> BulkAction | None:
    """Returns the saga's latest escalation if its mail has failed."""
    if row.escalated_at is None:
        return None
    failed = BulkAction.objects.filter(operation="escalate").exclude(error="")
    about_it = failed.filter(Q(example=row.pk, total=1) | Q(members__saga_id=row.pk)).order_by("-created_at")
    action = about_it.first()
    if action is None or action.is_under_way:
        return None
    return action if action.due_at or row.escalated_at < action.created_at + MAIL_LIFE else None


def follow(admin: OperatorAdmin, request: HttpRequest, action_id: UUID) -> HttpResponse:
    """Shows the progress of a bulk action, and where its sagas stand now. A POST stops the action."""
    if (action := _visible(admin, request).filter(pk=action_id).first()) is None:
        raise Http404(_("No bulk action has this id. It may have been purged."))
    if action.operation == "recheck":
        return _audits.follow(admin, request, action)
    repair = REPAIRS[action.operation]
    may_stop = admin.may(request, repair.name)
    if request.method == "POST":
        if not may_stop:
            raise PermissionDenied
        if not _bulk.stop(action.pk, request.user):
            admin.message_user(request, _("It had ended already."), messages.WARNING)
        return HttpResponseRedirect(request.path)
    members = (
        admin.get_queryset(request).filter(pk__in=BulkMember.objects.filter(action=action).values("saga_id")).order_by()
    )
    counts = dict(members.values_list("state").annotate(Count("pk", distinct=True)))
    is_moving = action.is_under_way or bool(counts.keys() & ACTIVE)
    context = {
        "title": repair.label,
        "action": action,
        "is_live": is_moving or action.due_at is not None,
        "colour": "running" if is_moving else "failed" if SagaState.FAILED in counts else "resolved",
        "counts": [(state, label, counts[state]) for state, label in STATE_LABELS.items() if state in counts],
        "done": action.applied + action.skipped,
        "outcome": _outcome(repair, action.applied, action.skipped),
        "may_stop": may_stop,
        "list_url": admin.url("changelist"),
    }
    return admin.page(request, "bulk.html", context)
