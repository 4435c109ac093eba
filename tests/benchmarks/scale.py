"""With a million sagas stored, and with 100,000 due or waiting."""

import time
from contextlib import contextmanager
from functools import partial

import psutil
from django.contrib.auth.models import User
from django.db import connection, transaction
from django.test import Client
from django.test.utils import CaptureQueriesContext

from sagas import _clock, operations
from sagas.models import HistoryEntry, SagaInstance
from sagas.runtime import sweep, waking
from sagas.store import postgresql
from sagas.store import sagas as store
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.benchmarks.costs import backlog_rate
from tests.benchmarks.harness import await_end, check, report, sql, start, throughput, timed, verdict
from tests.benchmarks.workload import Five
from tests.lab.sagas import Waits
from tests.support.pages import LIST, choose, confirm, text

TABLES = ("sagas_sagainstance", "sagas_historyentry")


@contextmanager
def using(bench, name):
    def switch(to):
        connection.close()
        connection.settings_dict["NAME"] = bench.cluster.environment["LAB_DATABASE"] = to

    switch(name)
    try:
        yield
    finally:
        switch("postgres")


def multiply(saga, count, salt, **overrides):
    """Copies of a saga with their history, made at even intervals over the last 30 days."""
    moment = f"(now() - interval '30 days' * (1 - n::float / {count}) - interval '1 minute')"
    millis = f"lpad(to_hex((extract(epoch FROM {moment}) * 1000)::bigint), 12, '0')"
    pk = f"({millis} || '70008' || left(md5('{salt}' || n), 15))::uuid"
    values = {name: name for name in postgresql._COLUMNS} | {"id": pk, "key": f"'{salt}-' || n"}
    values |= {
        name: f"{name} - created_at + {moment}" for name in ("created_at", "started_at", "completed_at")
    } | overrides
    entry = ", ".join(field.attname for field in HistoryEntry._meta.concrete_fields[2:])
    sql(f"""
        WITH copies AS (
            INSERT INTO sagas_sagainstance ({", ".join(values)}) SELECT {", ".join(values.values())}
            FROM sagas_sagainstance, generate_series(1, {count}) n WHERE id = '{saga.pk}' RETURNING id
        )
        INSERT INTO sagas_historyentry (saga_id, {entry})
        SELECT copies.id, {entry} FROM copies, sagas_historyentry h
        WHERE h.saga_id = '{saga.pk}' ORDER BY copies.id, h.id
    """)


