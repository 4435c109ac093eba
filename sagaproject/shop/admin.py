from typing import TYPE_CHECKING, Any

from django.contrib import admin
from django.http import HttpRequest

from sagaproject.shop.models import Order
from sagas.admin import SagaPanelMixin
from sagas.models import SagaInstance

if TYPE_CHECKING:
    ModelAdmin = admin.ModelAdmin[Order]
else:
    ModelAdmin = admin.ModelAdmin


@admin.register(Order)
class OrderAdmin(SagaPanelMixin, ModelAdmin):
    list_display = ("reference", "amount", "status")
    list_filter = ("status",)
    search_fields = ("reference", "tracking")
    # The sagas write these.
    readonly_fields = ("reference", "amount", "status", "tracking")

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def get_deleted_objects(self, objs: Any, request: HttpRequest) -> Any:
        """Refuses to delete an order whose saga is unfinished, because that saga would still charge and ship it."""
        deleted, counts, permissions, protected = super().get_deleted_objects(objs, request)
        unfinished = [
            f"The {saga.state} saga {saga.saga_type} {saga.key}. Cancel it or let it end first."
            for order in objs
            for saga in SagaInstance.objects.about(order).filter(completed_at=None)
        ]
        return deleted, counts, permissions, [*protected, *unfinished]
