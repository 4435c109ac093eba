"""Workers that die, freeze or hang, and servers that go away."""

import os
import re
import signal

import psutil
import pytest
from django.db import connection, transaction

from sagas import operations
from sagas.models import SagaInstance
from tests.lab.journal import calls, ran, reached, release
from tests.lab.sagas import BacksOff, Impatient, Mixed, Plain, Sleeps
from tests.lab.script import writes
from tests.support.cluster import CONCURRENCY, one_at_a_time
from tests.support.sagas import ended, fresh, outcomes, scripted
from tests.support.waiting import eventually

needs_a_server = pytest.mark.skipif(connection.vendor == "sqlite", reason="SQLite has no connection to lose")


@pytest.fixture
def cluster(cluster):
    cluster.settings["LEASE"] = 2
    return cluster


@pytest.mark.parametrize("kind", ["sagas", "forking"])
@pytest.mark.slow
def test_a_killed_job_resumes_with_the_same_key(cluster, kind):
    cluster.worker(kind=kind)
    saga = Plain.start(scripted(B="kill ok", C="fail", undo_B="kill ok"), key="k")
    assert (ended(saga).state, ran("k")) == ("compensated", ["A", "B", "B", "C", "undo B", "undo B", "undo A"])
    assert outcomes(saga, "B") == ["lost", "succeeded", "lost", "succeeded"]
    for action in "B", "undo B":
        assert len({call["idempotency_key"] for call in calls("k", action)}) == 1


@pytest.mark.slow
def test_another_worker_resumes_after_a_whole_worker_is_killed(cluster):
    first = cluster.worker()
    saga = Plain.start(scripted(B="hold ok"), key="k")
    reached("k", "B")
    cluster.kill(first)
    cluster.worker(count=2)
    assert (ended(saga).state, ran("k")) == ("completed", ["A", "B", "B", "C"])
    assert outcomes(saga).count("lost") == 1


@one_at_a_time
@pytest.mark.slow
def test_a_deadly_step_is_given_up_in_doubt(cluster):
    cluster.settings["MAX_RECOVERIES"] = 1
    cluster.worker()
    saga = ended(Plain.start(scripted(B="kill"), key="k"))
    assert (saga.state, ran("k")) == ("compensated", ["A", "B", "B", "undo B", "undo A"])
    assert "MAX_RECOVERIES" in saga.original_error


def test_a_lease_is_renewed_while_a_long_step_runs(cluster):
    cluster.worker(count=2)
    saga = Plain.start(scripted(A="hold"), key="k")
    reached("k", "A")
    claimed = fresh(saga)
    eventually(lambda: (fresh(saga).due_at - claimed.due_at).total_seconds() > 2)
    assert fresh(saga).version == claimed.version
    release("k")
    assert (ended(saga).state, ran("k")) == ("completed", ["A", "B", "C"])


@one_at_a_time
@pytest.mark.slow
def test_a_hung_process_is_replaced(cluster):
    cluster.worker()
    saga = Impatient.start(scripted(B="hang ok"), key="k")
    assert (ended(saga).state, outcomes(saga, "B")) == ("completed", ["lost", "succeeded"])
    assert not psutil.pid_exists(calls("k", "B")[0]["pid"])


def test_a_frozen_worker_changes_no_progress_and_its_late_effect_is_undone_again(cluster):
    cluster.worker(count=2)
    saga = Plain.start(scripted(B="stop+effect fail"), key="k")
    assert (ended(saga).state, ran("k")) == ("compensated", ["A", "B", "B", "undo B", "undo A"])
    os.kill(calls("k", "B")[0]["pid"], signal.SIGCONT)
    reached("k", "undo B", times=2)
    assert (ended(saga).state, ran("k")[5:]) == ("compensated", ["effect", "undo B"])
    assert outcomes(saga, "B") == ["lost", "failed", "succeeded", "late", "owed_again", "succeeded"]
    first, second = calls("k", "undo B")
    assert (first["execute_key"], first["idempotency_key"] != second["idempotency_key"]) == (
        second["execute_key"],
        True,
    )
    assert "B" not in fresh(saga).context.done


@pytest.mark.slow
def test_a_late_effect_reopens_a_resolved_saga(cluster):
    cluster.worker(count=2)
    saga = Plain.start(scripted(B="stop fail", undo_A="fail"), key="k")
    operations.resolve(ended(saga), note="Done by hand.")
    os.kill(calls("k", "B")[0]["pid"], signal.SIGCONT)
    eventually(lambda: fresh(saga).state == "failed")
    assert "B took effect after its undo" in fresh(saga).last_error


@pytest.mark.skipif(connection.vendor == "sqlite", reason="A frozen transaction holds SQLite's only write lock")
def test_a_frozen_atomic_step_is_rolled_back(cluster):
    cluster.worker(count=2)
    saga = Mixed.start(scripted(A="stop ok"), key="k")
    assert ended(saga).state == "completed"
    os.kill(calls("k", "A")[0]["pid"], signal.SIGCONT)
    eventually(lambda: "late" in outcomes(saga))
    assert writes("k") == ["A", "D"]


