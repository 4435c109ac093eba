"""Each attempt in a worker has an ordinary, fresh database session, whether or not connections are shared."""

import contextlib
import os
import random

import pytest
from django.db import connection, connections

from sagas.models import HistoryEntry, SagaInstance
from tests.lab import sessions
from tests.lab.journal import calls, ran, reached, release
from tests.lab.models import Write
from tests.lab.sagas import Plain
from tests.support.database import only_on, sql
from tests.support.sagas import ended, outcomes, scripted
from tests.support.waiting import eventually

SERVERS = only_on("postgresql", "mysql")
direct = pytest.mark.skipif(not sessions.HAS_SESSIONS, reason="Behind a pooler, a step has no session of its own")
sharing = pytest.mark.parametrize("share", [False, True], ids=["unshared", "shared"])


@pytest.fixture
def cluster(cluster):
    cluster.environment["LAB_IMPORT"] = "tests.lab.sessions"
    return cluster


def work(cluster, concurrency, share, *args, **environment):
    cluster.settings.update(CONCURRENCY=concurrency, SHARE_CONNECTIONS=share)
    return cluster.worker(*args, **environment)


def states(sagas):
    return {ended(saga).state for saga in sagas}


def other_sessions():
    if connection.vendor == "mysql":
        return [pk for (pk,) in sql("SELECT id FROM information_schema.processlist WHERE db = DATABASE()")][1:]
    others = "datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()"
    return [pid for (pid,) in sql(f"SELECT pid FROM pg_stat_activity WHERE {others}")]


@pytest.mark.parametrize(
    ("concurrency", "share", "kind", "hidden"),
    [
        (1, True, "sagas", ""),
        (8, False, "sagas", ""),
        (8, True, "sagas", ""),
        pytest.param(1, False, "sagas", "", marks=SERVERS),
        pytest.param(1, False, "forking", "", marks=SERVERS),
        pytest.param(8, True, "sagas", "psycopg", marks=only_on("postgresql"), id="psycopg2"),
        pytest.param(1, False, "sagas", "psycopg", marks=only_on("postgresql"), id="psycopg2-1"),
    ],
)
def test_no_attempt_sees_what_another_left(cluster, concurrency, share, kind, hidden):
    if hidden and os.environ.get("LAB_POOLER") == "pool":
        pytest.skip("Django's pool needs psycopg 3")
    seed = os.environ.get("LAB_SEED") or str(random.randrange(10**6))
    print(f"LAB_SEED={seed}")
    Write.objects.bulk_create([Write(key="anchor"), Write(key="another")])
    sagas = [sessions.Slow.start({}, key="slow"), *(sessions.Unruly.start({}, key=key) for key in range(40))]
    options = ["--connections=2"] * (kind == "sagas")
    work(cluster, concurrency, share, *options, kind=kind, LAB_SEED=seed, LAB_HIDE=hidden)
    assert {(saga.state, saga.original_error) for saga in map(ended, sagas)} == {("completed", "")}
    assert (ran("leaks"), Write.objects.filter(key="uncommitted").count()) == ([], 0)
    assert Write.objects.exclude(action="").count() == 2 + 40 * 3
    assert len(set(ran("mischief"))) >= 6


@sharing
def test_a_transaction_that_was_begun_in_sql_and_left_open_is_no_success(cluster, share):
    work(cluster, 2, share)
    saga = ended(sessions.Forgetful.start({}, key="k"))
    assert (saga.state, Write.objects.count()) == ("compensated", 0)
    assert "left a database transaction open" in saga.original_error


@direct
@only_on("postgresql")
@sharing
def test_a_tenant_never_reads_anothers_rows_after_closing_its_connection(cluster, share):
    keys = [str(number) for number in range(30)]
    sql("CREATE TABLE lab_secret AS SELECT generate_series(0, 29)::text AS tenant")
    try:
        sql("ALTER TABLE lab_secret ENABLE ROW LEVEL SECURITY")
        sql("CREATE POLICY own ON lab_secret USING (tenant = current_setting('lab.tenant', true))")
        work(cluster, 8, share, "--connections=2")
        assert states([sessions.Tenanted.start({}, key=key) for key in keys]) == {"completed"}
    finally:
        sql("DROP TABLE lab_secret")
    assert [[call["rows"] for call in calls(key)] for key in keys] == [[[key], []] for key in keys]


