"""Starts three sagas in each of two tenants' schemas, runs three more in each, and lists what each holds."""

# ruff: noqa: E402

import json

import django

django.setup()

from django.core.management import call_command
from django.db import connection
from django_tenants.utils import tenant_context

from sagas import Saga, SagaContext, Step
from sagas.models import SagaInstance
from tests.infrastructure.tenants.models import Tenant


class Nothing(Step[SagaContext]):
    def execute(self, ctx):
        pass


class Signup(Saga[SagaContext]):
    name = "tenants.signup"
    steps = [Nothing()]


call_command("migrate_schemas", shared=True, verbosity=0)
with connection.schema_editor() as editor:
    editor.create_model(Tenant)
tenants = [Tenant.objects.create(schema_name=name) for name in ("north", "south")]
for begin, numbers in (Signup.start, range(3)), (Signup.run, range(3, 6)):
    for tenant in tenants:
        with tenant_context(tenant):
            for number in numbers:
                begin({}, key=f"{tenant.schema_name} {number}")
found = {}
for tenant in tenants:
    with tenant_context(tenant):
        found[tenant.schema_name] = dict(SagaInstance.objects.values_list("key", "state"))
print(json.dumps(found))
