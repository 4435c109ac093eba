"""Many attempts at once in one process."""

import contextlib

import psutil
import pytest
from django.core.management import CommandError
from django.db import connections

from sagas.errors import ConfigurationError
from sagas.models import HistoryEntry, SagaInstance
from tests.lab.journal import calls, ran, reached, release
from tests.lab.sagas import Asynchronous, Atomic, Impatient, ImpatientlyAsynchronous, Plain
from tests.lab.script import writes
from tests.support.database import only_on, sql
from tests.support.sagas import ended, fresh, outcomes, scripted
from tests.support.waiting import eventually


@pytest.fixture
def cluster(cluster):
    cluster.settings.update(CONCURRENCY=16, LEASE=2)
    return cluster


def start(saga, count, **script):
    return [saga.start(scripted(**script), key=f"{saga.name} {number}") for number in range(count)]


def states(sagas):
    return {ended(saga).state for saga in sagas}


def is_gone(pid):
    return not psutil.pid_exists(pid)


@pytest.mark.parametrize(
    "arguments", ["--concurrency=0", "--concurrency=many", "--concurrency=5000", "--connections=0", "--connections=1.5"]
)
def test_a_bad_size_is_refused_by_name(command, arguments):
    with pytest.raises(CommandError, match=f"argument {arguments.partition('=')[0]}: "):
        command("worker", arguments)


def test_so_is_a_bad_setting(configure):
    configure(CONCURRENCY=0)
    with pytest.raises(ConfigurationError, match=r"CONCURRENCY'\] must be from 1"):
        Plain.start({})


@pytest.mark.slow
def test_sigterm_with_256_attempts_under_way_loses_none(cluster):
    cluster.settings["LEASE"] = 30
    worker = cluster.worker("--concurrency=256")
    sagas = Plain.start_many([scripted(B="hold_all")] * 300)
    eventually(lambda: sum(bool(calls(saga.key, "B")) for saga in sagas) == 256, pause=0.2)
    worker.terminate()
    eventually(lambda: not cluster.worker_pids())
    release("all")
    assert worker.wait(60) == 0
    assert not SagaInstance.objects.exclude(token=None).exists()
    assert SagaInstance.objects.filter(current_step="C").count() == 256
    assert cluster.spawn("sagas", "worker", "--burst").wait(60) == 0
    assert all(ran(saga.key) == ["A", "B", "C"] for saga in sagas)
    assert list(HistoryEntry.objects.values_list("outcome", flat=True)) == ["succeeded"] * 900


@pytest.mark.without_defaults
def test_async_steps_overlap_on_one_loop_are_cancelled_and_a_blocker_is_named(cluster):
    cluster.worker()
    assert outcomes(ended(ImpatientlyAsynchronous.start(scripted(A="wait"))), "A") == ["timed_out", "succeeded"]
    sagas = start(Asynchronous, 5, A="wait")
    assert len({reached(saga.key, "A")["loop"] for saga in sagas}) == 1
    sagas.append(Asynchronous.start(scripted(A="poll+hold"), key="rude"))
    eventually(lambda: "execute A of lab.asynchronous 'rude' is blocking the event loop" in cluster.log.read_text())
    for saga in sagas:
        release(saga.key)
    assert (states(sagas), ran("rude")) == ({"completed"}, ["A", "cancel_requested False"])


def test_a_result_that_comes_soon_after_the_timeout_stands(cluster):
    cluster.worker()
    assert outcomes(ended(Impatient.start(scripted(B="slow+slow+slow")))) == ["succeeded"] * 2


@pytest.mark.slow
def test_a_stuck_attempt_retires_its_process_and_its_retry_does_not_overlap_it(cluster):
    worker = cluster.worker()
    (neighbour,) = start(Plain, 1, A="hold")
    pid = reached(neighbour.key, "A")["pid"]
    stuck = Impatient.start(scripted(B="hang ok"), key="k")
    eventually(lambda: outcomes(stuck, "B") == ["timed_out"])
    assert list(SagaInstance.objects.needs_attention()) == [stuck]
    assert ended(Plain.start({}, key="later")).state == "completed"
    assert reached("later", "A")["pid"] != pid

    # The replacement gets stuck as well, and is not replaced while the first is still there.
    (second_neighbour,) = start(Asynchronous, 1, A="wait")
    second = Impatient.start(scripted(B="hang ok"))
    eventually(lambda: outcomes(second, "B") == ["timed_out"])
    lease = fresh(stuck).due_at
    eventually(lambda: (fresh(stuck).due_at - lease).total_seconds() > 2)
    assert (len(psutil.Process(worker.pid).children()), ran("k")) == (2, ["A", "B"])

    release(neighbour.key)
    reached("k", "B", times=2)
    assert is_gone(pid)
    release(second_neighbour.key)
    assert states([stuck, second, neighbour, second_neighbour]) == {"completed"}
    assert (outcomes(stuck, "B"), outcomes(neighbour)) == (["timed_out", "succeeded"], ["succeeded"] * 3)
    assert not SagaInstance.objects.needs_attention().exists()


@pytest.mark.slow
def test_a_stuck_attempt_that_ends_after_all_stays_timed_out(cluster):
    cluster.worker()
    (neighbour,) = start(Plain, 1, A="hold")
    stuck = Impatient.start(scripted(B="hold ok"), key="k")
    eventually(lambda: outcomes(stuck, "B") == ["timed_out"])
    release("k")
    assert (ended(stuck).state, outcomes(stuck, "B")) == ("completed", ["timed_out", "succeeded"])
    assert not is_gone(reached(neighbour.key, "A")["pid"])


