"""Steps that inspect their database session and then spoil it, for worker processes that import this."""

import asyncio
import os
import random
import time

from asgiref.sync import sync_to_async
from django.db import connection, connections, transaction
from django.db.backends.signals import connection_created
from django.db.models.expressions import RawSQL

from sagas import Retry, Saga, SagaContext, Step
from tests.lab import journal
from tests.lab.models import Write
from tests.support.database import sql

VENDOR = connection.vendor
#: Behind a pooler in transaction mode, state that outlasts a transaction leaks whatever the client does.
HAS_SESSIONS = os.environ.get("LAB_POOLER") != "pgbouncer"
#: Each of these expressions is true only on a session where an earlier attempt has left something.
TRACES = {
    "postgresql": {
        "a variable": "COALESCE(current_setting('lab.tenant', true), '') <> ''",
        "a role": "current_user <> session_user",
        "a temporary table": "to_regclass('pg_temp.scratch') IS NOT NULL",
        "a lock": "EXISTS (SELECT 1 FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid())",
        "a cursor": "EXISTS (SELECT 1 FROM pg_cursors WHERE name <> '')",
        "a transaction": "now() <> statement_timestamp()",
        "a read-only session": "current_setting('transaction_read_only') = 'on'",
    },
    "mysql": {
        "a variable": "@tenant IS NOT NULL",
        "a setting": "@@session.div_precision_increment <> 4",
        "a lock": "COALESCE(IS_USED_LOCK(CONCAT('lab', CONNECTION_ID())), 0) <> 0",
    },
    "sqlite": {
        "a temporary table": "EXISTS (SELECT 1 FROM sqlite_temp_master)",
        "a setting": "(SELECT cache_size FROM pragma_cache_size) = 77",
    },
}[VENDOR]
STATEMENTS = {
    "postgresql": [
        "SET lab.tenant = 'north'",
        "SET ROLE pg_read_all_data",
        "CREATE TEMPORARY TABLE scratch (id integer)",
        "SELECT pg_advisory_lock(pg_backend_pid())",
        "DECLARE kept CURSOR WITH HOLD FOR SELECT 1",
        "SET default_transaction_read_only = on",
    ]
    if HAS_SESSIONS
    else ["SELECT set_config('lab.tenant', 'north', true)"],
    "mysql": [
        "SET @tenant = 'north'",
        "SET SESSION div_precision_increment = 7",
        "CREATE TEMPORARY TABLE scratch (id integer)",
        "SELECT GET_LOCK(CONCAT('lab', CONNECTION_ID()), 0)",
    ],
    "sqlite": ["CREATE TEMPORARY TABLE scratch (id integer)", "PRAGMA cache_size = 77"],
}[VENDOR]
SLEEP = {
    "postgresql": "SELECT pg_sleep(20)",
    "mysql": "SELECT SLEEP(20)",
    "sqlite": "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 1e9) SELECT count(*) FROM n",
}[VENDOR]
kept = []


class Nothing(SagaContext):
    pass


def traces():
    """This uses only the ORM, so that it is given a shared connection where there are any."""
    flags = {f"trace{number}": RawSQL(trace, []) for number, trace in enumerate(TRACES.values())}
    found = Write.objects.filter(key="anchor").annotate(**flags).values_list(*flags).get()
    on_wrapper = {"an attribute": hasattr(connection, "lab_tenant"), "a wrapper": connection.execute_wrappers}
    return [name for name, is_left in [*zip(TRACES, found, strict=True), *on_wrapper.items()] if is_left]


def through_the_driver(statement):
    connection.ensure_connection()
    connection.connection.cursor().execute(statement)


def through_an_execute_wrapper(statement):
    def wrapper(execute, *args):
        if not done:
            done.append(True)
            sql(statement)
        return execute(*args)

    done = []
    connection.execute_wrappers.append(wrapper)
    Write.objects.exists()


def after_a_commit(statement):
    with transaction.atomic():
        transaction.on_commit(lambda: sql(statement))


def leave_a_transaction_open(statement):
    sql("BEGIN")
    Write.objects.create(key="uncommitted", action="x")
    raise ValueError("A transaction is open.")


def keep_an_iterator(statement):
    kept.append(rows := Write.objects.iterator(chunk_size=1))
    next(rows)
    del kept[:-1]  # This closes the cursor that an earlier attempt kept.


def close_and_look(statement):
    sql(statement)
    connection.close()
    report("after close()", traces())


def fork(statement):
    if random.random() < 0.5:
        connections.close_all()
    if not (child := os.fork()):
        try:
            os._exit(bool(traces() or sql(statement) is False))
        finally:
            os._exit(2)
    report("a forked child", [f"status {status}"] if (status := os.waitpid(child, 0)[1]) else [])
    report("after a fork", traces())


