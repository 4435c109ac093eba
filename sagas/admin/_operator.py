"""Who may repair a saga, and the record in Django's admin log of who did."""

from collections.abc import Callable, Sequence
from typing import Any

from django.contrib.admin.models import CHANGE, LogEntry
from django.http import HttpRequest

from sagas._text import storable
from sagas.admin._base import ReadOnlyAdmin
from sagas.admin._repairs import Repair
from sagas.models import SagaInstance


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

    def may(self, request: HttpRequest, operation: str, obj: SagaInstance | None = None) -> bool:
        return bool(getattr(self, f"has_{operation}_permission")(request, obj))

    def log_repair(self, request: HttpRequest, rows: Sequence[SagaInstance], repair: Repair, note: str) -> None:
        if rows:
            # Untranslated, as the history is. The note is free text, so it must not come first.
            message = storable(f"{repair.name.replace('_', ' ').capitalize()}. {note}".strip())
            LogEntry.objects.log_actions(request.user.pk, rows, CHANGE, message)  # type: ignore[arg-type]
