"""django-rq's Stop button, on a job under `sagas worker`."""

import time

import django_rq
from rq.command import send_stop_job_command

from tests.infrastructure.site import our_workers
from tests.infrastructure.workload import long_job
from tests.lab import journal
from tests.lab.journal import ran, reached, release
from tests.lab.sagas import Plain
from tests.support.sagas import ended, outcomes, scripted
from tests.support.waiting import eventually


def assert_unharmed(saga):
    release(saga.key)
    assert (ended(saga).state, ran(saga.key), outcomes(saga)) == ("completed", ["A", "B", "C"], ["succeeded"] * 3)


@our_workers
def test_an_ordinary_job_stops_and_nothing_else_does(cluster, site, worker):
    supervisor, queue = site.worker(worker, count=2), django_rq.get_queue()
    saga = Plain.start(scripted(B="hold"), key="k")
    reached("k", "B")
    job = queue.enqueue(long_job, "job")
    reached("job", "began")
    send_stop_job_command(cluster.redis, job.id)
    eventually(lambda: job.get_status() == "stopped", timeout=15)
    release("job")
    queue.enqueue(journal.note, "next job", "ran")
    reached("next job", "ran")
    assert_unharmed(saga)
    assert (ran("job"), job.get_status(), supervisor.poll()) == (["began"], "stopped", None)


@our_workers
def test_stopping_a_wake_up_harms_no_saga(cluster, site, worker):
    supervisor = site.worker(worker)
    saga = Plain.start(scripted(B="hold"), key="k")
    reached("k", "B")
    send_stop_job_command(cluster.redis, eventually(django_rq.get_queue().started_job_registry.get_job_ids)[0])
    time.sleep(1)  # Nothing shows that a command was heard and rightly ignored.
    assert_unharmed(saga)
    assert (ended(Plain.start({})).state, supervisor.poll()) == ("completed", None)