MISCHIEF = [
    *[sql, lambda statement: None] * 3,
    through_the_driver,
    through_an_execute_wrapper,
    after_a_commit,
    leave_a_transaction_open,
    close_and_look,
    lambda statement: setattr(connection, "lab_tenant", "north"),
    # SQLite forbids using a database on both sides of a fork. Its open iterator would also block the test's clean-up.
    *([] if VENDOR == "sqlite" else [fork, keep_an_iterator]),
]


def report(where, found):
    for trace in found:
        journal.note("leaks", f"{where}: {trace}")


def misbehave(info, times_out):
    report(info.step, traces())
    if info.attempt > 1:
        Write.objects.create(key=info.key, action=info.step)
        return
    rng = random.Random(f"{os.environ['LAB_SEED']} {info.key} {info.step}")
    mischief = rng.choice(MISCHIEF)
    journal.note("mischief", mischief.__name__)
    if mischief is not leave_a_transaction_open and not times_out:
        Write.objects.create(key=info.key, action=info.step)
    mischief(rng.choice(STATEMENTS))
    if times_out:
        sql(SLEEP)


class Plain(Step[Nothing]):
    retry = Retry(attempts=2, delay=0)

    def execute(self, ctx):
        misbehave(ctx.saga, times_out=False)


class Awaited(Plain):
    async def execute(self, ctx):
        await sync_to_async(misbehave)(ctx.saga, times_out=False)


class OnAnotherThread(Plain):
    async def execute(self, ctx):
        await asyncio.to_thread(misbehave, ctx.saga, times_out=False)


class TimesOut(Plain):
    timeout = 1.5

    async def execute(self, ctx):
        await sync_to_async(misbehave)(ctx.saga, times_out=True)


class Unruly(Saga[Nothing]):
    name = "lab.unruly"
    steps = [Plain(), Awaited(), OnAnotherThread()]


class Slow(Saga[Nothing]):
    name = "lab.unruly_and_slow"
    steps = [TimesOut(), Plain()]


class ForgetsToCommit(Step[Nothing]):
    def execute(self, ctx):
        sql("BEGIN")
        Write.objects.create(key=ctx.saga.key, action="x")


class Forgetful(Saga[Nothing]):
    name = "lab.forgetful"
    steps = [ForgetsToCommit()]


class LoadWaitSave(Step[Nothing]):
    def execute(self, ctx):
        row = Write.objects.get(key=ctx.saga.key)
        journal.note("overlap", "began", time=time.time())
        time.sleep(1)
        journal.await_release("all")
        with transaction.atomic():
            row.action = "saved"
            row.save()


class Overlapping(Saga[Nothing]):
    name = "lab.overlapping"
    steps = [LoadWaitSave()]


class TwoThreads(Step[Nothing]):
    async def execute(self, ctx):
        await Write.objects.aexists()
        await asyncio.sleep(0.05)
        await asyncio.to_thread(Write.objects.create, key=ctx.saga.key, action="x")


class Threaded(Saga[Nothing]):
    name = "lab.two_threads"
    steps = [TwoThreads()]


class Debit(Step[Nothing]):
    timeout = 0.3

    def execute(self, ctx):
        Write.objects.filter(key="account").update(action="debited")

    def compensate(self, ctx):
        journal.note(ctx.saga.key, "undo")


class AsyncDebit(Debit):
    async def execute(self, ctx):
        await Write.objects.filter(key="account").aupdate(action="debited")


class Debiting(Saga[Nothing]):
    name = "lab.debiting"
    steps = [Debit()]


class DebitingAsynchronously(Saga[Nothing]):
    name = "lab.debiting_asynchronously"
    steps = [AsyncDebit()]


class AsTenant(Step[Nothing]):
    """It names its tenant once, and closes the connection before it reads a table with row-level security."""

    def execute(self, ctx):
        sql("SELECT set_config('lab.tenant', %s, false)", ctx.saga.key)
        for label in "before", "after":
            sql("SET ROLE pg_read_all_data")
            journal.note(ctx.saga.key, label, rows=[tenant for (tenant,) in sql("SELECT tenant FROM lab_secret")])
            connection.close()
            time.sleep(0.01)


class Tenanted(Saga[Nothing]):
    name = "lab.tenanted"
    steps = [AsTenant()]


class UsesScratch(Step[Nothing]):
    def execute(self, ctx):
        Write.objects.exists()
        sql("INSERT INTO made_by_receiver VALUES (1)")
        journal.note(ctx.saga.key, "count", rows=sql("SELECT count(*) FROM made_by_receiver")[0][0])


class Scratching(Saga[Nothing]):
    name = "lab.scratching"
    steps = [UsesScratch(name="A"), UsesScratch(name="B")]


def make_scratch(connection, **kwargs):
    with connection.cursor() as cursor:
        cursor.execute("CREATE TEMPORARY TABLE made_by_receiver (id integer)")


if "LAB_RECEIVER" in os.environ:
    connection_created.connect(make_scratch)
