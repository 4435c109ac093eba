from typing import TYPE_CHECKING

from django.contrib import admin
from django.http import HttpRequest

from sagaproject.shop.models import Order
from sagas.admin import SagaPanelMixin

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
