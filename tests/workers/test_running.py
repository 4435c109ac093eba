"""Sagas in real RQ jobs, when nothing crashes."""

import signal
import time

import django_rq
import psutil
import pytest
from django.db import transaction
from django.utils import translation

from sagas import operations
from sagas.definition.states import ACTIVE
from sagas.errors import NotApplicable
from sagas.models import SagaEvent, SagaInstance
from sagas.runtime.enqueue import wakeups
from tests.lab import journal
from tests.lab.journal import calls, ran, reached, release
from tests.lab.sagas import BacksOff, Go, Impatient, Mixed, Plain, Sleeps, Waits, WaitsBriefly
from tests.support.cluster import CONCURRENCY, KINDS
from tests.support.sagas import ended, fresh, outcomes, scripted
from tests.support.threads import in_threads
from tests.support.waiting import eventually

NEVER = 3600


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_worker_runs_sagas_in_rq_jobs(cluster, kind):
    if kind == "sagas":
        cluster.settings["CONCURRENCY"] = 1  # Only then is a plain step interrupted, or inside the job.
    cluster.worker(kind=kind)
    done, undone = Plain.start({}), Impatient.start(scripted(B="swallow", undo_A="raise ok"), key="k")
    assert (ended(done).state, ended(undone).state) == ("completed", "compensated")
    assert outcomes(undone, "B") == ["timed_out", "timed_out", "succeeded"]
    assert all(entry.job_id and entry.worker for entry in done.history.all())
    assert {call["queue"] for call in calls("k")} == {"default"}


def test_nothing_runs_before_the_commit_and_a_rollback_leaves_nothing(cluster):
    cluster.worker()
    for key, delay, commits in ("rolled back", None, False), ("committed", None, True), ("delayed", 0.3, True):
        with transaction.atomic():
            saga = Plain.start({}, key=key, delay=delay)
            # The worker is told to look, and does.
            wakeups.wake("default")
            eventually(lambda: not cluster.redis.exists("rq:sagas:wake:default"))
            assert ran(key) == []
            transaction.set_rollback(not commits)
        if commits:
            assert ended(saga).state == "completed"
            assert calls(key)[0]["time"] >= saga.due_at.timestamp()
    assert (ran("rolled back"), SagaInstance.objects.count()) == ([], 2)


def test_a_checkpoint_follows_each_step_and_a_cancel_waits_for_it(cluster):
    cluster.worker()
    saga = Plain.start(scripted(B="hold", undo_A="stop"), key="k")
    reached("k", "B")
    assert (fresh(saga).current_step, fresh(saga).context.done) == ("B", ["A"])
    assert operations.cancel(saga).state == "running"
    release("k")
    frozen = psutil.Process(reached("k", "undo A")["pid"])
    eventually(lambda: frozen.status() == psutil.STATUS_STOPPED)
    version = fresh(saga).version
    with pytest.raises(NotApplicable):
        operations.cancel(saga)
    assert fresh(saga).version == version
    frozen.resume()
    assert (ended(saga).reason, ran("k")) == ("cancelled", ["A", "B", "undo B", "undo A"])


def test_starts_events_and_retries_need_no_sweep(cluster):
    cluster.settings["SWEEP_INTERVAL"] = NEVER
    cluster.worker()
    saga = Waits.start(scripted(C="fail", undo_A="fail ok"), key="k")
    eventually(lambda: fresh(saga).state == "waiting")
    # A waiting saga holds nothing in Redis.
    eventually(lambda: not [*cluster.redis.scan_iter("rq:sagas:*"), *cluster.redis.scan_iter("rq:job:*")])
    Waits.send("k", Go())
    assert ended(saga).state == "failed"
    assert ended(operations.retry(saga)).state == "compensated"


def test_slow_steps_spread_over_all_idle_workers(cluster):
    cluster.settings["SWEEP_INTERVAL"] = NEVER
    cluster.worker(count=3)
    keys = [str(number) for number in range(3 * CONCURRENCY)]
    with transaction.atomic():
        sagas = [Plain.start(scripted(A="hold"), key=key) for key in keys]
    assert len({reached(key, "A")["pid"] for key in keys}) == 3
    for key in keys:
        release(key)
    assert {ended(saga).state for saga in sagas} == {"completed"}


@pytest.mark.slow
def test_a_step_runs_on_its_own_queue(cluster):
    cluster.settings["SWEEP_INTERVAL"] = NEVER
    cluster.worker("default")
    saga = Mixed.start(scripted(D="fail"), key="k")
    eventually(lambda: fresh(saga).queue == "other")
    assert "C" not in ran("k")
    before = cluster.worker_pids()
    cluster.worker("other")
    reached("k", "on_compensated")
    assert [call["action"] for call in calls("k") if call["pid"] not in before] == ["C", "undo C"]


