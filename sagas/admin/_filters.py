"""The filters of the lists. Listing a filter's choices takes at most one query, and each filter uses an index."""

from collections.abc import Iterable
from datetime import timedelta
from typing import Any
from uuid import UUID

from django.contrib import admin
from django.contrib.admin.options import IncorrectLookupParameters
from django.db.models import Q
from django.http import HttpRequest
from django.utils.translation import gettext_lazy as _

from sagas import _clock
from sagas._text import is_storable
from sagas.admin import _approvals
from sagas.definition import registry
from sagas.definition.states import ACTIVE, SagaState
from sagas.models import SagaInstance
from sagas.models.bulk import BulkMember
from sagas.models.ids import id_at
from sagas.models.instance import REASON_LABELS, STATE_LABELS, is_late
from sagas.models.limits import LOCKS, AdmissionState, Lock
from sagas.models.recheck import Recheck
from sagas.reporting import holds
from sagas.store.statistics import recently_compensated, stored_types

_MOST_STEPS = 40


class _Filter(admin.SimpleListFilter):
    """A filter that by default compares the field named `parameter_name` with the chosen value."""

    options: Iterable[tuple[str, Any]] = ()

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return list(self.options)

    def has_output(self) -> bool:
        # Django does not apply a filter that has no output, and a bulk action would then take every saga.
        return bool(self.lookup_choices or self.value())

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        if not (value := self.value()):
            return queryset
        if not is_storable(value):
            raise IncorrectLookupParameters(value)
        return self.narrow(request, queryset, value)

    def narrow(self, request: HttpRequest, rows: Any, value: str) -> Any:
        return rows.filter(**{str(self.parameter_name): value})


class StateFilter(_Filter):
    title, parameter_name, options = _("state"), "state", tuple(STATE_LABELS.items())


class ReasonFilter(_Filter):
    title, parameter_name, options = _("reason"), "reason", tuple(REASON_LABELS.items())


class TypeFilter(_Filter):
    title, parameter_name = _("type"), "saga_type"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [(name, name) for name in sorted({*registry.blueprints, *stored_types()})]


class AttentionFilter(_Filter):
    title, parameter_name = _("attention"), "attention"
    options = (("needed", _("Needs attention")), ("escalated", _("Escalated")), ("mine", _("Assigned to me")))

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        waiting = [("waiting", _("Waiting for me"))] if _approvals.waits_for(request.user) is not None else []
        return waiting if model_admin.is_only_approver(request) else [*self.options, *waiting]

    def narrow(self, request: HttpRequest, rows: Any, value: str) -> Any:
        if value == "waiting":
            waits = _approvals.waits_for(request.user)
            return rows.none() if waits is None else rows.filter(waits).exclude(pk__in=_approvals.answered())
        if value == "needed":
            return rows._troubled() if TreeFilter.parameter_name in request.GET else rows.needs_attention()
        if value not in ("escalated", "mine"):
            raise IncorrectLookupParameters(value)
        handed_over = Q(escalated_at__isnull=False) if value == "escalated" else Q(assignee_id=request.user.pk)
        if TreeFilter.parameter_name in request.GET:
            return rows.filter(handed_over)._troubled()
        # Only open work is listed. A parent is open work for as long as its tree needs attention.
        sagas = SagaInstance.objects.filter(handed_over)
        still_open = sagas._troubled() | sagas.filter(shape_json__isnull=False)
        return rows._roots_of(handed_over & Q(pk__in=still_open.values("pk"))).needs_attention()


class StepFilter(_Filter):
    title, parameter_name = _("current step"), "step"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        chosen = request.GET.get(TypeFilter.parameter_name)
        blueprints = [each for each in registry.blueprints.values() if chosen in (None, each.name)]
        names = list(dict.fromkeys(step for blueprint in blueprints for step in blueprint.steps))[:_MOST_STEPS]
        return [(name, name) for name in dict.fromkeys([*names, *filter(None, [self.value()])])]

    def narrow(self, request: HttpRequest, rows: Any, value: str) -> Any:
        # The other states have no current step, and naming these lets an index do the work.
        return rows.filter(state__in=sorted({*ACTIVE, SagaState.FAILED, SagaState.RESOLVED}), current_step=value)


class DateFilter(_Filter):
    title, parameter_name = _("date created"), "created"
    options = (
        ("1", _("Past hour")),
        ("24", _("Past 24 hours")),
        ("168", _("Past 7 days")),
        ("720", _("Past 30 days")),
        ("-720", _("Over 30 days ago")),
    )

    def narrow(self, request: HttpRequest, rows: Any, value: str) -> Any:
        if value not in dict(self.options):
            raise IncorrectLookupParameters(value)
        boundary = id_at(_clock.now() - timedelta(hours=abs(int(value))))
        return rows.filter(pk__gte=boundary) if int(value) > 0 else rows.filter(pk__lt=boundary)


