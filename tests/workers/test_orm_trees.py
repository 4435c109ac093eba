"""Database sessions, combined with groups, gates, locks and a rotation."""

import pytest

from tests.lab import orm_trees
from tests.lab.models import Write
from tests.lab.private import new_key
from tests.support.database import only_on
from tests.support.sagas import ended, outcomes

pytestmark = [only_on("postgresql"), pytest.mark.slow]


def work(cluster, share=True, **settings):
    cluster.environment["LAB_IMPORT"] = "tests.lab.orm_trees"
    cluster.settings.update(CONCURRENCY=12, SHARE_CONNECTIONS=share, **settings)
    cluster.worker("--connections=3")


def count(key):
    return Write.objects.filter(key=key).count()


@pytest.mark.parametrize("share", [False, True])
def test_a_tree_of_orm_steps_writes_exactly_once(cluster, share, configure, command):
    old, new = new_key(), new_key()
    configure(ENCRYPTION_KEYS=[old], DEFAULTS="0.3")
    Write.objects.bulk_create([Write(key="balance", action="0"), *(Write(key="item") for _ in range(3))])
    sagas = [orm_trees.Order.start({"label": label, "fails": label in "bd"}) for label in "abcd"]
    configure(ENCRYPTION_KEYS=[new, old])
    work(cluster, share, ENCRYPTION_KEYS=[new, old], DEFAULTS="0.3")
    command("rotate-keys")
    assert [ended(saga).state for saga in sagas] == ["completed", "compensated"] * 2
    assert (Write.objects.get(key="balance").action, count("record"), count("plain")) == ("6", 6, 6)
    assert count("committed") == 12


def test_a_strict_atomic_step_cannot_write_outside_its_transaction(cluster):
    work(cluster, STRICT=True)
    saga = ended(orm_trees.Threaded.start({}))
    assert (saga.state, count("credit")) == ("compensated", 0)
    assert "cannot query on another thread" in saga.original_error


def test_a_transaction_left_open_on_another_thread_leaves_the_step_in_doubt(cluster):
    work(cluster)
    saga = ended(orm_trees.Forgetful.start({}))
    assert (outcomes(saga)[0], count("credit")) == ("in_doubt", 0)
    assert "left a database transaction open" in saga.original_error
