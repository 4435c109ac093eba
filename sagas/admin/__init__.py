"""The admin pages. Both classes can be subclassed, and registered on any AdminSite."""

from django.contrib import admin

from sagas.admin._events import SagaEventAdmin
from sagas.admin._sagas import SagaInstanceAdmin
from sagas.models import SagaEvent, SagaInstance

__all__ = ["SagaEventAdmin", "SagaInstanceAdmin"]

admin.site.register(SagaInstance, SagaInstanceAdmin)
admin.site.register(SagaEvent, SagaEventAdmin)
