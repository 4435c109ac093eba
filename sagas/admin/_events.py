"""The admin for events."""

from functools import partial
from typing import Any

from django.contrib import admin, messages
from django.core.exceptions import PermissionDenied
from django.db.models import Exists, OuterRef, Q
from django.http import Http404, HttpRequest, HttpResponse
from django.urls import NoReverseMatch, URLPattern, path
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from sagas import operations
from sagas._language import is_untranslated
from sagas._text import key_variants
from sagas.admin import _display, _filters, _submissions
from sagas.admin._base import ReadOnlyAdmin
from sagas.admin._forms import NoteForm
from sagas.admin._repairs import REPAIRS
from sagas.admin._submissions import Redirect, once
from sagas.errors import NotApplicable
from sagas.models import SagaEvent, SagaInstance
from sagas.serialization.encryption import ERASED


class _EventStateFilter(_filters.StateFilter):
    options = tuple(SagaEvent.State.choices)


class SagaEventAdmin(ReadOnlyAdmin):
    """Lists the events that have been sent to sagas, and shows what became of each."""

    fields = (
        "name",
        "state_badge",
        "why",
        "saga_type",
        "key",
        "its_saga",
        "event_id",
        "created_at",
        "handled_at",
        "data",
    )
    list_display = ("name", "state_badge", "saga_type", "key", "why", "created_at", "its_saga")
    list_filter = (_filters.UnhandledFilter, _EventStateFilter, _filters.TypeFilter)
    search_fields = ("key",)
    search_help_text = _("A key, the start of a key, or an event's id.")

    def get_queryset(self, request: HttpRequest) -> Any:
        sagas = SagaInstance.objects.filter(key=OuterRef("key"), saga_type=OuterRef("saga_type"))
        return super().get_queryset(request).defer("payload_json").annotate(key_is_known=Exists(sagas))

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> tuple[Any, bool]:
        if not search_term.strip():
            return queryset, False
        # Only a whole key has an index, so the wider search is made only if that finds nothing.
        if (by_key := queryset.filter(key__in=(terms := key_variants(search_term)))).exists() or not terms:
            return by_key, False
        wider = Q(event_id__in=terms) | Q(key__startswith=terms[-1])
        if terms[-1].isdecimal() and len(terms[-1]) < 19:
            wider |= Q(pk=int(terms[-1]))
        return queryset.filter(wider), False

    def get_urls(self) -> list[URLPattern]:
        dismiss = path("<int:object_id>/dismiss/", self.view(self.dismiss_view), name="sagas_sagaevent_dismiss")
        return [dismiss, *super().get_urls()]

    def dismiss_view(self, request: HttpRequest, object_id: int) -> HttpResponse:
        return once(self, request, partial(self._dismiss, request, object_id))

    def _dismiss(self, request: HttpRequest, object_id: int) -> Redirect | HttpResponse:
        event = self.get_object(request, str(object_id))
        if not (self.has_view_permission(request, event) and request.user.has_perm("sagas.resolve_sagainstance")):
            raise PermissionDenied
        if event is None:
            raise Http404(_("No event has this id. It may have been purged."))
        form = NoteForm(request.POST if request.method == "POST" else None, note_required=True)
        back_url = self.url("change", event.pk, model="sagaevent")
        repair, problem = REPAIRS["dismiss"], ""
        if form.is_valid():
            try:
                operations.dismiss(event, actor=request.user, **form.arguments())
            except NotApplicable as error:
                problem = str(error)
            else:
                return Redirect(back_url, str(repair.confirmed), messages.SUCCESS)
        context = {
            "title": repair.label,
            "repair": repair,
            "form": form,
            "problem": problem,
            "is_refused": bool(problem),
            "warning": f"{event}: {event.reason}",
            "hidden": [_submissions.hidden_field()],
            "back_url": back_url,
        }
        return self.page(request, "confirm.html", context)

    def changelist_view(self, request: HttpRequest, extra_context: dict[str, Any] | None = None) -> Any:
        return super().changelist_view(
            request, {"title": _("Events"), "links": self.link_to(request, SagaInstance), **(extra_context or {})}
        )

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        if is_untranslated():  # Django has already translated the title around the model's English name.
            context["title"] = "View event"
        return super().render_change_form(request, context, *args, **kwargs)

    @admin.display(description=_("state"))
    def state_badge(self, row: SagaEvent) -> str:
        badge = _display.badge(row.state, row.get_state_display())
        if not row.must_be_handled or row.state not in (SagaEvent.State.DEAD, SagaEvent.State.IGNORED):
            return badge
        url, attention = self.url("dismiss", row.pk, model="sagaevent"), _display.badge("attention", _("Unhandled"))
        return format_html('{} {} <a class="saga-link" href="{}">{}</a>', badge, attention, url, _("Dismiss"))

    @admin.display(description=_("reason"))
    def why(self, row: SagaEvent) -> str:
        if row.state != SagaEvent.State.PENDING:
            return row.reason
        if row.saga_id is None and not getattr(row, "key_is_known", True):
            return str(_("No saga of this type has this key. It is kept for a while, in case one starts."))
        return str(_("Kept until its saga waits for it.") if row.saga_id else _("No saga has claimed it yet."))

    @admin.display(description=_("saga"))
    def its_saga(self, row: SagaEvent) -> str:
        if row.saga_id is None:
            return ""
        try:
            url = self.url("change", row.saga_id)
        except NoReverseMatch:
            return str(row.saga_id)
        return format_html('<a class="saga-link" href="{}">{}</a>', url, _("View saga"))

    @admin.display(description=_("data"))
    def data(self, row: SagaEvent) -> str:
        if row.payload_json.startswith(ERASED):
            return str(_("Its data has been erased."))
        return format_html('<pre class="saga-value">{}</pre>', _display.json_value(row.payload))