@direct
@sharing
def test_connection_created_is_sent_once_for_each_fresh_session(cluster, share):
    work(cluster, 4, share, "--connections=1", LAB_RECEIVER="1")
    assert states([sessions.Scratching.start({}, key=key) for key in "abc"]) == {"completed"}
    assert [call["rows"] for key in "abc" for call in calls(key)] == [1] * 6


def test_200_steps_that_query_wait_and_save_overlap_on_5_connections(cluster):
    Write.objects.bulk_create(Write(key=str(number)) for number in range(200))
    work(cluster, 200, True, "--connections=5")
    numbers = iter(range(200))
    sagas = sessions.Overlapping.start_many([{}] * 200, key=lambda ctx: next(numbers))
    reached("overlap", "began", times=200)  # None of them can end before the release.
    assert connection.vendor == "sqlite" or not sessions.HAS_SESSIONS or len(other_sessions()) <= 5 + 3
    release("all")
    assert (states(sagas), Write.objects.filter(action="saved").count()) == ({"completed"}, 200)


@direct
@SERVERS
@sharing
def test_the_threads_that_work_for_steps_are_bounded_and_get_new_connections(cluster, share):
    work(cluster, 40, share, "--connections=2")
    for _ in range(2):
        sagas, most = sessions.Threaded.start_many([{}] * 40), 0
        while SagaInstance.objects.active().exists():
            most = max(most, len(other_sessions()))
        # The worker has three of its own. One spare serves a thread whose attempt holds a connection, and the server
        # may still list one that has just been closed.
        assert (states(sagas), most <= 3 + 2 + 1 + 2) == ({"completed"}, True)
        own = sql("SELECT CONNECTION_ID()" if connection.vendor == "mysql" else "SELECT pg_backend_pid()")[0][0]
        listing = "SELECT id FROM information_schema.processlist WHERE db = DATABASE()"
        for pk in [pk for (pk,) in sql(listing)] if connection.vendor == "mysql" else other_sessions():
            if pk != own:
                with contextlib.suppress(Exception):
                    sql("KILL %s" if connection.vendor == "mysql" else "SELECT pg_terminate_backend(%s)", pk)


@contextlib.contextmanager
def account_locked():
    """Afterwards, whatever still waited for the lock has had its turn."""
    Write.objects.create(key="account", action="untouched")
    lock = "SELECT 1 FROM lab_write FOR UPDATE"
    with contextlib.closing(connections.create_connection("default")) as other, other.cursor() as cursor:
        cursor.execute("BEGIN")
        cursor.execute(lock)
        yield
        cursor.execute("COMMIT")
    sql(lock)


@SERVERS
@pytest.mark.parametrize(
    ("saga_type", "concurrency", "hidden"),
    [
        (sessions.Debiting, 1, ""),
        (sessions.DebitingAsynchronously, 4, ""),
        (sessions.Debiting, 4, ""),
        pytest.param(sessions.Debiting, 1, "psycopg", marks=only_on("postgresql"), id="psycopg2"),
    ],
)
def test_a_statement_that_timed_out_cannot_commit_after_the_undo(cluster, saga_type, concurrency, hidden):
    if hidden and os.environ.get("LAB_POOLER") == "pool":
        pytest.skip("Django's pool needs psycopg 3")
    cluster.settings["LEASE"] = 2
    work(cluster, concurrency, True, LAB_HIDE=hidden)
    with account_locked():
        saga = ended(saga_type.start({}, key="k"))
    assert (saga.state, outcomes(saga), ran("k")) == ("compensated", ["timed_out", "succeeded"], ["undo"])
    assert Write.objects.get().action == "untouched"


@only_on("postgresql")
def test_nor_under_run(transactional_db):
    with account_locked():
        assert sessions.Debiting.run({}, key="k").state == "compensated"
    assert Write.objects.get().action == "untouched"


@pytest.mark.slow
def test_a_suspended_worker_stops_claiming(cluster):
    work(cluster, 4, False)
    sagas = Plain.start_many([scripted(A="slow")] * 100)
    eventually(HistoryEntry.objects.exists)
    cluster.redis.set("rq:suspended", 1)  # This is what `rqsuspend` does.
    eventually(
        lambda: b"suspended" in [cluster.redis.hget(key, "state") for key in cluster.redis.smembers("rq:workers")]
    )
    eventually(lambda: not SagaInstance.objects.exclude(token=None).exists())
    assert SagaInstance.objects.filter(state="pending").count() > 20
    cluster.redis.delete("rq:suspended")
    release("all")
    assert states(sagas) == {"completed"}