def test_emptying_redis_loses_nothing(cluster):
    worker = cluster.worker()
    sagas = [Sleeps.start({}), BacksOff.start(scripted(B="raise ok"))]
    sagas.append(Plain.start(scripted(B="fail", undo_A="hold"), key="k"))
    reached("k", "undo A")
    sagas += [Plain.start({}, key=str(number)) for number in range(10)]
    cluster.redis.flushall()
    release("k")
    assert [ended(saga).state for saga in sagas] == ["completed"] * 2 + ["compensated"] + ["completed"] * 10
    assert all(ran(str(number)) == ["A", "B", "C"] for number in range(10))
    assert worker.poll() is None


@pytest.mark.parametrize("waiting_for_a_job", [False, True])
def test_a_worker_outlives_redis_and_finds_what_was_started_meanwhile(cluster, waiting_for_a_job):
    cluster.worker()
    busy = Plain.start(scripted(B="hold"), key="k")
    pid = reached("k", "B")["pid"]
    if waiting_for_a_job:
        if CONCURRENCY == 1:  # Above that, an attempt outlasts its job.
            release("k")
            ended(busy)
        eventually(lambda: cluster.redis.info("clients")["blocked_clients"])
    with transaction.atomic():
        unannounced = Plain.start({}, key="later")
        cluster.valkey.stop()
    release("k")
    assert ended(busy).state == "completed"
    # RQ itself reports an outage that it meets while it waits for a job.
    in_a_job = CONCURRENCY == 1 and not waiting_for_a_job
    report = "cannot reach Redis" if in_a_job else "cannot reach Redis|[Cc]ould not connect to Redis"
    eventually(lambda: re.search(report, cluster.log.read_text()))
    cluster.valkey.start()
    assert (ended(unannounced).state, reached("later", "A")["pid"]) == ("completed", pid)


@needs_a_server
@pytest.mark.parametrize("kind", ["sagas", "forking", "simple"])
def test_a_dropped_connection_is_no_failure_and_uses_no_attempt(cluster, kind):
    cluster.worker(kind=kind)
    saga = ended(Plain.start(scripted(A="disconnect", B="disconnect+query ok", C="disconnect"), key="k"))
    assert (saga.state, ran("k")) == ("completed", ["A", "B", "B", "C"])
    assert outcomes(saga, "B") == ["interrupted", "succeeded"]
    assert {call["attempt"] for call in calls("k")} == {1}


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_a_crash_at_every_boundary(cluster):
    """Each saga runs forward and backward over two queues, and its number says where it is to crash."""
    cluster.settings["MAX_RECOVERIES"] = 20
    cluster.worker(count=3, LAB_IMPORT="tests.lab.crashes")
    # A neighbour's crash shifts a saga's numbers, so each kind of boundary is also asked for by name.
    kinds = ["after claim", "before commit", "inside commit", "after commit"]
    keys = [f"crash-{fatal}" for fatal in (*kinds, *range(1, 41))]
    sagas = [Mixed.start(scripted(D="fail"), key=key) for key in keys]
    eventually(lambda: not SagaInstance.objects.exclude(due_at=None).exists(), timeout=280)

    for key, saga in zip(keys, sagas, strict=True):
        in_order = list(dict.fromkeys(ran(key)))
        assert in_order == ["A", "applies B", "B", "C", "D", "undo C", "undo B", "undo A", "on_compensated"]
        assert len({(call["action"], call["idempotency_key"]) for call in calls(key)}) == len(in_order)
        assert (fresh(saga).state, writes(key)) == ("compensated", ["A", "undo A"])
    crashes = [ran(f"{key} crashes") for key in keys]
    assert crashes[: len(kinds)] == [[kind] for kind in kinds]
    assert CONCURRENCY > 1 or crashes[-1] == [], "the saga has more boundaries than were tried"


@pytest.mark.parametrize(
    ("number", "boundary"), list(enumerate(["before commit", "after commit", "before enqueue", "after enqueue"], 1))
)
@pytest.mark.slow
def test_a_crash_at_every_boundary_of_a_start(cluster, number, boundary):
    key = f"crash-{number}"
    starter = cluster.spawn("sagas", "start", "lab.plain", "--key", key, LAB_IMPORT="tests.lab.crashes")
    assert (starter.wait(60), ran(f"{key} crashes")) == (-signal.SIGKILL, [boundary])
    assert cluster.spawn("sagas", "worker", "--burst").wait(60) == 0
    assert ran(key) == ([] if boundary == "before commit" else ["A", "B", "C"])


def test_workers_take_over_when_the_process_of_run_dies(cluster):
    code = "from tests.lab.sagas import Plain; Plain.run({'script': {'B': ['kill', 'ok']}}, key='k')"
    assert cluster.spawn("shell", "--command", code).wait(60) == -signal.SIGKILL
    cluster.worker()
    assert (ended(SagaInstance.objects.get()).state, ran("k")) == ("completed", ["A", "B", "B", "C"])
