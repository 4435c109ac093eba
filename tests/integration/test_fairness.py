"""The order in which workers claim from a queue that has fallen behind."""

from collections import Counter
from datetime import timedelta

import pytest

from sagas.models import SagaInstance
from sagas.runtime.executor import fairness
from sagas.runtime.executor.claims import Claimer
from sagas.testing._time import move_on
from tests.lab.script import Scripted
from tests.support.sagas import declare

pytestmark = pytest.mark.django_db


@pytest.fixture(autouse=True)
def _a_new_process(monkeypatch):
    monkeypatch.setattr(fairness, "_of_queues", {})


def due(name, count, state="pending", **options):
    sagas = declare(Scripted("A"), name=name, **options).start_many([{}] * count)
    SagaInstance.objects.filter(pk__in=[saga.pk for saga in sagas]).update(state=state)
    move_on(timedelta(seconds=1))


def claimed(times, most=1):
    claimer = Claimer("default", "worker", fair=True)
    return [claim.row.saga_type for _ in range(times) for claim in claimer.claim(most)]


def test_types_take_turns():
    due("renewal", 30)
    due("it's 100%", 3)
    assert Counter(claimed(6)) == {"renewal": 3, "it's 100%": 3}


def test_begun_sagas_go_first_without_starving_new_ones():
    due("new", 30)
    due("undo", 30, "compensating")
    assert Counter(claimed(12)) == {"undo": 9, "new": 3}


def test_a_batch_is_filled_from_all_and_nothing_is_left():
    due("a", 3)
    due("b", 2, "running")
    assert Counter(claimed(1, most=10)) == {"a": 3, "b": 2}
    assert claimed(1) == []


def test_new_sagas_with_locks_keep_their_order_across_types():
    due("renewal", 30)
    for name in "deposit", "withdrawal":
        due(name, 3, locks=lambda self, ctx: ["account"])
    assert [name for name in claimed(12) if name != "renewal"] == ["deposit"] * 3 + ["withdrawal"] * 3
