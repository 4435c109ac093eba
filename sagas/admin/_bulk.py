"""List actions: confirm with a true count, then work through the selection in batches."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from django.contrib import messages
from django.contrib.admin.helpers import ACTION_CHECKBOX_NAME
from django.db.models import Max, QuerySet
from django.http import HttpRequest, HttpResponse
from django.utils.translation import gettext as _
from django.utils.translation import ngettext

from sagas import _clock
from sagas.admin import _display
from sagas.admin._operator import OperatorAdmin
from sagas.admin._repairs import Repair
from sagas.definition.states import ACTIVE, Direction
from sagas.errors import SagaError
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.ids import id_at
from sagas.models.progress import progress_of
from sagas.operations._escalation import one_mail
from sagas.store import database

BATCH = 200
_MOST_LISTED = 10


@dataclass(frozen=True)
class Watermark:
    """When the confirmation was shown. Whatever has been made or has moved since is left alone.

    It stands for a version of every saga selected, which no form could carry for 10,000 of them.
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
            return cls(UUID(saga), int(entry))
        except ValueError:
            return None

    def __str__(self) -> str:
        return f"{self.saga}/{self.entry}"

    def moved(self, rows: list[SagaInstance]) -> set[UUID]:
        since = HistoryEntry.objects.filter(saga__in=[row.pk for row in rows], pk__gt=self.entry)
        return set(since.exclude(kind="attempt", direction=Direction.HOOK).order_by().values_list("saga_id", flat=True))


def act(
    admin: OperatorAdmin, request: HttpRequest, selected: QuerySet[SagaInstance], repair: Repair
) -> HttpResponse | None:
    watermark = Watermark.parse(request.POST.get("watermark", ""))
    form = repair.form(request.POST if watermark else None, note_required=repair.note_required)
    if watermark is not None and form.is_valid():
        selected = selected.filter(pk__lte=watermark.saga)
        # Those that have left the filter since, perhaps retried in another tab, count as skipped.
        confirmed = request.POST.get("total", "")
        total = max(selected.count(), int(confirmed) if confirmed.isdecimal() and len(confirmed) < 12 else 0)
        with one_mail():
            applied = sum(_apply(admin, request, selected, repair, form.arguments(), watermark))
        _report(admin, request, repair, applied, total - applied)
        return None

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
        "total": total,
        "applicable": applicable,
        "sample": candidates[:_MOST_LISTED],
        "unlisted": max(applicable - _MOST_LISTED, 0),
        "back_url": request.get_full_path(),
    }
    return admin.page(request, "confirm.html", context)


def _apply(
    admin: OperatorAdmin,
    request: HttpRequest,
    selected: QuerySet[SagaInstance],
    repair: Repair,
    arguments: dict[str, Any],
    watermark: Watermark,
) -> Iterator[int]:
    remaining = candidates = repair.candidates(selected).order_by("pk")
    while batch := list(remaining[:BATCH]):
        moved, applied = watermark.moved(batch), []
        with database.atomic():
            # Locked together and in order, so that two bulk actions cannot deadlock.
            locked = SagaInstance.objects.filter(pk__in=[row.pk for row in batch]).order_by("pk").select_for_update()
            now = {pk: (state, version) for pk, state, version in locked.values_list("pk", "state", "version")}
            for row in batch:
                state, version = now.get(row.pk, ("", 0))
                on_the_move = repair.name == "cancel" and state in ACTIVE
                # One that warrants a warning needs a look of its own.
                if on_the_move or not (row.pk in moved or repair.warning_for(progress_of(row))):
                    try:
                        expected = version if on_the_move else row.version
                        repair.function(row, actor=request.user, expected_version=expected, **arguments)
                    except SagaError:
                        continue
                    applied.append(row)
            admin.log_repair(request, applied, repair, arguments["note"])
        yield len(applied)
        remaining = candidates.filter(pk__gt=batch[-1].pk)


def _report(admin: OperatorAdmin, request: HttpRequest, repair: Repair, applied: int, skipped: int) -> None:
    facts = {"action": repair.label, "applied": _display.count(applied), "skipped": _display.count(skipped)}
    message = ngettext(
        "%(action)s: applied to %(applied)s saga, skipped %(skipped)s.",
        "%(action)s: applied to %(applied)s sagas, skipped %(skipped)s.",
        applied,
    )
    why = " " + _("A saga is skipped if the action does not apply to it, or if it has moved since you were asked.")
    admin.message_user(
        request, message % facts + why * bool(skipped), messages.WARNING if skipped else messages.SUCCESS
    )
