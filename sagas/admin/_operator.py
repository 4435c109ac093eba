"""The permissions for repairing sagas, and the entries that repairs leave in Django's admin log."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

from django.db.models import QuerySet
from django.http import HttpRequest

from sagas.admin._base import ReadOnlyAdmin
from sagas.admin._repairs import Repair
from sagas.models import SagaInstance
from sagas.operations._batches import log_in_admin


def _permission(name: str) -> Callable[..., bool]:
    def has_permission(model_admin: ReadOnlyAdmin, request: HttpRequest, obj: Any = None) -> bool:
        return model_admin.has_view_permission(request, obj) and request.user.has_perm(f"sagas.{name}_sagainstance")

    return has_permission


class OperatorAdmin(ReadOnlyAdmin):
    has_retry_permission = _permission("retry")
    has_escalate_permission = _permission("escalate")
    has_mark_done_permission = _permission("mark_done")
    has_resolve_permission = _permission("resolve")
    has_cancel_permission = _permission("cancel")
    has_restart_permission = _permission("restart")
    has_send_permission = _permission("send")
    has_recheck_permission = _permission("recheck")
    has_dismiss_permission = _permission("resolve")
    has_pause_permission = _permission("pause")

    def may(self, request: HttpRequest, operation: str, obj: SagaInstance | None = None) -> bool:
        return bool(getattr(self, f"has_{operation}_permission")(request, obj))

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
