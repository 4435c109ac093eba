"""The admin for sagas, with its URLs, views and list columns."""

from collections.abc import Callable
from functools import partial
from typing import Any
from uuid import UUID

from django.contrib import admin, messages
from django.contrib.admin.views.main import PAGE_VAR, ChangeList
from django.core.exceptions import PermissionDenied
from django.db import transaction
from django.db.models import F, QuerySet
from django.http import Http404, HttpRequest, HttpResponse, JsonResponse
from django.urls import URLPattern, path
from django.utils.decorators import method_decorator
from django.utils.html import format_html
from django.utils.text import Truncator
from django.utils.translation import gettext_lazy as _
from django.views.decorators.debug import sensitive_post_parameters

from sagas import _clock
from sagas.admin import _approvals, _bulk, _detail, _display, _filters, _holds, _overview, _types
from sagas.admin._base import ReadOnlyChangeList
from sagas.admin._operator import OperatorAdmin
from sagas.admin._repairs import REPAIRS
from sagas.admin._single import Confirmation
from sagas.admin._submissions import Redirect, once
from sagas.definition.states import ACTIVE, SagaState
from sagas.models import SagaEvent, SagaInstance
from sagas.models.erased import is_erased
from sagas.models.instance import STATE_LABELS
from sagas.models.progress import progress_of
from sagas.operations._base import is_late, is_overdue
from sagas.reporting import export, holds
from sagas.store.statistics import count_up_to
from sagas.store.trees import label_of

_MOST_COUNTED = 1_000


