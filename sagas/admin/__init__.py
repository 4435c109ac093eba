"""The admin pages. Both admins can be subclassed, and registered on any AdminSite. The mixin is for your own."""

from django.contrib import admin

from sagas.admin._events import SagaEventAdmin
from sagas.admin._panel import SagaPanelMixin
from sagas.admin._sagas import SagaInstanceAdmin
from sagas.models import SagaEvent, SagaInstance

__all__ = ["SagaEventAdmin", "SagaInstanceAdmin", "SagaPanelMixin"]

admin.site.register(SagaInstance, SagaInstanceAdmin)
admin.site.register(SagaEvent, SagaEventAdmin)
