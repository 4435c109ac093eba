"""The admin for events."""

from typing import Any

from django.contrib import admin
from django.http import HttpRequest
from django.urls import NoReverseMatch
from django.utils.html import format_html
from django.utils.translation import gettext_lazy as _

from sagas._language import is_untranslated
from sagas.admin import _display, _filters
from sagas.admin._base import ReadOnlyAdmin
from sagas.models import SagaEvent, SagaInstance
from sagas.reporting.search import key_variants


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
    list_filter = (_EventStateFilter, _filters.TypeFilter)
    search_fields = ("key",)
    search_help_text = _("A whole key.")

    def get_queryset(self, request: HttpRequest) -> Any:
        return super().get_queryset(request).defer("payload_json")

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> tuple[Any, bool]:
        return (queryset.filter(key__in=key_variants(search_term)) if search_term.strip() else queryset), False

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
        return _display.badge(row.state, row.get_state_display())

    @admin.display(description=_("reason"))
    def why(self, row: SagaEvent) -> str:
        if row.state != SagaEvent.State.PENDING:
            return row.reason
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
        return format_html('<pre class="saga-value">{}</pre>', _display.json_value(row.payload))