class _SagaChangeList(ReadOnlyChangeList):
    def get_queryset(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        return super().get_queryset(request, *args, **kwargs).defer("context_json", "input_json")

    def get_results(self, request: HttpRequest) -> None:
        super().get_results(request)
        parents = {row.pk: row for row in self.result_list if row.shape_json}
        troubled = SagaInstance.objects.all()._troubled().filter(root__in=parents)
        columns = "root", "failure", "mismatch", "expected_by", "escalated_at", "assignee"
        for root, failure, mismatch, expected_by, escalated_at, assignee in troubled.values_list(*columns).distinct():
            row, is_only_late = parents[root], not failure and expected_by and expected_by < _clock.now()
            if not row.failure:
                flag = "has_flagged_child" if mismatch else "has_late_child" if is_only_late else "has_stuck_child"
                setattr(row, flag, True)
            # A root's line shows its child's escalation. These rows are never saved.
            row.escalated_at, row.assignee_id = row.escalated_at or escalated_at, row.assignee_id or assignee
        _display.attach_assignees(self.result_list)


def _list_action(name: str) -> Callable[..., HttpResponse | None]:
    def action(model_admin: OperatorAdmin, request: HttpRequest, selected: QuerySet[SagaInstance]) -> Any:
        return once(model_admin, request, partial(_bulk.act, model_admin, request, selected, REPAIRS[name]))

    action.__name__ = name
    return admin.action(description=REPAIRS[name].label, permissions=[name])(action)


def _position(row: SagaInstance) -> str:
    p = progress_of(row)
    facts = {"at": p.index + 1, "of": len(p.plan), "step": row.current_step}
    if p.cleaning_up and row.current_step:
        facts["step"] = _("clean up %(step)s") % facts
    elif p.undoing and row.current_step:
        facts["step"] = _("undo %(step)s") % facts
    if row.phase:
        return f"{row.phase}: {facts['step']}" if row.current_step else row.phase
    if row.state == SagaState.COMPLETED:
        return str(_("%(of)d of %(of)d") % facts)
    return str(_("%(at)d of %(of)d: %(step)s") % facts) if row.current_step else ""


class SagaInstanceAdmin(OperatorAdmin):
    """Lists and shows sagas, and offers the repairs that the user has permission for."""

    actions = [
        _list_action(name)
        for name in ("retry", "escalate", "cancel", "restart", "resolve", "recheck", "dismiss", "erase")
    ]
    list_display = ("saga", "state_badge", "progress", "age", "error", "assigned")
    list_filter = (
        _filters.FailureFilter,
        _filters.RootsFilter,
        _filters.CauseFilter,
        _filters.BulkFilter,
        _filters.MismatchFilter,
        _filters.LateFilter,
        _filters.AuditFilter,
        _filters.HeldFilter,
        _filters.AttentionFilter,
        _filters.StateFilter,
        _filters.TypeFilter,
        _filters.TreeFilter,
        _filters.ReasonFilter,
        _filters.DateFilter,
        _filters.StepFilter,
    )
    search_fields = ("key",)
    search_help_text = _("A whole key or id, or a whole value of a search field.")

    # Pages

    def get_urls(self) -> list[URLPattern]:
        def route(pattern: str, view: Callable[..., HttpResponse], name: str, **extra: Any) -> URLPattern:
            return path(pattern, self.view(view), extra, name=f"sagas_sagainstance_{name}")

        return [
            route("overview/", self.overview_view, "overview"),
            route("type/", self.type_view, "type"),
            route("gates/", self.gates_view, "gates"),
            route("pause/", self.pause_view, "pause", paused=True),
            route("resume/", self.pause_view, "resume", paused=False),
            route("bulk/<uuid:action_id>/", self.bulk_view, "bulk"),
            route("<uuid:object_id>/history.json", self.download_view, "download"),
            *(
                route(f"<uuid:object_id>/{name.replace('_', '-')}/", self.repair_view, name, operation=name)
                for name in REPAIRS
            ),
            *super().get_urls(),
        ]

    def get_list_filter(self, request: HttpRequest) -> Any:
        return [_filters.AttentionFilter] if self.is_only_approver(request) else super().get_list_filter(request)

    def get_changelist(self, request: HttpRequest, **kwargs: Any) -> type[ChangeList]:
        return _SagaChangeList

    def get_search_results(self, request: HttpRequest, queryset: Any, search_term: str) -> tuple[Any, bool]:
        return (queryset._matching(search_term, F("id")) if search_term.strip() else queryset), False

    # In a request's transaction, a bulk action would keep its sagas locked until the response.
    @transaction.non_atomic_requests
    def changelist_view(self, request: HttpRequest, extra_context: dict[str, Any] | None = None) -> HttpResponse:
        if request.method == "POST":  # An action may empty the page, and Django would then drop the filters.
            query: Any = request.GET.copy()
            query.pop(PAGE_VAR, None)
            request.GET = query
        # The counts are callables, so that a POST, which does not show them, does not query them.
        extra: dict[str, Any] = {
            "title": _("Sagas"),
            "state_counts": lambda: self._state_counts(request),
            "held_up": lambda: _holds.shown(self, request, holds.needing_attention(self.get_queryset(request))),
            "links": [
                (_("Overview"), self.url("overview")),
                (_("Gates"), self.url("gates")),
                *self.link_to(request, SagaEvent),
            ],
        }
        if self.is_only_approver(request):
            extra = {"title": _("Waiting for me")}
        return super().changelist_view(request, {**extra, **(extra_context or {})})

    def _state_counts(self, request: HttpRequest) -> list[dict[str, Any]]:
        sagas: Any = self.get_queryset(request).filter(parent=None)
        tiles = [("attention", "attention=needed", _("Needs attention"), sagas.needs_attention())]
        if (waits := _approvals.waits_for(request.user)) is not None:
            mine = self.get_queryset(request).filter(waits).exclude(pk__in=_approvals.answered())
            tiles.append(("waiting", "attention=waiting", _("Waiting for me"), mine))
        tiles += [(state, f"state={state}", label, sagas.filter(state=state)) for state, label in STATE_LABELS.items()]
        return [
            {
                "kind": kind,
                "query": query,
                "label": label,
                "count": _display.count(count_up_to(rows, _MOST_COUNTED), _MOST_COUNTED),
                "chosen": request.GET.urlencode() == query,
            }
            for kind, query, label, rows in tiles
        ]

    def _viewable(self, request: HttpRequest, object_id: object) -> SagaInstance:
        row: SagaInstance | None = self.get_object(request, str(object_id))
        if not (self.has_view_permission(request, row) or (row is not None and self.is_only_approver(request))):
            raise PermissionDenied
        if row is None:
            raise Http404(_("No saga has this id. It may have been purged."))
        return row

    def change_view(
        self, request: HttpRequest, object_id: str, form_url: str = "", extra_context: dict[str, Any] | None = None
    ) -> HttpResponse:
        if request.method not in ("GET", "HEAD"):
            raise PermissionDenied
        context = _detail.context_for(self, request, self._viewable(request, object_id))
        return self.page(request, "detail.html", {**context, **(extra_context or {})})

    def download_view(self, request: HttpRequest, object_id: object) -> HttpResponse:
        row = self._viewable(request, object_id)
        headers = {"Content-Disposition": f'attachment; filename="saga-{row.pk}.json"'}
        return JsonResponse(export.full(row), json_dumps_params={"indent": 2}, headers=headers)

    def _must_view(self, request: HttpRequest) -> None:
        if not self.has_view_permission(request):
            raise PermissionDenied

    def overview_view(self, request: HttpRequest) -> HttpResponse:
        self._must_view(request)
        return self.page(request, "overview.html", {"title": _("Overview"), **_overview.context_for(self, request)})

    def type_view(self, request: HttpRequest) -> HttpResponse:
        self._must_view(request)
        return self.page(request, "type.html", _types.context_for(self, request))

    def gates_view(self, request: HttpRequest) -> HttpResponse:
        self._must_view(request)
        return self.page(request, "gates.html", _holds.context_for(self, request))

    def pause_view(self, request: HttpRequest, paused: bool) -> HttpResponse:
        if not self.may(request, "pause"):
            raise PermissionDenied
        return once(self, request, partial(_holds.confirm, self, request, paused=paused))

    def bulk_view(self, request: HttpRequest, action_id: UUID) -> HttpResponse:
        self._must_view(request)
        return _bulk.follow(self, request, action_id)

    @method_decorator(sensitive_post_parameters())
    def repair_view(self, request: HttpRequest, object_id: object, operation: str) -> HttpResponse:
        return once(self, request, partial(self._repair, request, object_id, operation))

    def _repair(self, request: HttpRequest, object_id: object, operation: str) -> Redirect | HttpResponse:
        is_answer = operation == "send" and request.method == "POST"
        if is_answer and self.is_only_approver(request) and self.get_object(request, str(object_id)) is None:
            said = str(_("Nothing was done, as that saga is not waiting for you now."))
            if note := request.POST.get("note"):
                said += " " + _("Your note was: %(note)s") % {"note": note}
            return Redirect(self.inbox_url(), said, messages.WARNING, is_refusal=True)
        row = self._viewable(request, object_id)
        # Somebody whose wait has passed is told so, with what they typed. The page then offers nothing to confirm.
        has_moved = is_answer and request.POST.get("version", str(row.version)) != str(row.version)
        if not (self.may(request, operation, row) or has_moved):
            raise PermissionDenied
        return Confirmation(self, request, row, REPAIRS[operation]).respond()

    # Columns

    @admin.display(description=_("key and type"))
    def saga(self, row: SagaInstance) -> str:
        kind = row.saga_type if row.parent_id is None else f"{row.saga_type} · {label_of(row)}"
        return _display.two_lines(Truncator(row.key).chars(48) if row.key.strip() else repr(row.key), kind)

    @admin.display(description=_("state"))
    def state_badge(self, row: SagaInstance) -> str:
        flags = [
            ("attention", _("Overdue"), is_overdue(row, _clock.now())),
            ("attention", _("Late"), is_late(row, _clock.now()) or getattr(row, "has_late_child", False)),
            ("attention", _("Hook failed"), row.failure and row.state != SagaState.FAILED),
            ("attention", _("Mismatch"), row.mismatch or getattr(row, "has_flagged_child", False)),
            ("attention", _("Child stuck"), getattr(row, "has_stuck_child", False)),
            ("held", _("Held"), holds.is_held(row) and holds.shown_state(row)[0] != "held"),
            ("escalate", _("Escalated"), row.escalated_at),
            ("resolved", _("Erased"), is_erased(row)),
        ]
        badges = [_display.badge(*holds.shown_state(row))]
        badges += [_display.badge(kind, label) for kind, label, shown in flags if shown]
        return format_html(" ".join(["{}"] * len(badges)), *badges)

    @admin.display(description=_("progress"))
    def progress(self, row: SagaInstance) -> str:
        attempt = _("attempt %(attempt)d") % {"attempt": row.attempt} if row.current_step else ""
        if row.current_step and (p := progress_of(row)).action.polls and p.action.not_before and row.state in ACTIVE:
            attempt = _("pending, next poll in %(span)s") % {"span": _display.span(p.action.not_before - _clock.now())}
        return _display.two_lines(_position(row), attempt)

    @admin.display(description=_("age"))
    def age(self, row: SagaInstance) -> str:
        moment = row.created_at.isoformat(timespec="seconds")
        return format_html(
            '<time datetime="{0}" title="{0}">{1}</time>', moment, _display.span(_clock.now() - row.created_at)
        )

    @admin.display(description=_("last error"))
    def error(self, row: SagaInstance) -> str:
        of_hook = row.failure and row.state != SagaState.FAILED
        return Truncator(progress_of(row).hook.error if of_hook else row.last_error).chars(90)

    @admin.display(description=_("assignee"))
    def assigned(self, row: SagaInstance) -> str:
        return row.assignee.get_username() if row.assignee else ""
