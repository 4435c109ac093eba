"""Races at gates and locks, and bulk actions, on real workers."""

import os
import signal
from datetime import timedelta
from importlib import import_module, reload
from itertools import pairwise

import pytest

from sagas.definition import registry
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.bulk import BulkAction
from sagas.models.limits import Lock
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.journal import calls, ran, reached, release
from tests.support.pages import choose, confirm
from tests.support.sagas import ended, fresh, scripted
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

BARRIERS = "tests.lab.barriers"
both = pytest.mark.parametrize("kind", ["Single", "Locked"])


@pytest.fixture
def lab(cluster):
    cluster.environment["LAB_IMPORT"] = BARRIERS
    cluster.settings["LEASE"] = 2
    module = import_module(BARRIERS)
    return module if "lab.single" in registry.blueprints else reload(module)


def is_held(saga):
    return fresh(saga).place == 0


@both
def test_a_dead_worker_keeps_no_slot_or_lock(cluster, lab, kind):
    cluster.worker(count=2)
    first = getattr(lab, kind).start(scripted(A="hold ok"), key="first")
    pid = reached("first", "A")["pid"]
    second = getattr(lab, kind).start({}, key="second")
    eventually(lambda: is_held(second))
    os.kill(pid, signal.SIGKILL)
    assert [ended(saga).state for saga in (first, second)] == ["completed"] * 2
    assert (Lock.objects.count(), SagaInstance.objects.exclude(barrier=None).count()) == (0, 0)


@both
def test_neither_expires_under_running_work(cluster, lab, kind):
    cluster.settings["LEASE"] = 1
    cluster.worker(count=2)
    first = getattr(lab, kind).start(scripted(A="hold"), key="first")
    reached("first", "A")
    second, later = getattr(lab, kind).start({}, key="second"), fresh(first).due_at + timedelta(seconds=4)
    eventually(lambda: fresh(first).due_at > later)
    assert (is_held(second), ran("second"), ran("first")) == (True, [], ["A"])
    release("first")
    assert ended(second).state == "completed"


@both
def test_no_wake_up_is_lost_between_a_block_and_a_release(cluster, lab, kind):
    """With no sweep to make up for one."""
    cluster.settings.update(SWEEP_INTERVAL=3600, LEASE=30)
    cluster.worker(count=3)
    for turn in range(15):
        sagas = getattr(lab, kind).start_many([{}] * (2 + turn % 3))
        assert {ended(saga).state for saga in sagas} == {"completed"}
    if kind == "Locked":
        times = sorted([call["time"] for call in calls(saga.key)] for saga in SagaInstance.objects.all())
        assert all(before[-1] < after[0] for before, after in pairwise(times))


def test_sagas_that_are_claimed_together_take_a_lock_in_order(cluster, lab):
    cluster.settings["CONCURRENCY"] = 32
    sagas = [lab.Locked.start({}) for _ in range(32)]
    cluster.worker()
    assert {ended(saga).state for saga in sagas} == {"completed"}
    times = [call["time"] for saga in sagas for call in calls(saga.key)]
    assert times == sorted(times)


def test_a_throttled_saga_keeps_no_slot_and_no_worker(cluster, lab):
    cluster.worker()
    assert ended(lab.Throttled.start({}, key="big-1")).state == "completed"
    throttled = lab.Throttled.start({}, key="big-2")
    eventually(lambda: ran("big-2") and is_held(throttled))
    assert ended(lab.Throttled.start({}, key="small-1")).state == "completed"
    assert ran("big-2") == ["A"]


def test_a_bulk_action_survives_the_death_of_its_worker_and_an_emptied_redis(cluster, admin_client):
    cluster.settings["LEASE"] = 2
    sagas = SagaInstance.objects.bulk_create(SagaInstanceFactory.build_batch(1000, state="failed"))
    confirm(admin_client, choose(admin_client, "resolve", sagas[:1], select_all=True), note="Settled.")
    worker = cluster.worker()
    eventually(lambda: BulkAction.objects.get().applied, pause=0.005)
    cluster.kill(worker)
    cluster.redis.flushall()
    assert BulkAction.objects.get().left > 0
    cluster.worker()
    eventually(lambda: BulkAction.objects.get().due_at is None, timeout=100)
    assert BulkAction.objects.values_list("applied", "skipped").get() == (1000, 0)
    assert (HistoryEntry.objects.count(), SagaInstance.objects.filter(state="resolved").count()) == (1000, 1000)
