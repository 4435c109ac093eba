"""django-rq's Stop button, on a job under `sagas worker`."""

import time
from contextlib import suppress

import django_rq
from rq.command import send_stop_job_command
from rq.exceptions import InvalidJobOperation, NoSuchJobError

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
    Plain.start_many([scripted(A="slow")] * 60)  # A wake-up lasts while its queue has work.

    def stop():
        with suppress(NoSuchJobError, InvalidJobOperation):  # It has just ended.
            return [send_stop_job_command(cluster.redis, job) for job in started.get_job_ids()]

    started = django_rq.get_queue().started_job_registry
    eventually(stop)
    time.sleep(1)  # Nothing shows that a command was heard and rightly ignored.
    assert_unharmed(saga)
    assert (ended(Plain.start({})).state, supervisor.poll()) == ("completed", None)