@pytest.mark.slow
def test_a_stuck_atomic_step_is_rolled_back_and_frees_its_connection(cluster):
    cluster.worker("--connections=1")
    stuck = Atomic.start(scripted(B="hang ok"), key="k")
    reached("k", "B")
    assert (ended(stuck).state, outcomes(stuck, "B")) == ("completed", ["timed_out", "succeeded"])
    assert writes("k") == ["A", "B"]


@pytest.mark.slow
def test_the_neighbours_of_a_step_that_kills_its_process_are_never_given_up(cluster):
    cluster.settings["MAX_RECOVERIES"] = 0
    neighbours = start(Plain, 10, A="hold hold ok")
    deadly = Plain.start(scripted(A="slow+slow+slow+kill"), key="k")
    cluster.worker()
    assert (ended(deadly).state, ran("k")) == ("compensated", ["A", "A", "A", "undo A"])
    assert "MAX_RECOVERIES" in fresh(deadly).original_error
    assert states(neighbours) == {"completed"}


@only_on("postgresql")
def test_steps_share_their_connections_and_wait_their_turn_on_no_clock(cluster):
    def connected():
        others = "datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()"
        return sql(f"SELECT count(*) FROM pg_stat_activity WHERE {others}")[0][0]

    cluster.worker("--connections=2")
    idle = start(Plain, 8, A="poll+hold_all")
    for saga in idle:
        reached(saga.key, "cancel_requested False")
    own = connected()
    assert own <= 4
    holders = [Plain.start(scripted(A="query+effect+hold_all"), key=key) for key in "xy"]
    for key in "xy":
        reached(key, "effect")
    waiting = start(Impatient, 3, B="query+effect")
    lease = eventually(lambda: calls(waiting[-1].key, "B") and fresh(waiting[-1]).due_at)
    eventually(lambda: (fresh(waiting[-1]).due_at - lease).total_seconds() > 3)  # Past its timeout and a lease.
    assert (connected(), [ran(saga.key) for saga in waiting]) == (own + 2, [["A", "B"]] * 3)
    assert ended(Plain.start({})).state == "completed"
    release("all")
    assert states(idle + holders + waiting) == {"completed"}
    assert set(HistoryEntry.objects.values_list("outcome", flat=True)) == {"succeeded"}
    eventually(lambda: connected() == own)


@pytest.mark.slow
def test_a_long_atomic_step_costs_no_neighbour_its_lease(cluster):
    """On SQLite it holds the only write lock, and another process waits to take whatever has lapsed."""
    cluster.worker(count=2)
    neighbours = start(Plain, 4, A="hold_all")
    for saga in neighbours:
        reached(saga.key, "A")
    sagas = start(Atomic, 3, A="+".join(["poll", *["slow"] * 13]))
    assert states(sagas) == {"completed"}
    release("all")
    assert states(neighbours) == {"completed"}
    assert set(HistoryEntry.objects.values_list("outcome", flat=True)) == {"succeeded"}
    assert all(writes(saga.key) == ["A", "B"] for saga in sagas)


@pytest.mark.slow
@only_on("sqlite")
@pytest.mark.parametrize("concurrency", [1, 16])
def test_nor_does_a_backlog_of_short_ones(cluster, concurrency):
    """Each is too short to extend any lease, and SQLite keeps no line of those who wait for its lock."""
    cluster.settings.update(LEASE=3, CONCURRENCY=1)
    cluster.worker()
    (neighbour,) = start(Plain, 1, A="hold_all")
    reached(neighbour.key, "A")
    cluster.worker(f"--concurrency={concurrency}")
    assert states(Atomic.start_many([scripted(A="slow")] * 40)) == {"completed"}
    release("all")
    assert states([neighbour]) == {"completed"}
    assert set(HistoryEntry.objects.values_list("outcome", flat=True)) == {"succeeded"}


@only_on("postgresql")
def test_a_locked_row_and_a_refused_value_hold_up_no_neighbour(cluster):
    cluster.worker()
    locked, refused, *others = start(Plain, 8, A="hold_all")
    for saga in locked, refused, *others:
        reached(saga.key, "A")
    rule = f"key <> '{refused.key}' OR current_step <> 'B'"
    sql(f"ALTER TABLE sagas_sagainstance ADD CONSTRAINT refuse CHECK ({rule})")
    try:
        with contextlib.closing(connections.create_connection("default")) as other, other.cursor() as cursor:
            cursor.execute("BEGIN")
            cursor.execute("SELECT 1 FROM sagas_sagainstance WHERE id = %s FOR UPDATE", [locked.pk])
            release("all")
            assert (states(others), ended(refused).state) == ({"completed"}, "compensated")
            assert "The database refused to store its outcome" in fresh(refused).original_error
            assert ran(locked.key) == ["A"]
        assert (ended(locked).state, ran(locked.key)) == ("completed", ["A", "B", "C"])
    finally:
        sql("ALTER TABLE sagas_sagainstance DROP CONSTRAINT refuse")


@pytest.mark.slow
def test_a_burst_that_is_called_from_code_runs_on_the_tests_database(cluster, command, monkeypatch):
    for name, value in cluster.env().items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("LAB_DATABASE")
    for sizes in ["--concurrency=4"], ["--processes=2"]:
        sagas = Plain.start_many([{}] * 9)
        command("worker", "--burst", *sizes)
        assert {fresh(saga).state for saga in sagas} == {"completed"}
