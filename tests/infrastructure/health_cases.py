"""`sagas health` for the whole site, and the heartbeat file for one worker's container."""

import signal
import time
from datetime import timedelta

import django_rq
import pytest
from django.utils import timezone

from tests.infrastructure.site import all_workers, our_workers, slots
from tests.infrastructure.workload import long_job
from tests.lab.journal import reached
from tests.lab.sagas import Plain
from tests.support.sagas import ended, fresh, scripted
from tests.support.waiting import eventually

LEASE = 2


@pytest.fixture(autouse=True)
def _short_lease(cluster):
    cluster.settings["LEASE"] = LEASE


def health_after_a_lease(site, saga):
    eventually(lambda: timezone.now() > saga.due_at + timedelta(seconds=LEASE))
    result = site.sagas("health")
    assert fresh(saga).state == "pending"
    return result


@all_workers
def test_health_fails_once_work_has_waited_a_lease_for_killed_workers(cluster, site, worker):
    process = site.worker(worker)
    assert ended(Plain.start({})).state == "completed"
    cluster.kill(process)
    assert site.sagas("health").returncode == 0
    result = health_after_a_lease(site, Plain.start({}))
    assert (result.returncode, "default" in result.stderr) == (1, True), result.stdout


@all_workers
@pytest.mark.parametrize("busy_with", ["steps", "a job"])
def test_a_backlog_behind_a_busy_worker_is_healthy(site, worker, busy_with):
    site.worker(worker)
    if busy_with == "a job":
        django_rq.get_queue().enqueue(long_job, "job")
        reached("job", "began")
    backlog = [Plain.start(scripted(A="hold")) for _ in range(slots(worker) + 1)]
    result = health_after_a_lease(site, backlog[-1])
    assert result.returncode == 0, result.stderr


@our_workers
def test_the_heartbeat_outlasts_redis_and_stops_with_the_supervisor(cluster, site, worker, tmp_path):
    file = tmp_path / "heartbeat"

    def next_beat():
        last = file.stat().st_mtime
        eventually(lambda: file.stat().st_mtime > last)
        return file.stat().st_mtime - last

    supervisor = site.worker(worker, "--heartbeat", str(file))
    eventually(file.exists)
    cluster.valkey.stop()
    outage = time.monotonic()
    gaps = []
    while len(gaps) < 2 or time.monotonic() < outage + 2 * LEASE:
        gaps.append(next_beat())

    supervisor.send_signal(signal.SIGSTOP)
    time.sleep(0.2)
    last = file.stat().st_mtime
    time.sleep(2 * max(gaps))
    assert file.stat().st_mtime == last
    supervisor.send_signal(signal.SIGCONT)
    eventually(lambda: file.stat().st_mtime > last)