def test_wake_ups_delivered_many_times_repeat_nothing_and_old_sagas_go_first(cluster):
    keys = [str(number) for number in range(40)]
    for key in keys:
        Plain.start({}, key=key)
        django_rq.get_queue().enqueue(wakeups.JOB, "default")
    assert cluster.spawn("sagas", "worker", "--burst", "--processes", "2").wait(60) == 0
    assert all(ran(key) == ["A", "B", "C"] for key in keys)
    started = list(SagaInstance.objects.order_by("id").values_list("started_at", flat=True))
    assert max(started[:10]) < min(started[-10:])


@pytest.mark.slow
def test_a_backlog_lets_other_jobs_have_their_turn(cluster):
    sagas = [Plain.start(scripted(A="slow"), key=str(number)) for number in range(200)]
    cluster.worker()
    reached("0", "A")
    django_rq.get_queue().enqueue(journal.note, "job", "ran")
    reached("job", "ran")
    assert fresh(sagas[-1]).state == "pending"


@pytest.mark.parametrize("stopped", [0, 1])
@pytest.mark.slow
def test_a_retry_fires_whichever_worker_is_stopped(cluster, stopped):
    workers = [cluster.worker(), cluster.worker()]
    saga = BacksOff.start(scripted(B="raise ok"), key="k")
    eventually(lambda: fresh(saga).attempt == 2)
    workers[stopped].terminate()
    assert ended(saga).state == "completed"
    first, second = calls("k", "B")
    assert second["time"] - first["time"] >= 2


@pytest.mark.parametrize("kind", ["sagas", "forking"])
def test_pauses_and_delays_that_are_shorter_than_the_sweeps_interval_do_not_wait_for_it(cluster, kind):
    cluster.settings["SWEEP_INTERVAL"] = NEVER
    cluster.worker(kind=kind)
    eventually(lambda: cluster.redis.pubsub_numsub(wakeups.TIMERS)[0][1])
    sagas = [Sleeps.start({}), Plain.start(scripted(B="fail", undo_A="raise raise ok")), Plain.start({}, delay=0.3)]
    assert [ended(saga).state for saga in sagas] == ["completed", "compensated", "completed"]


def test_what_a_step_or_a_job_leaves_behind_does_not_reach_the_next(cluster):
    cluster.worker()
    assert django_rq.get_queue().enqueue(translation.activate, "de").latest_result(timeout=30)
    for key in "xy":
        assert ended(Plain.start(scripted(A="german"), key=key)).state == "completed"
        assert {call["language"] for call in calls(key)} == {"en-us"}


def test_a_timer_is_never_early(cluster):
    cluster.worker()
    assert ended(Sleeps.start({}, key="k")).state == "completed"
    assert reached("k", "C")["time"] - reached("k", "A")["time"] >= 1


def test_sigterm_lets_the_attempt_finish_and_hands_the_saga_back(cluster):
    worker = cluster.worker()
    saga = Plain.start(scripted(B="until_stopping"), key="k")
    reached("k", "B")
    worker.terminate()
    assert worker.wait(30) == 0
    assert (ran("k"), fresh(saga).current_step, fresh(saga).token) == (["A", "B"], "C", None)
    assert cluster.spawn("sagas", "worker", "--burst").wait(60) == 0
    assert outcomes(saga) == ["succeeded"] * 3


@pytest.mark.parametrize("redis", [signal.SIGCONT, signal.SIGKILL, signal.SIGSTOP], ids=["up", "down", "hanging"])
def test_an_idle_worker_stops_whatever_redis_does(cluster, redis):
    worker = cluster.worker()
    family = psutil.Process(worker.pid).children()
    cluster.valkey.process.send_signal(redis)
    worker.terminate()
    # RQ and redis-py, left to themselves, wait for 40 s and more.
    assert worker.wait(20) == 0
    assert not any(member.is_running() for member in family)


def test_workers_stop_when_their_supervisor_is_killed(cluster):
    worker = cluster.worker()
    family = eventually(lambda: psutil.Process(worker.pid).children())
    worker.kill()
    eventually(lambda: all(not member.is_running() or member.status() == psutil.STATUS_ZOMBIE for member in family))


def test_concurrent_senders_and_deadlines_give_each_wait_one_outcome(cluster):
    cluster.worker(count=2, LAB_WAIT="0.5")
    keys = [str(number) for number in range(30)]
    for key in keys:
        WaitsBriefly.start({}, key=key)
    eventually(lambda: fresh(SagaInstance.objects.get(key="0")).state != "pending")

    def send_all(sender):
        for key in keys:
            time.sleep(0.03)  # So that the events arrive on both sides of the deadlines.
            with transaction.atomic():
                WaitsBriefly.send(key, Go(), event_id="same")

    in_threads(send_all, 3)
    eventually(
        lambda: not SagaInstance.objects.filter(state__in=ACTIVE) and not SagaEvent.objects.filter(state="pending")
    )
    assert SagaEvent.objects.count() == len(keys)
    for event in SagaEvent.objects.all():
        assert ran(event.key) == {"consumed": ["receive"], "dead": ["expire"]}[event.state]