def fill(bench, name, count):
    """97% completed, 2% compensated and 1% failed, of which a tenth are escalated. One in 1,000 is large."""
    bench.wipe()
    connection.close()
    with using(bench, "template1"):
        sql(f"CREATE DATABASE {name} TEMPLATE postgres")
    with using(bench, name):
        user = User.objects.create_superuser("admin")
        with bench.worker():
            done = operations.wait(Five.start({}))
        sql("SET session_replication_role = replica")  # No foreign key checks while copying.
        large = (
            """CASE WHEN mod(n, 1000) = 0 THEN '{"big":"' || repeat(md5(n::text), 3000) || '"}' ELSE context_json END"""
        )
        multiply(done, count * 97 // 100, "done", context_json=large)
        multiply(SagaInstanceFactory(state="compensated"), count // 50, "undone")
        escalated = {
            "escalated_at": "CASE WHEN mod(n, 10) = 0 THEN now() END",
            "assignee_id": f"CASE WHEN mod(n, 10) = 0 THEN {user.pk} END",
        }
        multiply(SagaInstanceFactory(state="failed"), count // 100, "failed", **escalated)
        sql("VACUUM ANALYZE")
        sql("CHECKPOINT")


def pages():
    failed = SagaInstance.objects.get(key="failed-50")
    queries = [
        "",
        "state=failed",
        "state=completed",
        "state=running",
        "saga_type=example.order",
        "saga_type=shop.order",
    ]
    queries += ["reason=step_failed", "reason=expired", "attention=needed", "attention=escalated", "attention=mine"]
    queries += ["step=Charge", "step=Ship", "created=24", "created=-720", "q=done-5000"]
    return {
        **{f"list {query}".strip(): f"{LIST}?{query}" for query in queries},
        "list, one cause": f"{LIST}?failure={failed.failure}",
        "search by id": f"{LIST}?q={failed.pk}",
        "overview": f"{LIST}overview/",
        "detail": f"{LIST}{SagaInstance.objects.get(key='done-5001').pk}/change/",
    }


def logged_in():
    client = Client(headers={"host": "localhost"})
    client.force_login(User.objects.get())
    return client


def admin_pages(bench):
    figures = {}
    for name in "small", "large":
        with using(bench, name):
            client = logged_in()
            for page, address in pages().items():
                with CaptureQueriesContext(connection) as queries:
                    assert client.get(address).status_code == 200
                figures.setdefault(page, []).extend([len(queries), timed(partial(client.get, address), 7)])
    for page, (few, small, many, large) in figures.items():
        print(f"  {page}: {small:.0f} ms and {few} queries at 10,000; {large:.0f} ms and {many} at 1,000,000")
    verdict("the admin page that slows most", max(large / small for _, small, _, large in figures.values()), most=3)


def million(bench):
    fill(bench, "small", 10_000)
    fill(bench, "large", 1_000_000)
    admin_pages(bench)

    def rate(name):
        with using(bench, name):
            if name == "postgres":
                bench.wipe()
            with bench.worker():
                return throughput(Five, 1000)

    figures = bench.in_turn({"none stored": partial(rate, "postgres"), "1,000,000 stored": partial(rate, "large")})
    base, loaded = (report(name, each, "sagas/s") for name, each in figures.items())
    verdict("1,000,000 stored against none", loaded / base, least=0.85)

    with using(bench, "large"):
        client = logged_in()
        page = choose(
            client, "retry", SagaInstance.objects.filter(state="failed")[:1], "?state=failed", select_all=True
        )
        began = time.perf_counter()
        assert "applied to 10,001 sagas, skipped 0" in text(confirm(client, page))
        print(f"  retrying 10,001 sagas from the list: {time.perf_counter() - began:.0f} s")


def backlog(bench):
    """The rate over each fifth of 100,000 sagas that fell due at once, against backlogs of 1,500."""

    def small():
        bench.wipe()
        with bench.worker():
            return backlog_rate(1500)

    base = [small() for _ in range(bench.rounds)]
    bench.wipe()
    with bench.worker():
        (process,) = map(psutil.Process, bench.cluster.worker_pids())
        with waking.muted(), transaction.atomic():
            ids = start(Five, 100_000)
        memory = []
        for count in 10_000, 100_000:
            await_end(ids[count - 1 : count], pause=0.25, timeout=3600)
            memory.append(process.memory_info().rss / 2**20)
    check(ids)
    ends = list(
        SagaInstance.objects.filter(pk__gte=ids[0]).order_by("completed_at").values_list("completed_at", flat=True)
    )
    rates = [19_999 / (ends[first + 19_999] - ends[first]).total_seconds() for first in range(0, 100_000, 20_000)]
    sql("VACUUM ANALYZE")
    sizes = [sql("SELECT pg_total_relation_size(%s)", table)[0][0] / len(ids) for table in TABLES]
    base += [small() for _ in range(bench.rounds)]
    verdict(
        "100,000 due against 1,500",
        report("100,000 due", rates, "sagas/s") / report("1,500 due", base, "sagas/s"),
        least=0.85,
    )
    print(f"  worker memory: {memory[0]:.1f} MiB at the 10,000th saga, {memory[1]:.1f} MiB at the 100,000th")
    verdict("worker memory", memory[1] / memory[0], most=1.1)
    print(f"  bytes a saga, with indexes: {sizes[0]:,.0f} for its row and {sizes[1]:,.0f} for its history")


def waiting(bench):
    def measure(label):
        claim = partial(store.claim, "default", None, _clock.now(), store.new_lease("bench", _clock.now()))
        for name, function in ("sweep", sweep.sweep), ("claim", claim):
            report(f"{name}, {label}", [timed(function, 200) for _ in range(bench.rounds)], "ms")

    bench.wipe()
    with waking.muted():
        saga = Waits.start({})
    drain()
    measure("1 waiting")
    multiply(saga, 100_000, "waiting", due_at="CASE WHEN mod(n, 2) = 0 THEN now() + interval '1 day' END")
    sql("ANALYZE")
    measure("100,000 waiting")
    print(f"  Redis keys: {bench.cluster.redis.dbsize()}")
