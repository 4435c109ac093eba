"""Races among the sagas of a tree, on real workers."""

import os
import signal
from collections import Counter
from importlib import import_module, reload

import pytest

from sagas import operations
from sagas.definition import registry
from sagas.models import SagaInstance
from tests.lab.journal import calls, ran, reached, release
from tests.support.cluster import CONCURRENCY
from tests.support.sagas import ended, fresh, outcomes, scripted
from tests.support.waiting import eventually

FAMILIES = "tests.lab.families"


@pytest.fixture
def lab(cluster):
    cluster.environment["LAB_IMPORT"] = FAMILIES
    module = import_module(FAMILIES)
    return module if "lab.pair" in registry.blueprints else reload(module)


def states(root):
    return Counter(root.children.values_list("state", flat=True))


def test_the_last_two_children_end_at_once(cluster, lab):
    cluster.worker(count=2)
    for key in map(str, range(5)):
        saga = lab.Pair.start(scripted(R1="meet", R2="meet", collect="ok"), key=key)
        assert (ended(saga).state, ran(key)[4:]) == ("completed", ["collect", "Z"])
        assert (outcomes(saga, "Each"), fresh(saga).context.done[1:3]) == (["forked", "joined"], ["R1", "R2"])


def test_many_siblings_end_at_once_in_one_process_in_both_directions(cluster, lab):
    cluster.settings["CONCURRENCY"] = 16
    cluster.worker()
    saga, items = ended(lab.Wide.start(scripted(Z="fail"), key="k")), sorted(f"R{number + 1}" for number in range(30))
    assert (saga.state, states(saga)) == ("compensated", {"compensated": 30})
    assert (sorted(ran("k")[2:32]), ran("k")[32], ran("k")[63:]) == (items, "Z", ["undo A"])
    assert sorted(ran("k")[33:63]) == [f"undo {item}" for item in items]


def test_two_branches_fail_at_once(cluster, lab):
    cluster.worker(count=2)
    for key in map(str, range(5)):
        saga = ended(lab.Branches.start(scripted(B="meet", D="meet", C="meet+fail", E="meet+fail"), key=key))
        assert (saga.state, states(saga)) == ("compensated", {"compensated": 2})
        assert (sorted(ran(key)[5:7]), ran(key)[7:]) == (["undo B", "undo D"], ["undo A"])
        assert saga.original_error in ("Parallel, branch B: C says no", "Parallel, branch D: E says no")


@pytest.mark.parametrize(("action", "undone"), [("fork", []), ("collect", ["undo R1", "undo R2"])])
def test_a_cancel_meets_the_fork_or_the_join(cluster, lab, action, undone):
    cluster.worker()
    saga = lab.Pair.start(scripted(**{action: "hold"}), key="k")
    reached("k", action)
    operations.cancel(saga)
    release("k")
    assert (ended(saga).state, fresh(saga).reason, states(saga)) == ("compensated", "cancelled", {"compensated": 2})
    *first, last = ran("k")[ran("k").index(action) + 1 :]
    assert (sorted(first), last) == (undone, "undo A")


def test_a_child_finishes_late_after_its_root_was_compensated(cluster, lab):
    cluster.settings["LEASE"] = 2
    cluster.worker(count=2)
    saga = lab.Tiny.start(scripted(R1="stop fail"), key="k")
    assert (ended(saga).state, ran("k")) == ("compensated", ["fork", "R1", "R1", "undo R1"])
    os.kill(calls("k", "R1")[0]["pid"], signal.SIGCONT)
    reached("k", "undo R1", times=2)
    assert (ended(saga).state, states(saga)) == ("compensated", {"compensated": 1})
    assert outcomes(saga) == ["forked", "group_undone", "owed_again", "group_undone"]
    assert len({call["idempotency_key"] for call in calls("k", "undo R1")}) == 2


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_a_crash_at_every_boundary_of_a_fork_a_join_and_the_unwinding(cluster, lab):
    """Each tree forks, fails at its join and undoes its child, and its number says where it is to crash."""
    cluster.settings.update(LEASE=2, MAX_RECOVERIES=20)
    cluster.worker(count=3, LAB_IMPORT=f"{FAMILIES} tests.lab.crashes")
    # A neighbour's crash shifts a tree's numbers, so each kind of boundary is also asked for by name.
    kinds = ["after claim", "before commit", "inside commit", "after commit", "after children"]
    keys = [f"crash-{fatal}" for fatal in (*kinds, *range(1, 51))]
    sagas = [lab.Tiny.start(scripted(collect="fail"), key=key) for key in keys]
    eventually(lambda: not SagaInstance.objects.exclude(state="compensated").exists(), timeout=280, pause=0.2)

    for key, saga in zip(keys, sagas, strict=True):
        assert list(dict.fromkeys(ran(key))) == ["fork", "R1", "collect", "undo R1"]
        assert len({call["idempotency_key"] for call in calls(key) if "R1" in call["action"]}) == 2
        assert (states(saga), outcomes(saga).count("forked"), ran(key)[-1]) == ({"compensated": 1}, 1, "undo R1")
    crashes = [ran(f"{key} crashes") for key in keys]
    assert crashes[: len(kinds)] == [[kind] for kind in kinds]
    assert CONCURRENCY > 1 or crashes[-1] == [], "the tree has more boundaries than were tried"