class TreeFilter(_Filter):
    """Shows only root sagas, unless children are asked for.

    A user can ask for all children or for those of one group. Searching by key, or filtering by type, step, cause or
    hold, finds children too.
    """

    title, parameter_name = _("level"), "children"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        of_group = [(value, _("Children of one group"))] if (value := self.value()) not in (None, "all") else []
        return [("all", _("Children")), *of_group]

    def choices(self, changelist: Any) -> Any:
        first, *others = super().choices(changelist)
        return [{**first, "display": _("Roots")}, *others]

    def queryset(self, request: HttpRequest, queryset: Any) -> Any:
        if (value := self.value()) == "all":
            return queryset.filter(parent__isnull=False)
        if value:
            parent, _dot, index = value.partition(".")
            try:
                return queryset.filter(parent=UUID(parent), parent_index=int(index[:9]), position__isnull=False)
            except ValueError:
                raise IncorrectLookupParameters(value) from None
        if request.GET.get(AttentionFilter.parameter_name) == "waiting" or any(
            request.GET.get(str(each.parameter_name))
            for each in (FailureFilter, MismatchFilter, HeldFilter, StepFilter, BulkFilter, LateFilter)
        ):
            return queryset
        if request.GET.get("q", "").strip() or request.GET.get(TypeFilter.parameter_name):
            return queryset.filter(owner_id=None)  # A branch has its saga's key and type.
        return queryset.roots()


class FailureFilter(_Filter):
    """Selects one group of failures. The filter appears only after following a link from the overview."""

    title, parameter_name = _("cause"), "failure"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [(value, _("One group of the overview"))] if (value := self.value()) else []


class MismatchFilter(FailureFilter):
    parameter_name = "mismatch"


class LateFilter(FailureFilter):
    """Selects the late sagas of one type."""

    parameter_name = "late"

    def narrow(self, request: HttpRequest, rows: Any, value: str) -> Any:
        return rows.filter(is_late(), saga_type=value)


class RootsFilter(FailureFilter):
    """Selects the roots of one group of failed children."""

    parameter_name = "failure_below"

    def narrow(self, request: HttpRequest, rows: Any, value: str) -> Any:
        return rows._roots_of(Q(failure=value))


class BulkFilter(_Filter):
    """Selects the sagas of one bulk action. The filter appears only after following its link."""

    title, parameter_name = _("bulk action"), "bulk"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [(value, _("One bulk action"))] if (value := self.value()) else []

    def narrow(self, request: HttpRequest, rows: Any, value: str) -> Any:
        try:
            return rows.filter(pk__in=BulkMember.objects.filter(action=UUID(value)).values("saga_id"))
        except ValueError:
            raise IncorrectLookupParameters(value) from None


class AuditFilter(_Filter):
    """Selects the sagas that had one result in an audit. The filter appears only after following its link."""

    title, parameter_name = _("audit"), "audit"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [(value, _("One result of an audit"))] if (value := self.value()) else []

    def narrow(self, request: HttpRequest, rows: Any, value: str) -> Any:
        audit, _dot, result = value.partition(".")
        try:
            return rows.filter(pk__in=Recheck.objects.filter(audit=UUID(audit), result=int(result[:1])).values("saga"))
        except ValueError:
            raise IncorrectLookupParameters(value) from None


class UnhandledFilter(_Filter):
    """Selects the events that had to be handled, and were not."""

    title, parameter_name = _("attention"), "unhandled"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        chosen = [(value, value)] if (value := self.value()) not in (None, "", "all") else []
        return [("all", _("Needs attention")), *chosen]

    def narrow(self, request: HttpRequest, rows: Any, value: str) -> Any:
        return rows.unhandled() if value == "all" else rows.unhandled().filter(name=value)


class CauseFilter(FailureFilter):
    parameter_name = "cause"

    def narrow(self, request: HttpRequest, rows: Any, value: str) -> Any:
        return recently_compensated(rows).filter(cause=value)


class HeldFilter(_Filter):
    """Selects the sagas that a gate, pause or lock holds. The filter appears only after following its link."""

    title, parameter_name = _("held by"), "held"

    def lookups(self, request: HttpRequest, model_admin: Any) -> list[tuple[str, Any]]:
        return [(value, value[2:])] if (value := self.value()) else []

    def narrow(self, request: HttpRequest, rows: Any, value: str) -> Any:
        if value.startswith(LOCKS):
            in_line = Lock.objects.filter(name=value[2:], held=None).values("saga_id")
            behind = [pk for pk, name in holds.indirect_waits().items() if name == value[2:]]
            return rows.filter(Q(pk__in=in_line) | Q(pk__in=behind))
        return rows.filter(barrier=value, place=AdmissionState.WAITING.value)
