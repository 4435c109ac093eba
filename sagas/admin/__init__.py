"""The admin pages for sagas and events.

Both admin classes can be subclassed, and registered on any AdminSite. `SagaPanelMixin` is for the admins of your own
models.
"""

from django.contrib import admin

from sagas.admin._events import SagaEventAdmin
from sagas.admin._panel import SagaPanelMixin
from sagas.admin._sagas import SagaInstanceAdmin
from sagas.models import SagaEvent, SagaInstance

__all__ = ["SagaEventAdmin", "SagaInstanceAdmin", "SagaPanelMixin"]

admin.site.register(SagaInstance, SagaInstanceAdmin)
admin.site.register(SagaEvent, SagaEventAdmin)
