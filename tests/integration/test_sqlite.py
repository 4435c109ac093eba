"""SQLite has one write lock. Neither holding it nor waiting for it may cost a live worker its lease."""

import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from datetime import timedelta

import pytest
import time_machine
from django.db import IntegrityError, connection

from sagas import Result, Step, _clock
from sagas.db.cancelling import abort
from sagas.runtime.executor import leases
from sagas.runtime.executor.claims import Claimer
from sagas.runtime.executor.executor import SagaExecutor
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.store import sagas as store
from tests.lab.models import Write
from tests.lab.sagas import Atomic, Plain
from tests.lab.script import Script
from tests.support.database import only_on
from tests.support.sagas import declare, fresh

pytestmark = [only_on("sqlite"), pytest.mark.django_db(transaction=True)]
POLICY = ExecutionPolicy()
PAST_A_LEASE = timedelta(seconds=45)


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(_clock, "_anchor", None)
    with time_machine.travel(_clock.now()) as traveller:
        yield traveller


@contextmanager
def a_long_wait_for_the_lock(clock):
    """Gives the sagas that a rival finds due right after the first commit."""
    waits, due = [PAST_A_LEASE], []

    def look():
        due.extend(claim.row for claim in Claimer("default", "a rival").claim(9))

    def delay(execute, sql, *args):
        if not (waits and sql.startswith(("BEGIN", "INSERT"))):
            return execute(sql, *args)
        clock.shift(waits.pop())
        result = execute(sql, *args)
        if sql.startswith("BEGIN"):
            connection.run_on_commit.append((set(), look, False))  # Too early for `on_commit`.
        else:
            look()
        return result

    with connection.execute_wrapper(delay):
        yield due
    assert not waits


def claim():
    (claimed,) = Claimer("default", "me").claim()
    return SagaExecutor(claimed, POLICY)


def test_a_renewal_counts_from_when_it_got_the_lock(clock):
    saga, lease = Plain.start({}), claim().lease
    with a_long_wait_for_the_lock(clock) as taken_over:
        assert leases.renew([lease])
    assert (taken_over, lease.until) == ([], fresh(saga).due_at)


def test_so_does_a_claim(clock):
    saga = Plain.start({})
    with a_long_wait_for_the_lock(clock) as taken_over:
        executor = claim()
    assert (taken_over, executor.lease.until, executor.saga.is_new) == ([], fresh(saga).due_at, True)


def test_such_a_claim_is_found_again_if_its_answer_was_lost(clock):
    saga, now = Plain.start({}), _clock.now()
    lease = store.new_lease("me", now)
    with a_long_wait_for_the_lock(clock):
        store.claim("default", None, now, lease)
    assert [found.row for found in store.find_claims("default", lease, _clock.now())] == [saga]


def test_so_does_the_lease_that_run_gives_its_saga(clock):
    with a_long_wait_for_the_lock(clock) as taken_over:
        saga = Plain.run({})
    assert (taken_over, saga.state) == ([], "completed")


@pytest.mark.parametrize("ending", ["succeeds", "fails", "raises", "breaks its transaction"])
def test_a_long_atomic_step_extends_the_live_leases_however_it_ends(clock, ending):
    class Long(Step[Script]):
        atomic = True
        compensate = None

        def execute(self, ctx):
            write = Write.objects.create(key="k", action="long")
            clock.shift(PAST_A_LEASE)
            if ending == "raises":
                raise ValueError
            if ending == "breaks its transaction":
                with suppress(IntegrityError):
                    Write.objects.create(pk=write.pk)
            return Result.failure("no") if ending == "fails" else None

    dead, _ = Plain.start({}), claim()
    clock.shift(timedelta(seconds=20))
    live, _ = Plain.start({}), claim()
    saga = declare(Long()).start({})
    executor = claim()
    clock.shift(timedelta(seconds=11))
    executor.run()
    succeeds = ending == "succeeds"
    assert (fresh(saga).state, Write.objects.exists()) == ("completed" if succeeds else "compensated", succeeds)
    assert fresh(dead).due_at < _clock.now() < fresh(live).due_at


def test_a_connection_is_cut_safely_in_the_middle_of_a_statement(tmp_path):
    def connect():
        return closing(sqlite3.connect(tmp_path / "db", timeout=0, isolation_level=None, check_same_thread=False))

    endless = "WITH RECURSIVE n(i) AS (SELECT begun() UNION ALL SELECT i FROM n) SELECT count(*) FROM n"
    with connect() as stuck, connect() as other, ThreadPoolExecutor() as threads:
        stuck.executescript("CREATE TABLE t (who); BEGIN IMMEDIATE; INSERT INTO t VALUES ('stuck')")
        stuck.create_function("begun", 0, (begun := threading.Event()).set)
        query = threads.submit(stuck.execute, endless)
        assert begun.wait(30)
        abort(stuck)
        assert not wait([query], 30).not_done
        with pytest.raises(sqlite3.OperationalError, match="readonly"):
            stuck.execute("INSERT INTO t VALUES ('late')")
        other.execute("INSERT INTO t VALUES ('other')")
        assert other.execute("SELECT who FROM t").fetchall() == [("other",)]


def test_the_wait_for_the_lock_does_not_count_toward_being_stuck():
    Atomic.start({})
    executor, readings = claim(), []

    def read_twice(execute, sql, *args):
        if sql.startswith("BEGIN") and executor.attempt is not None:
            readings.append((executor.lease.time_left(), executor.lease.time_left()))
        return execute(sql, *args)

    with connection.execute_wrapper(read_twice):
        executor.run()
    assert [first - second for first, second in readings] == [0, 0]
