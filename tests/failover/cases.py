import time
from contextlib import suppress
from datetime import datetime
from itertools import count

import pytest

from tests.failover.client import Raised
from tests.failover.site import LEASE, Site
from tests.lab.journal import ran, reached, release
from tests.support.waiting import eventually

DATABASE_FAULTS = [Site.standby_answers, Site.database_goes_silent]
REDIS_FAULTS = [Site.redis_is_demoted, Site.redis_goes_silent]
STEPS = ["Plain", "Orm", "Atomic"]

at_each_concurrency = pytest.mark.parametrize("concurrency", [1, 8])
ahead_and_behind = pytest.mark.parametrize("error", ["3600", "-3600"], ids=["ahead", "behind"])


def assert_completes(site, key, saga):
    assert site.ended(key) == "completed", site.read(key, "original_error")
    assert ran(key).count("Finish") == 1
    writes = site.observer.call("writes", key)
    if saga == "Atomic":
        assert writes == ["before", "after"]
    else:
        assert set(writes) == ({"before", "after"} if saga == "Orm" else set())


def assert_runs_a_saga(site, key):
    site.start("Quick", key)
    assert_completes(site, key, "Quick")


@at_each_concurrency
@pytest.mark.parametrize("fault", DATABASE_FAULTS + REDIS_FAULTS)
def test_an_idle_worker_resumes(site, fault, concurrency):
    site.worker(concurrency)
    assert_runs_a_saga(site, "before")
    with fault(site):
        site.start("Quick", "during")
    assert_completes(site, "during", "Quick")
    assert_runs_a_saga(site, "after")


@at_each_concurrency
@pytest.mark.parametrize(
    ("fault", "saga"),
    [(fault, saga) for fault in DATABASE_FAULTS for saga in STEPS] + [(fault, "Plain") for fault in REDIS_FAULTS],
)
def test_a_worker_in_mid_step_resumes(site, fault, saga, concurrency):
    site.worker(concurrency)
    keys = ["a", "b", "c"][:concurrency]
    for key in keys:
        site.start(saga, key)
    for key in keys:
        reached(key, "Hold")
    with fault(site):
        for key in keys:
            release(key)
    for key in keys:
        assert_completes(site, key, saga)
    assert_runs_a_saga(site, "after")


@pytest.mark.parametrize("fault", DATABASE_FAULTS + REDIS_FAULTS)
def test_a_sweep_goes_on_waking_a_stock_worker(site, fault):
    sweep = site.cluster.spawn("sagas", "sweep", "--watch")
    site.start("Quick", "before")
    eventually(site.wake_ups)
    with fault(site):
        pass
    # Whether RQ's own worker outlives a failover of Redis is up to RQ.
    site.cluster.spawn("rqworker", "default")
    assert_completes(site, "before", "Quick")
    # By then the job that was waiting from before has ended, and only the sweep can send another.
    site.start("Quick", "after", delay=2)
    assert_completes(site, "after", "Quick")
    assert sweep.poll() is None


@pytest.mark.parametrize("saga", STEPS)
@pytest.mark.parametrize("fault", DATABASE_FAULTS)
def test_run_finishes_its_saga_or_leaves_it_to_workers(site, fault, saga):
    client = site.client()
    client.begin("run", saga, "k")
    reached("k", "Hold")
    with fault(site):
        release("k")
    with suppress(Raised):
        client.result()
    assert client.call("run", "Quick", "after") == "completed"
    if site.read("k") != "completed":
        site.worker()
    assert_completes(site, "k", saga)


# The first call finds its connection cut, and it is the second that meets the standby.
@pytest.mark.parametrize(("fault", "calls"), [(Site.standby_answers, 2), (Site.database_goes_silent, 1)])
def test_a_start_may_raise_but_the_next_works(site, fault, calls):
    client = site.client()
    client.call("start", "Quick", "before")
    with fault(site):
        for key in range(calls):
            with suppress(Raised):
                client.call("start", "Quick", key)
    client.call("start", "Quick", "after")
    assert site.read("after") == "pending"


@pytest.mark.parametrize("fault", REDIS_FAULTS)
def test_starts_never_raise_for_redis_and_soon_wake_workers_again(site, fault):
    client, keys = site.client(), count()
    client.call("start", "Quick", "before")
    with fault(site):
        site.redis.server.call("FLUSHALL")
    eventually(lambda: client.call("start", "Quick", next(keys)) and site.wake_ups())


@at_each_concurrency
@ahead_and_behind
def test_a_wrong_clock_neither_takes_nor_loses_a_lease(site, error, concurrency):
    # Of the two, it is the one with the later clock that might think the lease over.
    earlier, later = sorted([error, "0"], key=int)
    site.worker(concurrency, LAB_CLOCK=earlier)
    site.start("Patient", "k")
    reached("k", "Hold")
    site.worker(concurrency, LAB_CLOCK=later)

    def lease_end():
        time.sleep(0.1)
        assert ran("k") == ["Hold"]
        return datetime.fromisoformat(site.read("k", "due_at")).timestamp()

    first = lease_end()
    eventually(lambda: lease_end() > first + LEASE)
    assert abs(lease_end() - time.time()) < 60
    release("k")
    assert (site.ended("k"), ran("k")) == ("completed", ["Hold", "Finish"])


def assert_waits_out_its_delay(site, client):
    began = time.monotonic()
    client.call("start", "Quick", "k", delay=2)
    reached("k", "Finish")
    assert time.monotonic() - began > 1.9


@at_each_concurrency
@ahead_and_behind
def test_a_worker_with_a_wrong_clock_keeps_to_a_timer(site, error, concurrency):
    site.worker(concurrency, LAB_CLOCK=error)
    assert_waits_out_its_delay(site, site.observer)


@ahead_and_behind
def test_a_delay_is_kept_though_the_starter_has_a_wrong_clock(site, error):
    client = site.client(LAB_CLOCK=error)
    site.worker()
    client.call("start", "Quick", "at once")
    assert_completes(site, "at once", "Quick")
    assert_waits_out_its_delay(site, client)
