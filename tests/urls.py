from django.contrib.admin import AdminSite
from django.urls import path

from sagaproject.urls import urlpatterns as demo
from sagas.admin import SagaInstanceAdmin
from sagas.models import SagaInstance


class TenantSagaAdmin(SagaInstanceAdmin):
    def get_queryset(self, request):
        return super().get_queryset(request).filter(key__startswith="tenant-")


ops = AdminSite(name="ops")
ops.register(SagaInstance, TenantSagaAdmin)

urlpatterns = [*demo, path("ops/", ops.urls)]
