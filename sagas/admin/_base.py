"""The base classes of the saga and event admins. Their pages are read-only, and never count a whole table."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar
from urllib.parse import urlencode

from django.contrib import admin
from django.contrib.admin.views.main import ChangeList
from django.core.paginator import Paginator
from django.db.models import QuerySet
from django.http import HttpRequest, HttpResponse
from django.template.response import TemplateResponse
from django.urls import reverse

from sagas._language import is_untranslated
from sagas.admin import _themes
from sagas.admin._lookups import reads_private_column
from sagas.store.statistics import count_up_to

if TYPE_CHECKING:
    _ModelAdmin = admin.ModelAdmin[Any]
    _Paginator = Paginator[Any]
else:
    _ModelAdmin, _Paginator = admin.ModelAdmin, Paginator


class CappedPaginator(_Paginator):
    """Stops counting at `most` rows, because counting a large table is slow."""

    most = 10_000

    @cached_property
    def _counted(self) -> int:
        assert isinstance(self.object_list, QuerySet)
        return count_up_to(self.object_list, self.most)

    @cached_property
    def count(self) -> int:
        return min(self._counted, self.most)

    @property
    def capped(self) -> bool:
        return self._counted > self.most


class ReadOnlyChangeList(ChangeList):
    def get_ordering_field(self, field_name: Any) -> Any:
        # Django sorts by any column that the URL names, whatever `sortable_by` says.
        field: Any = super().get_ordering_field(field_name)
        return None if isinstance(field, str) and reads_private_column(self.model, field.lstrip("-")) else field


class ReadOnlyAdmin(_ModelAdmin):
    action_form = _themes.action_form()
    change_list_template = "admin/sagas/change_list.html"
    empty_value_display = ""
    #: The Unfold theme reads this option. Without it, the filters would take the room of a column.
    list_filter_sheet = True
    list_per_page = 50
    ordering = ("-id",)
    paginator = CappedPaginator
    show_facets = admin.ShowFacets.NEVER
    show_full_result_count = False
    #: No column is sortable, because no index supports another order.
    sortable_by: ClassVar[tuple[str, ...]] = ()

    class Media:
        css = {"all": ["sagas/admin.css"]}

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False

    def lookup_allowed(self, lookup: str, value: str, request: Any = None) -> bool:
        return not reads_private_column(self.model, lookup) and super().lookup_allowed(lookup, value, request)

    def get_changelist(self, request: HttpRequest, **kwargs: Any) -> type[ChangeList]:
        return ReadOnlyChangeList

    def url(self, name: str, *args: Any, model: str = "sagainstance") -> str:
        return reverse(f"admin:sagas_{model}_{name}", args=args, current_app=self.admin_site.name)

    def type_url(self, saga_type: str) -> str:
        return f"{self.url('type')}?{urlencode({'name': saga_type})}"

    def link_to(self, request: HttpRequest, model: Any) -> list[tuple[str, str]]:
        """Returns the label and URL of another model's list, if this site has it and the user may see it."""
        site, opts = self.admin_site, model._meta
        if site.is_registered(model) and site.get_model_admin(model).has_view_permission(request):
            return [(opts.verbose_name_plural, self.url("changelist", model=opts.model_name))]
        return []

    def changelist_view(self, request: HttpRequest, extra_context: dict[str, Any] | None = None) -> HttpResponse:
        # The lists need the width, so they hide Django's sidebar and link to each other. A theme keeps its sidebar,
        # because it has no other navigation.
        extra = {"is_nav_sidebar_enabled": False} if _themes.theme() == "django" else {}
        response = super().changelist_view(request, {**extra, **(extra_context or {})})
        context = getattr(response, "context_data", None) or {}
        if "selection_note" in context and is_untranslated():  # Django has already translated these texts.
            context["selection_note"] = f"0 of {len(context['cl'].result_list)} selected"
            context["selection_note_all"] = f"All {context['cl'].result_count} selected"
        return _themes.framed(response) if "cl" in context else response

    def render_change_form(self, request: HttpRequest, context: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        return _themes.framed(super().render_change_form(request, context, *args, **kwargs))

    def page(self, request: HttpRequest, template: str, context: dict[str, Any]) -> TemplateResponse:
        request.current_app = self.admin_site.name
        shared = {**self.admin_site.each_context(request), "opts": self.opts, "saga_is_own_page": True}
        return _themes.framed(TemplateResponse(request, f"admin/sagas/sagainstance/{template}", {**shared, **context}))

    def view(self, function: Callable[..., HttpResponse]) -> Callable[..., HttpResponse]:
        return self.admin_site.admin_view(function)
