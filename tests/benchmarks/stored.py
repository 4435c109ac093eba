"""Fills a database by SQL, and times the admin on it. This runs in a site's producer."""

import time
from functools import partial

from django.contrib.auth.models import User
from django.core.management import call_command
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext

from sagas import operations
from sagas.models import HistoryEntry, SagaInstance
from sagas.testing.factories import SagaInstanceFactory
from tests.benchmarks.figures import timed
from tests.benchmarks.producer import await_true
from tests.benchmarks.workload import Nothing
from tests.support.database import sql
from tests.support.pages import LIST, choose, confirm, text

FILTERS = [
    *("state=failed", "state=completed", "state=running", "saga_type=example.order", "saga_type=shop.order"),
    *("reason=step_failed", "reason=expired", "attention=needed", "attention=escalated", "attention=mine"),
    *("step=Charge", "step=Ship", "created=24", "created=-720"),
]


def multiply(saga, count, salt, **overrides):
    """Copies of a saga, made at even intervals over the last 31 days. One in ten has its history."""
    moment = f"(now() - interval '31 days' * (1 - n::float / {count}) - interval '1 minute')"
    millis = f"lpad(to_hex((extract(epoch FROM {moment}) * 1000)::bigint), 12, '0')"
    values = {field.column: f'"{field.column}"' for field in SagaInstance._meta.concrete_fields}
    values |= {"id": f"({millis} || '70008' || left(md5('{salt}' || n), 15))::uuid", "key": f"'{salt}-' || n"}
    values |= {name: f"{name} - created_at + {moment}" for name in ("created_at", "started_at", "completed_at")}
    values |= overrides
    columns = ", ".join(f'"{name}"' for name in values)
    entry = [f'"{field.column}"' for field in HistoryEntry._meta.concrete_fields if field.name not in ("id", "saga")]
    sql(f"""
        WITH copies AS (
            INSERT INTO sagas_sagainstance ({columns}) SELECT {", ".join(values.values())}
            FROM sagas_sagainstance, generate_series(1, {count}) n WHERE id = '{saga.pk}' RETURNING id, key
        )
        INSERT INTO sagas_historyentry (saga_id, {", ".join(entry)})
        SELECT copies.id, h.{", h.".join(entry)} FROM copies, sagas_historyentry h
        WHERE h.saga_id = '{saga.pk}' AND right(copies.key, 1) = '1' ORDER BY copies.id, h.id
    """)


def fill(count):
    """97% completed, 2% compensated and 1% failed, of which half are escalated. One in 1,000 is large."""
    user = User.objects.create_superuser("admin")
    done = operations.wait(Nothing.start({}), timeout=60)
    sql("SET session_replication_role = replica")  # No foreign key checks while copying.
    large = """CASE WHEN mod(n, 1000) = 0 THEN '{"big":"' || repeat(md5(n::text), 3000) || '"}' ELSE context_json END"""
    multiply(done, count * 97 // 100, "done", context_json=large)
    multiply(SagaInstanceFactory(state="compensated"), count // 50, "undone")
    escalated = {
        "escalated_at": "CASE WHEN mod(n, 2) = 0 THEN now() END",
        "assignee_id": f"CASE WHEN mod(n, 2) = 0 THEN {user.pk} END",
    }
    multiply(SagaInstanceFactory(state="failed"), count // 100, "failed", **escalated)
    sql("RESET session_replication_role")
    sql("VACUUM ANALYZE")
    sql("CHECKPOINT")


def logged_in():
    client = Client(headers={"host": "localhost"})
    client.force_login(User.objects.get())
    return client


def pages():
    failed = SagaInstance.objects.filter(state="failed").earliest("pk")
    return {
        "list": LIST,
        **{f"list {query}": f"{LIST}?{query}" for query in FILTERS},
        "list, one cause": f"{LIST}?failure={failed.failure}",
        "search by key": f"{LIST}?q=done-1",
        "search by id": f"{LIST}?q={failed.pk}",
        "overview": f"{LIST}overview/",
        "gates": f"{LIST}gates/",
        "a type": f"{LIST}type/?name={Nothing.name}",
        "a state machine": f"{LIST}type/?name=shop.delivery",
        "detail": f"{LIST}{Nothing.find('done-1').pk}/change/",
    }


def time_page(url, times):
    """Its milliseconds and its queries."""
    client = logged_in()
    with CaptureQueriesContext(connection) as captured:
        assert client.get(url).status_code == 200
    queries = len(captured)
    return timed(lambda: client.get(url), times), queries


def fail(count):
    User.objects.create_superuser("admin")
    multiply(SagaInstanceFactory(state="failed"), count - 1, "failed")
    sql("VACUUM ANALYZE")


def escalate_all(until):
    """The seconds that "select all" takes to ask and to answer, and how many a second a worker then does."""
    client, failed, began = logged_in(), SagaInstance.objects.filter(state="failed"), time.perf_counter()
    page, asked = choose(client, "escalate", failed[:1], "?state=failed", select_all=True), time.perf_counter()
    response, answered = confirm(client, page), time.perf_counter()
    progress = partial(client.get, response.wsgi_request.path)
    await_true(lambda: SagaInstance.objects.filter(escalated_at__isnull=False).count() >= until, pause=0.2)
    done, spent = SagaInstance.objects.filter(escalated_at__isnull=False).count(), time.perf_counter() - answered
    client.post(response.wsgi_request.path)
    escalated = SagaInstance.objects.filter(escalated_at__isnull=False).count()
    assert f"applied to {escalated:,} saga" in text(progress())
    SagaInstance.objects.filter(escalated_at__isnull=False).update(escalated_at=None)
    return asked - began, answered - asked, done / spent


def migrate_anew():
    """The seconds from the first release's schema to this one."""
    call_command("migrate", "sagas", "0001", verbosity=0)
    sql("CHECKPOINT")
    return timed(lambda: call_command("migrate", "sagas", verbosity=0)) / 1000
