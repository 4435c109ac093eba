"""The actions of the saga list.

An action first asks for confirmation, with an exact count. A small selection is then repaired in the request, and a
large one is left to workers.
"""

from dataclasses import dataclass
from typing import Any
from uuid import UUID

from django.contrib import messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.core.exceptions import PermissionDenied
from django.db.models import Max, QuerySet
from django.http import Http404, HttpRequest, HttpResponse, HttpResponseRedirect
from django.utils.translation import gettext as _
from django.utils.translation import ngettext

from sagas import _clock
from sagas.admin import _audits, _display
from sagas.admin._operator import OperatorAdmin
from sagas.admin._repairs import REPAIRS, Repair
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.bulk import BulkAction
from sagas.models.ids import id_at
from sagas.operations import _batches, _bulk
from sagas.operations._escalation import MOST_IN_A_MAIL, mail_about, no_mail
from sagas.operations._rechecks import begin_audit
from sagas.runtime.enqueue.notify import after_commit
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
) -> HttpResponse | None:
    watermark = Watermark.parse(request.POST.get("watermark", ""))
    form = repair.form(request.POST if watermark else None, note_required=repair.note_required)
    if watermark is not None and form.is_valid():
        return _apply(admin, request, selected, repair, {"actor": request.user, **form.arguments()}, watermark)

    watermark = watermark or Watermark.now()
    total, candidates = selected.count(), repair.candidates(selected)
    applicable = candidates.count()
    passed_on = ("action", "select_across", ACTION_CHECKBOX_NAME)
    hidden = [(name, value) for name in passed_on for value in request.POST.getlist(name)]
    context = {
        "title": repair.label,
        "repair": repair,
        "form": form,
        "hidden": [*hidden, ("watermark", str(watermark)), ("total", str(total))],
        "is_bulk": True,
        "total": total,
        "applicable": applicable,
        **_errors(repair, candidates, applicable),
        "sample": candidates[:_MOST_LISTED],
        "unlisted": max(applicable - _MOST_LISTED, 0),
        "back_url": request.get_full_path(),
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
) -> HttpResponse | None:
    selected = selected.filter(pk__lte=watermark.saga)
    if repair.name == "recheck":
        audit = begin_audit(selected, request.user)
        return None if audit is None else HttpResponseRedirect(admin.url("bulk", audit.pk))
    sagas = list(repair.candidates(selected).order_by("pk").values_list("pk", "version", "state"))
    # Sagas that no longer match the filter count as skipped. They may have been retried in another tab.
    confirmed = request.POST.get("total", "")
    total = max(selected.count(), len(sagas), int(confirmed) if confirmed.isdecimal() and len(confirmed) < 10 else 0)
    if len(sagas) > _bulk.BATCH:
        return HttpResponseRedirect(
            admin.url("bulk", _bulk.begin(repair.name, sagas, total, watermark.entry, arguments))
        )
    with no_mail():
        applied = _batches.apply(repair.name, sagas, watermark.entry, arguments)
    if repair.name == "escalate":
        first = SagaInstance.objects.filter(pk__in=[row.pk for row in applied[:MOST_IN_A_MAIL]]).order_by("pk")
        after_commit(mail_about, list(first), len(applied), arguments)
    skipped = total - len(applied)
    message = _outcome(repair, len(applied), skipped)
    admin.message_user(request, message, messages.WARNING if skipped else messages.SUCCESS)
    return None


def _outcome(repair: Repair, applied: int, skipped: int) -> str:
    facts = {"action": repair.label, "applied": _display.count(applied), "skipped": _display.count(skipped)}
    message = ngettext(
        "%(action)s: applied to %(applied)s saga, skipped %(skipped)s.",
        "%(action)s: applied to %(applied)s sagas, skipped %(skipped)s.",
        applied,
    )
    why = " " + _("A saga is skipped if the action does not apply to it, or if it has moved since you were asked.")
    return message % facts + why * bool(skipped)


def _visible(admin: OperatorAdmin, request: HttpRequest) -> QuerySet[BulkAction]:
    sagas = admin.get_queryset(request)
    return BulkAction.objects.filter(example__in=sagas.values("pk")) if sagas.query.where else BulkAction.objects.all()


def under_way(admin: OperatorAdmin, request: HttpRequest) -> list[dict[str, Any]]:
    running = _visible(admin, request).filter(due_at__isnull=False).order_by("created_at")[:_MOST_LISTED]
    return [{"row": row, "label": REPAIRS[row.operation].label, "url": admin.url("bulk", row.pk)} for row in running]


def follow(admin: OperatorAdmin, request: HttpRequest, action_id: UUID) -> HttpResponse:
    """Shows the progress of a bulk action that workers are doing. A POST stops the action."""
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
    context = {
        "title": repair.label,
        "action": action,
        "done": action.applied + action.skipped,
        "outcome": _outcome(repair, action.applied, action.skipped),
        "may_stop": may_stop,
        "list_url": admin.url("changelist"),
    }
    return admin.page(request, "bulk.html", context)
