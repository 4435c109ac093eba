"""Fills a database by SQL, and times the admin on it. This runs in a site's producer."""

import time

from django.contrib.auth.models import User
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext

from sagas import operations
from sagas.models import HistoryEntry, SagaInstance
from sagas.testing.factories import SagaInstanceFactory
from tests.benchmarks.figures import timed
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
        "detail": f"{LIST}{Nothing.find('done-1').pk}/change/",
    }


def time_page(url, times):
    """Its milliseconds and its queries."""
    client = logged_in()
    with CaptureQueriesContext(connection) as captured:
        assert client.get(url).status_code == 200
    queries = len(captured)
    return timed(lambda: client.get(url), times), queries


def retry_all():
    """How many had failed, and the seconds that "select all" takes to retry them."""
    client, failed = logged_in(), SagaInstance.objects.filter(state="failed")
    count, page = failed.count(), choose(client, "retry", failed[:1], "?state=failed", select_all=True)
    began = time.perf_counter()
    assert f"applied to {count:,} sagas, skipped 0" in text(confirm(client, page))
    return count, time.perf_counter() - began
