"""With a million sagas stored, and with 100,000 due or waiting."""

import os
import statistics
import time
from collections import defaultdict
from contextlib import contextmanager
from functools import partial

import psutil
from django.contrib.auth.models import User
from django.db import connection, transaction
from django.test import Client
from django.test.utils import CaptureQueriesContext

from sagas import _clock, operations
from sagas.models import HistoryEntry, SagaInstance
from sagas.runtime.intake import waking
from sagas.runtime.working import sweep
from sagas.store import postgresql
from sagas.store import sagas as store
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.benchmarks.costs import backlog_rate
from tests.benchmarks.harness import await_end, check, report, start, throughput, timed, verdict
from tests.benchmarks.workload import Five
from tests.lab.sagas import Waits
from tests.support.database import sql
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
    """Copies of a saga with their history, made at even intervals over the last 31 days."""
    moment = f"(now() - interval '31 days' * (1 - n::float / {count}) - interval '1 minute')"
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


def copy_of_empty(bench, name):
    bench.wipe()
    with using(bench, "template1"):
        sql(f"CREATE DATABASE {name} TEMPLATE postgres")


def fill(bench, name, count):
    """97% completed, 2% compensated and 1% failed, of which half are escalated. One in 1,000 is large."""
    copy_of_empty(bench, name)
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
            "escalated_at": "CASE WHEN mod(n, 2) = 0 THEN now() END",
            "assignee_id": f"CASE WHEN mod(n, 2) = 0 THEN {user.pk} END",
        }
        multiply(SagaInstanceFactory(state="failed"), count // 100, "failed", **escalated)
        sql("VACUUM ANALYZE")
        sql("CHECKPOINT")
    os.sync()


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
    clients, counts, times = {}, {}, defaultdict(list)
    for name in "small", "large":
        with using(bench, name):
            clients[name] = logged_in(), pages()
    for page in clients["small"][1]:
        for name in ["small", "large"] * bench.rounds:
            with using(bench, name):
                get = partial(clients[name][0].get, clients[name][1][page])
                with CaptureQueriesContext(connection) as queries:
                    assert get().status_code == 200
                counts[page, name] = len(queries)
                times[page, name].append(timed(get))
    ratios = []
    for page in clients["small"][1]:
        small, large = (statistics.median(times[page, name]) for name in ("small", "large"))
        few, many = counts[page, "small"], counts[page, "large"]
        print(f"  {page}: {small:.0f} ms and {few} queries at 10,000; {large:.0f} ms and {many} at 1,000,000")
        ratios.append(large / small)
    verdict("the admin page that slows most", max(ratios), most=3)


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
    """One worker drains 100,000 sagas that fell due at once. After each tenth it is paused, for a base case."""

    def small():
        bench.wipe()
        with bench.worker():
            return backlog_rate(1500)

    copy_of_empty(bench, "backlog")
    own_redis = bench.cluster.valkey.url.removesuffix("0") + "1"
    base, rates, memory = [], [], []
    with using(bench, "backlog"):
        command = ["sagas", "worker", "default"]
        supervisor = bench.cluster.spawn(*command, LAB_IMPORT="tests.benchmarks.workload", LAB_REDIS_URL=own_redis)
        with waking.muted():
            await_end(warm_up := start(Five, 20))
            worker = psutil.Process(int(SagaInstance.objects.get(pk=warm_up[0]).worker.rpartition(":")[2]))
            with transaction.atomic():
                ids = start(Five, 100_000)
        await_end(ids[:1])
    for first in range(0, len(ids), 10_000):
        with using(bench, "backlog"):
            worker.resume()
            began = time.perf_counter()
            await_end([ids[first + 9_999]], timeout=600)
            worker.suspend()
            rates.append(10_000 / (time.perf_counter() - began))
        memory.append(worker.memory_info().rss / 2**20)
        base.append(small())
    bench.cluster.kill(supervisor)
    with using(bench, "backlog"):
        check(ids)
        sql("VACUUM ANALYZE")
        sizes = [sql("SELECT pg_total_relation_size(%s)", table)[0][0] / len(ids) for table in TABLES]
    ratio = report("100,000 due", rates, "sagas/s") / report("1,500 due", base, "sagas/s")
    verdict("100,000 due against 1,500", ratio, least=0.85)
    print(f"  worker memory: {memory[0]:.1f} MiB at the 10,000th saga, {memory[-1]:.1f} MiB at the 100,000th")
    verdict("worker memory", memory[-1] / memory[0], most=1.1)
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
