"""Claims and checkpoints, on the tuned path and on the portable one."""

import contextlib
import time
from datetime import timedelta
from unittest import mock

import pytest
from django.db import OperationalError, connection, connections
from django.db.utils import DatabaseErrorWrapper
from django.test.utils import CaptureQueriesContext

from sagas import _clock, operations
from sagas.db import database
from sagas.db import errors as db_errors
from sagas.engine.update import ProgressUpdate
from sagas.models import SagaEvent, SagaInstance
from sagas.models.checkpoint import Checkpoint
from sagas.models.progress import progress_of
from sagas.runtime.attempts.attempt import Crash
from sagas.runtime.executor import leases
from sagas.runtime.executor.claims import Claimer
from sagas.runtime.executor.events import match_next
from sagas.runtime.executor.executor import SagaExecutor
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.store import sagas as store
from sagas.testing import drain
from sagas.testing._time import move_on
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.journal import calls, ran
from tests.lab.models import Write
from tests.lab.sagas import Go, Mixed, Plain, Waits
from tests.lab.script import Scripted, writes
from tests.support.sagas import declare, fresh, outcomes, scripted
from tests.support.threads import in_threads

pytestmark = pytest.mark.django_db(transaction=True)
POLICY = ExecutionPolicy()


@pytest.fixture(autouse=True, params=["tuned", "portable"] if connection.vendor == "postgresql" else ["portable"])
def path(request, monkeypatch):
    monkeypatch.setattr(store, "_tuned", lambda db: request.param == "tuned")
    return request.param


def claim():
    return next(iter(POLICY.retry_on_outage(Claimer("default", POLICY.worker_id.worker).claim)), None)


def drive(claimed):
    SagaExecutor(claimed, POLICY).run()


def statements(queries):
    return [query["sql"] for query in queries if not query["sql"].startswith(("BEGIN", "COMMIT", "SET "))]


def test_the_longest_due_saga_is_claimed_first():
    late, early, _ = Plain.start({}, delay=200), Plain.start({}, delay=100), Plain.start({}, delay=1000)
    move_on(timedelta(seconds=300))
    assert [claim(), claim(), claim()] == [(early, early.due_at, None), (late, late.due_at, None), None]


def test_of_many_who_find_an_expired_lease_one_gets_it():
    saga = Plain.start({})
    claim()
    move_on(timedelta(seconds=31))
    (row,) = [claimed[0] for claimed in in_threads(lambda number: claim(), 8) if claimed]
    assert (row.version, row.lost_worker, row.token) == (2, POLICY.worker_id.worker, fresh(saga).token)


def test_an_expired_lease_stays_good_until_someone_else_claims():
    saga = Plain.start({}, key="k")
    claimed = claim()
    move_on(timedelta(hours=1))
    drive(claimed)
    assert outcomes(saga) == ["succeeded"] * 3


def test_a_worker_whose_lease_was_taken_runs_and_writes_nothing():
    saga = Plain.start({}, key="k")
    stale = claim()
    move_on(timedelta(seconds=31))
    claim()
    drive(stale)
    assert (ran("k"), fresh(saga).version) == ([], 2)


def test_a_worker_lost_before_applies_answered_leaves_no_doubt():
    class Asks(Scripted):
        def applies(self, ctx):
            if ctx.saga.attempt == 1:
                raise Crash
            return False

    saga = declare(Asks("A"), Scripted("B")).start(scripted(B="fail"), key="k")
    with pytest.raises(Crash):
        drain()
    drain(advance=31)
    assert (fresh(saga).state, ran("k")) == ("compensated", ["B"])


def lose_answer():
    error = connection.Database.InterfaceError("the connection broke before the answer")
    with DatabaseErrorWrapper(connections["default"]):
        raise error


@pytest.mark.parametrize("function", ["claim", "write"])
def test_a_commit_whose_answer_is_lost_is_not_made_twice(monkeypatch, function):
    real = getattr(store, function)

    def commit_and_lose_the_answer(*args):
        if result := real(*args):
            if connection.in_atomic_block:
                connection.commit = commit_once_unanswered
            else:
                lose_answer()
        return result

    def commit_once_unanswered():
        del connection.commit
        connection.commit()
        lose_answer()

    saga = Mixed.start(scripted(D="fail"), key="k")
    monkeypatch.setattr(store, function, commit_and_lose_the_answer)
    drain()
    assert ran("k") == ["A", "applies B", "B", "C", "D", "undo C", "undo B", "undo A", "on_compensated"]
    assert (writes("k"), outcomes(saga)) == (["A", "undo A"], ["succeeded"] * 3 + ["failed"] + ["succeeded"] * 4)


LOCK_TIMEOUTS = {
    "postgresql": "SET lock_timeout = 10",
    "mysql": "SET innodb_lock_wait_timeout = 0",
    "sqlite": "PRAGMA busy_timeout = 10",
}


