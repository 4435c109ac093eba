"""The permissions for repairing sagas, and the entries that repairs leave in Django's admin log."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

from django.db.models import QuerySet
from django.http import HttpRequest

from sagas.admin import _approvals
from sagas.admin._base import ReadOnlyAdmin
from sagas.admin._repairs import Repair
from sagas.definition import registry
from sagas.definition.event import Event
from sagas.models import SagaInstance
from sagas.operations._batches import log_in_admin


def _permission(name: str) -> Callable[..., bool]:
    def has_permission(model_admin: ReadOnlyAdmin, request: HttpRequest, obj: Any = None) -> bool:
        return model_admin.has_view_permission(request, obj) and request.user.has_perm(f"sagas.{name}_sagainstance")

    return has_permission


def _awaited(row: SagaInstance) -> dict[type[Event], str]:
    """Maps each event that the saga's step or phase waits for to the permission that its wait names, if any."""
    if (blueprint := registry.blueprints.get(row.saga_type)) is None:
        return {}
    place = row.current_step, row.phase
    return {event: blueprint.operator_permission(*place, event) for event in blueprint.awaited(*place)}


class OperatorAdmin(ReadOnlyAdmin):
    has_retry_permission = _permission("retry")
    has_escalate_permission = _permission("escalate")
    has_mark_done_permission = _permission("mark_done")
    has_resolve_permission = _permission("resolve")
    has_cancel_permission = _permission("cancel")
    has_restart_permission = _permission("restart")
    has_edit_permission = _permission("edit")
    has_send_permission = _permission("send")
    has_recheck_permission = _permission("recheck")
    has_dismiss_permission = _permission("resolve")
    has_erase_permission = _permission("erase")
    has_pause_permission = _permission("pause")

    def may(self, request: HttpRequest, operation: str, obj: SagaInstance | None = None) -> bool:
        if operation == "send" and obj is not None and _awaited(obj):
            return bool(self.events_to_send(request, obj))
        return bool(getattr(self, f"has_{operation}_permission")(request, obj))

    def events_to_send(self, request: HttpRequest, row: SagaInstance) -> list[type[Event]]:
        """Lists the awaited events that the user may send. A wait's own permission replaces the general one."""
        return [
            event
            for event, permission in _awaited(row).items()
            if (request.user.has_perm(permission) if permission else self.has_send_permission(request, row))
        ]

    # A user who may answer some wait, but may not view sagas, sees those that wait for them and nothing else.

    def is_only_approver(self, request: HttpRequest) -> bool:
        return _approvals.waits_for(request.user) is not None and not self.has_view_permission(request)

    def get_queryset(self, request: HttpRequest) -> QuerySet[SagaInstance]:
        sagas = super().get_queryset(request)
        is_limited = _approvals.are_declared() and self.is_only_approver(request)
        return sagas.filter(_approvals.waits_for(request.user)) if is_limited else sagas

    def has_view_or_change_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return super().has_view_or_change_permission(request, obj) or self.is_only_approver(request)

    def has_module_permission(self, request: HttpRequest) -> bool:
        return super().has_module_permission(request) or self.is_only_approver(request)

    def get_model_perms(self, request: HttpRequest) -> dict[str, bool]:
        perms = super().get_model_perms(request)
        return {**perms, "view": perms["view"] or self.is_only_approver(request)}

    def inbox_url(self) -> str:
        return f"{self.url('changelist')}?attention=waiting"

    def can_open(self, request: HttpRequest, sagas: SagaInstance | QuerySet[SagaInstance], user: Any) -> bool:
        """Says whether another user could open this saga, or all of these, on this site."""
        theirs = copy.copy(request)
        theirs.user = user
        row = sagas if isinstance(sagas, SagaInstance) else None
        if not (self.admin_site.has_permission(theirs) and self.has_view_permission(theirs, row)):
            return False
        visible = self.get_queryset(theirs)
        if isinstance(sagas, SagaInstance):
            return visible.filter(pk=sagas.pk).exists()
        return not (visible.query.where and sagas.exclude(pk__in=visible.values("pk")).exists())

    def log_repair(self, request: HttpRequest, rows: Sequence[SagaInstance], repair: Repair, note: str) -> None:
        log_in_admin(request.user, rows, repair.name, note)
