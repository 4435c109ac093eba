"""Shows an object's sagas on that object's own admin pages.

They appear as a list column and a read-only field, because every admin theme can draw those.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any
from urllib.parse import urlencode

from django import forms
from django.contrib import admin, messages
from django.contrib.admin.utils import flatten_fieldsets
from django.core import checks
from django.db.models import Case, Count, Model, QuerySet, When, Window
from django.db.models.functions import RowNumber
from django.http import HttpRequest, HttpResponse
from django.urls import reverse
from django.utils import timezone
from django.utils.html import format_html, format_html_join
from django.utils.text import Truncator
from django.utils.translation import gettext_lazy as _
from django.utils.translation import ngettext

from sagas.admin import _display
from sagas.definition.states import ENDED
from sagas.errors import ConfigurationError, InvalidArgument
from sagas.models import SagaInstance
from sagas.models.about import reference_to
from sagas.models.instance import STATE_LABELS
from sagas.models.progress import PROGRESS_COLUMNS
from sagas.reporting.holds import shown_state

if TYPE_CHECKING:
    _Base = admin.ModelAdmin[Any]
else:
    _Base = object

_COLUMN, _PANEL = "saga_status", "saga_panel"
_MOST_SAGAS = 20
_REFERENCES_AT_ONCE = 500
#: Sagas that wait for an operator come first, and then the newest.
_ORDER = (Case(When(failure__isnull=False, then=0), default=1).asc(), "-id")
_CURRENT = ("under_way", "waiting", "undoing", "undo_failed")


class SagaPanelMixin(_Base):
    """Shows sagas in the admin of the model that they are `about`. List it before `ModelAdmin` among the bases.

    The mixin adds the column `saga_status` and the read-only field `saga_panel`. They come last unless you place them
    yourself. The delete page warns of unfinished sagas. A user sees only the sagas that this site's saga list would
    show them.
    """

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if admin.ModelAdmin in cls.__mro__[: cls.__mro__.index(SagaPanelMixin)]:
            raise ConfigurationError(f"{cls.__name__} must list SagaPanelMixin before ModelAdmin among its bases.")

    def check(self, **kwargs: Any) -> list[checks.CheckMessage]:
        found = super().check(**kwargs)
        if not self.admin_site.is_registered(SagaInstance):
            problem = f"SagaPanelMixin shows nothing, since the admin site {self.admin_site.name!r} has no sagas."
            hint = "Register SagaInstance on it, with sagas.admin.SagaInstanceAdmin or a subclass."
            found.append(checks.Warning(problem, hint, obj=type(self), id="sagas.W030"))
        return found

    @property
    def media(self) -> forms.Media:
        return super().media + forms.Media(css={"all": ["sagas/admin.css"]})

    def _may_view_sagas(self, request: HttpRequest) -> bool:
        site = self.admin_site
        return site.is_registered(SagaInstance) and site.get_model_admin(SagaInstance).has_view_permission(request)

    def _sagas_about(self, request: HttpRequest, references: Iterable[str]) -> QuerySet[SagaInstance]:
        visible = self.admin_site.get_model_admin(SagaInstance).get_queryset(request)
        # The subquery keeps the joins and the `distinct()` of a project's own queryset from changing any count.
        return SagaInstance.objects.filter(pk__in=visible.filter(about_ref__in=references).values("pk"))

    def _saga_link(self, pk: object, label: object) -> str:
        url = reverse("admin:sagas_sagainstance_change", args=[pk], current_app=self.admin_site.name)
        return format_html('<a class="saga-link" href="{}"><bdi>{}</bdi></a>', url, label)

    def _list_link(self, reference: str, label: object) -> str:
        url = reverse("admin:sagas_sagainstance_changelist", current_app=self.admin_site.name)
        return format_html(
            '<a class="saga-link" href="{}?{}"><bdi>{}</bdi></a>', url, urlencode({"about_ref": reference}), label
        )

    # The list

    def get_list_display(self, request: HttpRequest) -> Any:
        columns = super().get_list_display(request)
        if not self._may_view_sagas(request):
            return _without(columns, _COLUMN)
        return columns if _COLUMN in columns else [*columns, _COLUMN]

    def get_changelist_instance(self, request: HttpRequest) -> Any:
        changelist = super().get_changelist_instance(request)
        if _COLUMN in changelist.list_display and self._may_view_sagas(request):
            shown = [(obj, reference) for obj in changelist.result_list if (reference := _reference(obj))]
            cells = self._saga_cells(request, {reference for _obj, reference in shown})
            for obj, reference in shown:
                obj._saga_status = cells.get(reference)
        return changelist

    def _saga_cells(self, request: HttpRequest, references: set[str]) -> dict[str, str]:
        """Builds the column's cells with one query, which returns one row for each object."""
        sagas = self._sagas_about(request, references).annotate(
            rank=Window(RowNumber(), partition_by="about_ref", order_by=_ORDER),
            size=Window(Count("pk"), partition_by="about_ref"),
        )
        cells: dict[str, str] = {}
        firsts: Any = sagas.filter(rank=1).values_list("about_ref", "pk", "saga_type", "state", "size")
        for reference, pk, kind, state, size in firsts:
            parts = [_badge(state), self._saga_link(pk, kind)]
            if size > 1:
                parts.append(self._list_link(reference, _("and %(n)s more") % {"n": _display.count(size - 1)}))
            cells[reference] = _spaced(parts)
        return cells

    @admin.display(description=_("saga"))
    def saga_status(self, obj: Model) -> str | None:
        return getattr(obj, "_saga_status", None)

    # The object's page

    def get_readonly_fields(self, request: HttpRequest, obj: Any = None) -> Any:
        fields = _without(super().get_readonly_fields(request, obj), _PANEL)
        return [*fields, _PANEL] if obj is not None and self._may_view_sagas(request) else fields

    def get_fieldsets(self, request: HttpRequest, obj: Any = None) -> Any:
        fieldsets = super().get_fieldsets(request, obj)
        placed = _PANEL in flatten_fieldsets(fieldsets)
        if _PANEL in self.get_readonly_fields(request, obj):
            return fieldsets if placed else [*fieldsets, (_("Sagas"), {"fields": [_PANEL]})]
        if not placed:
            return fieldsets
        rest = [(name, {**options, "fields": _without(options["fields"], _PANEL)}) for name, options in fieldsets]
        return [(name, options) for name, options in rest if options["fields"]]

    def render_change_form(
        self,
        request: HttpRequest,
        context: dict[str, Any],
        add: bool = False,
        change: bool = False,
        form_url: str = "",
        obj: Any = None,
    ) -> HttpResponse:
        # Django does not give a read-only field the request.
        if obj is not None and self._may_view_sagas(request) and (reference := _reference(obj)):
            obj._saga_panel = self._saga_lines(request, reference)
        return super().render_change_form(request, context, add=add, change=change, form_url=form_url, obj=obj)

    def _saga_lines(self, request: HttpRequest, reference: str) -> str:
        sagas = self._sagas_about(request, [reference]).only(
            "saga_type", "key", "created_at", "barrier", "place", *PROGRESS_COLUMNS
        )
        rows = list(sagas.order_by(*_ORDER)[: _MOST_SAGAS + 1])
        lines: list[str] = [
            format_html(
                '{} {} <span class="saga-quiet saga-aside"><bdi>{}</bdi></span>',
                _display.badge(*shown_state(row)),
                self._saga_link(row.pk, f"{row.saga_type} {Truncator(row.key).chars(48)}"),
                _facts(row),
            )
            for row in rows[:_MOST_SAGAS]
        ]
        if len(rows) > _MOST_SAGAS:
            lines.append(self._list_link(reference, _("Show all")))
        return format_html_join("", '<div class="saga-line">{}</div>', ([line] for line in lines))

    @admin.display(description=_("sagas"))
    def saga_panel(self, obj: Model) -> str:
        return getattr(obj, "_saga_panel", "") or self.get_empty_value_display()

    # The delete page

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        # The warning is a message, because the page's own list is of what will be deleted.
        if warning := self._unfinished_sagas(request, [ref for obj in objs if (ref := _reference(obj))]):
            self.message_user(request, warning, messages.WARNING)
        return super().get_deleted_objects(objs, request)

    def _unfinished_sagas(self, request: HttpRequest, references: list[str]) -> str:
        """Counts all the unfinished sagas, and names the first of those that the user may view."""
        count, links = 0, list[str]()
        for first in range(0, len(references), _REFERENCES_AT_ONCE):
            some = references[first : first + _REFERENCES_AT_ONCE]
            count += SagaInstance.objects.filter(about_ref__in=some).exclude(state__in=ENDED).count()
            if count and len(links) < _MOST_SAGAS and self._may_view_sagas(request):
                rows = self._sagas_about(request, some).exclude(state__in=ENDED).order_by("pk")
                named = rows.values_list("pk", "saga_type", "key", "state")[: _MOST_SAGAS - len(links)]
                links += [
                    self._saga_link(pk, f"{kind} {key[:48]} ({STATE_LABELS[state]})") for pk, kind, key, state in named
                ]
        if not count:
            return ""
        sentence = ngettext(
            "%(count)s saga about this is unfinished. Deleting neither stops it nor undoes it.",
            "%(count)s sagas about this are unfinished. Deleting neither stops them nor undoes them.",
            count,
        )
        return _spaced([sentence % {"count": _display.count(count)}, *links])


def _reference(obj: Model) -> str | None:
    try:
        return reference_to(obj)
    except InvalidArgument:
        return None  # No saga can be about it.


def _without(fields: Iterable[Any], name: str) -> list[Any]:
    """Removes a field by name, also from the lists or tuples in which fields share a line."""
    kept = [tuple(_without(each, name)) if isinstance(each, list | tuple) else each for each in fields]
    return [each for each in kept if each not in (name, ())]


def _badge(state: str) -> str:
    return _display.badge(state, STATE_LABELS.get(state, state))


def _spaced(parts: list[str]) -> str:
    return format_html_join(" ", "{}", ([part] for part in parts))


def _facts(row: SagaInstance) -> str:
    progress = row.progress()
    position = row.phase or ("" if row.reason else _("%(done)d of %(total)d done") % progress)
    step = next((step for step in progress["steps"] if step["status"] in _CURRENT), None)
    doing = step and (_("Undo: %(label)s") % step if step["status"].startswith("undo") else step["label"])
    created = timezone.localtime(row.created_at) if timezone.is_aware(row.created_at) else row.created_at
    return " · ".join(filter(None, [position, doing, f"{created:%Y-%m-%d %H:%M}"]))
