"""The acts of a django-tenants project that follows the manual. The argument names one."""

# ruff: noqa: E402

import json
import re
import sys

import django

django.setup()

from django.contrib.auth.models import Group, User
from django.core.management import call_command
from django.db import connection
from django.test import Client
from django_tenants.utils import schema_context, tenant_context

from sagas import operations
from sagas.models import SagaEvent, SagaInstance
from tests.infrastructure.tenants.models import Domain, Tenant
from tests.infrastructure.tenants.sagas import Checkout, Fails, Paid
from tests.support.waiting import eventually

SCHEMAS = ("public", "north", "south")
SAGAS, EVENTS = "/admin/sagas/sagainstance/", "/admin/sagas/sagaevent/"


def prepare():
    call_command("migrate_schemas", shared=True, verbosity=0)
    with connection.schema_editor() as editor:
        editor.create_model(Tenant)
        editor.create_model(Domain)
    for name in SCHEMAS:
        (tenant := Tenant(schema_name=name)).save(verbosity=0)
        Domain.objects.create(tenant=tenant, domain=f"{name}.test")


def at_rest():
    eventually(lambda: not SagaInstance.objects.filter(due_at__isnull=False).exists())


def work():
    """Every schema uses the same keys and event ids."""
    for tag in "abcd":
        for name in SCHEMAS:
            with schema_context(name):
                saga = Checkout.start({"of": name, "tag": tag}, key=tag)
                assert Checkout.find(tag) == saga
                Checkout.send(tag, Paid(by=name), event_id=tag)
    gone = Tenant(schema_name="gone")
    gone.auto_create_schema = False
    gone.save()
    with tenant_context(gone), django.db.transaction.atomic():
        orphan = Checkout.start({"of": "gone", "tag": "a"})
        with connection.cursor() as cursor:
            cursor.execute("DELETE FROM tenants_tenant WHERE schema_name = 'gone'")
    eventually(lambda: SagaInstance.objects.roots().filter(state="completed").count() == 4 * len(SCHEMAS))
    at_rest()
    orphan.refresh_from_db()
    found = {"orphan": [orphan.state, orphan.last_error]}
    for name in SCHEMAS:
        with schema_context(name):
            found[name] = sorted(Group.objects.values_list("name", flat=True))
    return found


def staff_of(name):
    client = Client(HTTP_HOST=f"{name}.test")
    with schema_context(name):
        client.force_login(User.objects.create_superuser("staff"))
    return client


def browse():
    """What the north's staff can see and do. The south has twice as much of everything."""
    for name, count in ("north", 1), ("south", 2):
        with schema_context(name):
            for tag in "ab"[:count]:
                Fails.start({"of": name, "tag": tag}, key=f"{name}-fails-{tag}")
                Checkout.start({"of": name, "tag": tag}, key=f"{name}-waits-{tag}")
                Checkout.send(f"{name}-early-{tag}", Paid(by=name))
    at_rest()
    theirs = SagaInstance.objects.filter(key__startswith=f"tenant-{Tenant.objects.get(schema_name='south').pk}/")
    before, client = list(theirs.order_by("pk").values_list("pk", "version")), staff_of("north")

    pages, queue = {}, ["/admin/", f"{SAGAS}?children=all", f"{SAGAS}?q={theirs[0].pk}"]
    while queue:
        if (url := queue.pop()) not in pages:
            pages[url] = text = client.get(url).content.decode()
            links = [link.replace("&amp;", "&") for link in re.findall(r'href="([^"#]+)"', text)]
            links = [url.partition("?")[0] + link if link[0] == "?" else link for link in links]
            queue += [link for link in links if link.startswith("/admin/sagas/") and not re.search("&|_changel", link)]
    del pages[f"{SAGAS}?q={theirs[0].pk}"]  # It repeats the id that was typed.
    secrets = ["south", *(str(pk) for pk, _ in before)]

    failed, event = theirs.filter(state="failed")[0], SagaEvent.objects.filter(key__contains="south")[0]
    direct = [f"{SAGAS}{failed.pk}/{page}" for page in ("change/", "history.json", "retry/", "history/")]
    direct += [f"{EVENTS}{event.pk}/change/", f"{SAGAS}?q={failed.key}"]
    shown = [url for url in direct if "No answer for south" in (text := client.get(url, follow=True).content.decode())
             or "south-early" in text or str(failed) in text]  # fmt: skip

    form = {"action": "resolve", "select_across": "1", "_selected_action": str(failed.pk), "note": "Settled."}
    asked = client.post(SAGAS, {**form, "index": "0"}).content.decode()
    client.post(SAGAS, {**dict(re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', asked)), **form})
    connection.set_schema_to_public()
    eventually(lambda: SagaInstance.objects.filter(state="resolved").exists())
    untouched = before == list(theirs.order_by("pk").values_list("pk", "version"))

    # The public schema's staff act on a tenant's saga, which goes on in its own schema.
    waiting, everyone = theirs.get(key__endswith="south-waits-a", parent=None), staff_of("public")
    everyone.post(f"{SAGAS}{waiting.pk}/send/", {"version": waiting.version, "event.by": "the landlord"})
    operations.wait(waiting, timeout=20)
    with schema_context("south"):
        paid = list(Group.objects.filter(name__contains="paid").values_list("name", flat=True))
    return {
        "own": [url for url, text in pages.items() if re.search("north-|for north", text)],
        "leaks": [url for url, text in pages.items() if any(secret in text for secret in secrets)] + shown,
        "untouched": untouched,
        "paid": paid,
    }


print(json.dumps({"prepare": prepare, "work": work, "browse": browse}[sys.argv[1]]()))
