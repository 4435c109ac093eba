"""Deleting sagas, with the ORM and with `sagas purge`."""

import os
import subprocess
import sys
from itertools import count, islice

import pytest
from django.db.models import ProtectedError

from sagas import _clock, operations
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.limits import Lane, Lock
from sagas.store import purge
from sagas.testing import drain
from tests.lab.journal import ran, reached, release
from tests.lab.sagas import Await, Go, Plain
from tests.lab.trees import Each, Item, Sub, Undoable
from tests.support.cluster import ROOT
from tests.support.sagas import declare, ended, fresh, scripted

pytestmark = pytest.mark.django_db


class Keyed(Each):
    def key_for(self, ctx, child):
        return f"{ctx.saga.key}/{child.number}"


def declare_tree(**attributes):
    """Each of three children runs a grandchild, and then waits for an event."""
    leaf = declare(Undoable("R"), name="test.leaf", context=Item)
    child = declare(Sub(leaf), Await(), name="test.child", context=Item)
    return declare(Keyed(child, concurrency=3), **attributes), child


def finished_tree(key):
    parent, child = declare_tree()
    root = parent.start({}, key=key)
    for number in 1, 2, 3:
        child.send(f"{key}/{number}", Go())
    drain()
    assert fresh(root).state == "completed"
    return root


def holder_and_waiter():
    parent, _ = declare_tree(locks=lambda self, ctx: ["account"])
    holder = parent.start({}, key="holder")
    drain()
    waiter = parent.start({}, key="waiter")
    drain()
    assert (holder.children.count(), waiter.children.count()) == (3, 0)
    return holder, waiter


def rows():
    return [set(model.objects.values_list("pk", flat=True)) for model in (SagaInstance, HistoryEntry, SagaEvent)]


def sizes():
    return list(map(len, rows()))


each_way = pytest.mark.parametrize(
    "delete",
    [
        lambda saga: saga.delete(),
        lambda saga: SagaInstance.objects.filter(pk=saga.pk).delete(),
        lambda saga: SagaInstance.objects.filter(pk=saga.pk).only("pk").delete(),
    ],
    ids=["instance", "queryset", "deferred"],
)


@each_way
def test_a_tree_is_deleted_whole(delete):
    finished_tree("other")
    before = rows()
    _, counts = delete(finished_tree("k"))
    assert (rows(), counts["sagas.SagaInstance"], counts["sagas.SagaEvent"]) == (before, 7, 3)


@each_way
def test_deleting_the_holder_of_a_lock_lets_the_next_saga_have_it(delete):
    holder, waiter = holder_and_waiter()
    delete(holder)
    drain()
    assert (list(Lock.objects.values_list("saga_id", "held")), waiter.children.count()) == ([(waiter.pk, True)], 3)


def test_deleting_a_saga_that_waits_for_a_lock_takes_it_out_of_the_line():
    holder, waiter = holder_and_waiter()
    waiter.delete()
    assert list(Lock.objects.values_list("saga_id", flat=True)) == [holder.pk]


@each_way
def test_an_event_for_a_deleted_saga_does_not_reach_the_next_one_with_its_key(delete):
    parent, child = declare_tree()
    root = parent.start({}, key="k")
    drain()
    child.send("k/1", Go())
    delete(root)
    assert sizes() == [0, 0, 0]


def test_deleting_a_restarted_saga_leaves_its_successor_and_that_ones_events():
    out_of_date = Plain.start(scripted(A="fail"), key="k")
    drain()
    successor = operations.restart(out_of_date.pk)
    event = SagaEvent.objects.create(saga_type=Plain.name, key="k", created_at=_clock.now())
    out_of_date.delete()
    assert (fresh(successor).restarted_from, list(SagaEvent.objects.all())) == (None, [event])