def test_a_lock_timeout_uses_no_attempt_and_in_the_end_reaches_an_operator():
    blocked = Write.objects.create(key="blocked")

    class Collides(Scripted):
        def execute(self, ctx):
            super().execute(ctx)
            with contextlib.closing(connections.create_connection("default")) as other, other.cursor() as cursor:
                cursor.execute("BEGIN")
                cursor.execute("UPDATE lab_write SET action = 'held'")
                with connection.cursor() as own:
                    own.execute(LOCK_TIMEOUTS[connection.vendor])
                blocked.save()

    saga = declare(Scripted("A"), Collides("B")).start({}, key="k")
    drain(advance=400)
    connection.close()
    assert (fresh(saga).state, fresh(saga).reason) == ("failed", None)
    assert {call["attempt"] for call in calls("k", "B")} == {1}
    assert set(outcomes(saga, "B")) == {"interrupted", "gave_up"}


def test_other_database_errors_are_not_our_trouble():
    with pytest.raises(database.Error) as caught, connection.cursor() as cursor:
        cursor.execute("SELECT * FROM no_such_table")
    assert not db_errors.is_trouble(caught.value)
    assert not db_errors.is_trouble(OperationalError("raised by hand"))
    with pytest.raises(database.Error) as caught:
        lose_answer()
    assert db_errors.is_trouble(caught.value)


def test_a_saga_of_n_steps_takes_n_plus_2_commits(path):
    saga = declare(*map(Scripted, "ABCDE"))
    with CaptureQueriesContext(connection) as queries:
        instance = saga.start({})
        drive(claim())
    # On the portable path, a claim is a SELECT and an UPDATE, and a checkpoint an UPDATE and an INSERT.
    # Which types are paused is read by the clock, and not for each step.
    assert len([sql for sql in statements(queries) if "paused_at" not in sql]) == (7 if path == "tuned" else 13)
    assert fresh(instance).version == 6
    between_steps = [sql for sql in statements(queries) if "UPDATE" in sql][-5:-1]
    assert not any("due_at" in sql or "plan_json" in sql for sql in between_steps)


def test_claims_and_sweeps_use_the_index():
    SagaInstance.objects.bulk_create(SagaInstanceFactory.build_batch(1000, state="waiting"))
    Plain.start({})
    with CaptureQueriesContext(connection) as queries:
        store.next_due(["default"])
        store.claim("default", None, _clock.now(), store.new_lease("me", _clock.now()))
    with connection.cursor() as cursor:
        cursor.execute(f"ANALYZE {'TABLE ' * (connection.vendor == 'mysql')}sagas_sagainstance")
        for sql in statements(queries)[:2]:
            cursor.execute(f"{connection.ops.explain_query_prefix()} {sql}")
            assert "sagas_due" in str(cursor.fetchall())


def test_a_batch_is_fenced_row_by_row_and_waits_for_no_lock():
    sagas = Plain.start_many([{}] * 4)
    rows = [claim.row for claim in store.claim("default", None, _clock.now(), store.new_lease("me", _clock.now()), 9)]
    assert rows == sagas
    writes = []
    for row in rows:
        update, entry = (
            ProgressUpdate(progress_of(row), _clock.now()),
            {"kind": "note", "outcome": "phase", "step": row.key},
        )
        update.progress.last_error = row.key
        writes.append((row, Checkpoint.of(row, progress_of(row), update, [{**entry, "started_at": update.now}] * 2)))
    operations.cancel(sagas[1])
    locks = connection.vendor != "sqlite"
    with contextlib.closing(connections.create_connection("default")) as other, other.cursor() as cursor:
        if locks:
            cursor.execute("BEGIN")
            pk = SagaInstance._meta.pk.get_db_prep_value(sagas[2].pk, other)
            cursor.execute("SELECT version FROM sagas_sagainstance WHERE id = %s FOR UPDATE", [pk])
        expected = [True, False, not locks, True]
        assert store.write_many(writes) == expected
        assert len(store.renew([(row.pk, row.token) for row in rows], _clock.now())) == 4 - locks
    assert [fresh(saga).last_error == saga.key for saga in sagas] == expected
    assert [saga.history.filter(step=saga.key).count() == 2 for saga in sagas] == expected


def test_the_commit_that_ends_a_saga_frees_its_events():
    saga = Waits.start(scripted(A="fail"), key="k")
    Waits.send("k", Go())
    assert match_next("default")
    with mock.patch.object(SagaExecutor, "_accept", side_effect=Crash), pytest.raises(Crash):
        drive(claim())
    drain()
    assert (fresh(saga).state, SagaEvent.objects.get().state) == ("compensated", "dead")


def test_a_lease_whose_holder_cannot_store_anything_is_not_renewed_for_ever():
    Plain.start({})
    lease = SagaExecutor(claim(), POLICY).lease
    move_on(timedelta(seconds=20))
    assert leases.expiring([lease]) == [lease]
    lease._failing_since = time.monotonic() - 31
    assert leases.expiring([lease]) == []
