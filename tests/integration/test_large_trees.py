"""No request and no commit does work in proportion to the size of a tree."""

from datetime import timedelta

import pytest

from sagas import operations
from sagas.models import HistoryEntry, SagaInstance
from sagas.operations import _repairs
from sagas.runtime.trees import commits
from sagas.store import trees
from sagas.testing import drain
from sagas.testing._time import move_on
from tests.integration.test_trees import around, child, play, states
from tests.lab.journal import ran
from tests.lab.sagas import Held
from tests.lab.script import Hooks
from tests.lab.trees import Act, Each, Sub, Undoable, act
from tests.support.sagas import declare, fresh

pytestmark = pytest.mark.django_db

MANY = 12
NUMBERS = range(1, MANY + 1)


@pytest.fixture(autouse=True)
def _few_are_many(monkeypatch):
    monkeypatch.setattr(_repairs, "_MOST_RETRIED_AT_ONCE", 4)


def stuck_undos(turns="fail ok"):
    declared = around(Each(child(), count=MANY, concurrency=MANY), bases=(Hooks,))
    return play(declared, Z="fail", **{f"undo_R{number}": turns for number in NUMBERS})


def test_a_retry_of_many_stuck_children_takes_few_queries_and_workers_do_the_rest(django_assert_max_num_queries):
    saga = stuck_undos()
    with django_assert_max_num_queries(25):
        assert operations.retry(saga, actor="ops", note="Mended").state == "compensating"
    drain()
    assert (fresh(saga).state, ran("k").count("on_failed"), ran("k")[-2]) == ("compensated", 1, "undo A")
    retries = HistoryEntry.objects.filter(outcome="retry").values_list("actor", "note")
    assert list(retries) == [("ops", "Mended")] * (MANY + 1)


def test_each_child_is_retried_once_and_the_root_fails_again_if_the_cause_remains():
    operations.retry(saga := stuck_undos("fail"))
    drain()
    assert (fresh(saga).state, ran("k").count("undo R7"), set(states(saga))) == ("failed", 2, {"failed"})
    assert not SagaInstance.objects.exclude(retried_with=None, due_at=None).exists()


def test_children_that_a_worker_of_an_earlier_release_lets_go_need_attention_and_can_be_retried_again():
    operations.retry(saga := stuck_undos())
    saga.children.update(due_at=None)
    drain()
    assert list(SagaInstance.objects.needs_attention()) == [saga]
    operations.retry(saga)
    drain()
    assert fresh(saga).state == "compensated"


def test_a_child_that_is_marked_done_before_a_worker_comes_is_not_retried():
    operations.retry(saga := stuck_undos())
    operations.mark_done(saga.children.get(position=0))
    drain()
    assert (fresh(saga).state, ran("k").count("undo R1"), ran("k").count("undo R2")) == ("compensated", 1, 2)


def test_workers_also_replace_the_children_that_undid_themselves_and_retry_hooks():
    leaf = child(name="test.leaf", on_compensated=lambda self, ctx: act(ctx, "hook"))
    group = Each(child(Act("Pay", irreversible=True), Sub(leaf)), count=MANY // 2, concurrency=MANY)
    saga = play(declare(group), **{f"{name}{number}": "fail ok" for name in ("R", "hook") for number in NUMBERS})
    assert SagaInstance.objects.filter(failure__isnull=False).count() == MANY + 1
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, ran("k").count("R3"), ran("k").count("hook3")) == ("completed", 2, 2)
    assert not SagaInstance.objects.needs_attention().exists()


@pytest.fixture
def parts(monkeypatch):
    """Shrinks the limits, and gives the number of rows in each statement and in each commit."""
    for module in trees, commits:
        monkeypatch.setattr(module, "PART", 3)
    monkeypatch.setattr(commits, "_MOST_IN_A_COMMIT", 6)
    statements, totals, real = [], [], commits.TreeTransaction._write

    def write(tree, writes):
        real(tree, writes)
        statements.append(len(writes))
        totals.append(len(tree._written))

    monkeypatch.setattr(commits.TreeTransaction, "_write", write)
    return statements, totals


@pytest.mark.parametrize("concurrency", [2, MANY])
@pytest.mark.parametrize("cause", ["cancel", "timeout", "later step"])
def test_a_tree_is_turned_back_in_parts(parts, concurrency, cause):
    steps = [Undoable("R")] if cause == "later step" else [Undoable("R"), Held()]
    saga = play(around(Each(child(*steps), count=MANY, concurrency=concurrency), timeout=50), Z="fail")
    if cause == "cancel":
        operations.cancel(saga)
    move_on(timedelta(seconds=51))
    drain()
    done = [action for action in ran("k") if action.startswith("R")]
    assert done == [f"R{number}" for number in NUMBERS][: MANY if cause == "later step" else concurrency]
    assert sorted(action[5:] for action in ran("k") if action.startswith("undo R")) == sorted(done)
    assert (fresh(saga).state, set(states(saga)), ran("k")[-1]) == ("compensated", {"compensated"}, "undo A")
    assert (max(parts[0]), max(parts[1]) <= 10) == (3 if cause != "later step" or concurrency > 2 else 2, True)


def test_the_hooks_of_a_completed_tree_are_let_go_a_few_rows_at_a_time(parts):
    saga = play(around(Each(child(on_completed=lambda self, ctx: act(ctx, "hook")), count=10)))
    assert (saga.state, sum("hook" in action for action in ran("k")), max(parts[0])) == ("completed", 10, 3)