def test_a_child_that_its_tree_still_needs_is_not_deleted(caplog):
    root = declare_tree()[0].start({})
    drain()
    before = rows()
    with pytest.raises(ProtectedError, match=f"part of the saga {root.pk}"):
        root.children.first().delete()
    assert SagaInstance.objects.filter(state="completed").delete() == (0, {})
    assert (rows(), "were not deleted" in caplog.text) == (before, True)
    SagaInstance.objects.all().delete()
    assert sizes() == [0, 0, 0]


def test_a_child_of_a_tree_that_is_over_goes_with_its_descendants():
    finished_tree("k").children.first().delete()
    assert (SagaInstance.objects.count(), SagaEvent.objects.count()) == (5, 2)


def test_deleting_a_tree_takes_no_query_for_each_child(django_assert_max_num_queries):
    root = declare(Each(declare(Await(), name="test.child", context=Item), count=60)).start({})
    drain()
    with django_assert_max_num_queries(30):
        root.delete()
    assert sizes() == [0, 0, 0]


def test_the_manager_still_has_no_delete():
    assert not hasattr(SagaInstance.objects, "delete")


def test_a_worker_goes_on_when_the_saga_that_it_runs_is_deleted(cluster):
    cluster.worker()
    saga = Plain.start(scripted(A="hold"), key="k")
    reached("k", "A")
    saga.delete()
    release("k")
    other = ended(Plain.start({}))
    assert (other.state, ran("k"), HistoryEntry.objects.exclude(saga=other).count()) == ("completed", ["A"], 0)


@pytest.mark.parametrize(("sagas", "records"), [(2, 1000), (100, 2), (15, 1000)])
def test_a_batch_is_bounded_in_rows(monkeypatch, sagas, records):
    monkeypatch.setattr(purge, "BATCH", sagas)
    monkeypatch.setattr(purge, "RECORDS", records, raising=False)
    for key in "abc":
        finished_tree(key)
    before = sizes()
    for _ in purge.purge_sagas(_clock.now()):
        after = sizes()
        assert before[0] - after[0] <= sagas
        assert sum(before[1:]) - sum(after[1:]) <= records
        before = after
    assert sizes() == [0, 0, 0]


def test_a_purge_may_be_interrupted_after_any_transaction(monkeypatch, command):
    monkeypatch.setattr(purge, "BATCH", 3)
    monkeypatch.setattr(purge, "RECORDS", 6, raising=False)
    partial_trees = 0
    for transactions in count(1):
        root = finished_tree(str(transactions))
        list(islice(purge.purge_sagas(_clock.now()), transactions))
        if not (left := SagaInstance.objects.count()):
            break
        # With no root, nothing can reopen a tree that has lost some of its children.
        assert SagaInstance.objects.filter(pk=root.pk).exists() == (left == 7)
        partial_trees += left < 7
        assert ("Deleted 1 sagas" in command("purge", "--older-than=0s"), sizes()) == (True, [0, 0, 0])
    assert partial_trees


def test_purge_removes_what_an_earlier_release_left_of_a_deleted_tree(command):
    holder, waiter = holder_and_waiter()
    holder.history.all().delete()
    SagaInstance.objects.filter(pk=holder.pk)._raw_delete("default")
    command("purge", "--older-than=0s")
    assert list(SagaInstance.objects.all()) == [waiter]
    drain()
    assert waiter.children.count() == 3


def test_purge_keeps_a_lane_that_has_tripped():
    Lane.objects.create(barrier="g:bank", name="tripped", tripped_at=_clock.now())
    Lane.objects.create(barrier="g:bank", name="idle")
    purge.purge_records(_clock.now())
    assert [lane.name for lane in Lane.objects.all()] == ["tripped"]


def test_a_project_whose_models_have_keys_to_sagas():
    options = ["--ds=tests.keys.settings", "--no-migrations", "-p", "no:cacheprovider", "--tb=short"]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_XDIST")}
    command = [sys.executable, "-m", "pytest", *options, "tests/keys/cases.py"]
    result = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
