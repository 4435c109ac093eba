"""Released workers hand back whatever is encrypted, and released code cannot restart what is erased."""

import pytest
from django.core.management import call_command

from sagas import operations
from sagas.models import HistoryEntry, SagaInstance
from sagas.testing import drain
from tests.lab.journal import ran
from tests.lab.private import carrier, new_key
from tests.support.sagas import ended, fresh, outcomes
from tests.support.waiting import eventually
from tests.upgrade import trees
from tests.upgrade.cases import FIRST, SECOND, export, release  # noqa: F401
from tests.upgrade.defaulted import Machine, Paid, Waits, WithoutTypes, WithTypes

pytestmark = pytest.mark.timeout(300)


@pytest.fixture
def released(cluster, release):  # noqa: F811
    cluster.environment["LAB_IMPORT"] = "tests.upgrade.defaulted"
    call_command("migrate", verbosity=0)
    return release


def is_handed_back(saga):
    return "handed_back" in outcomes(saga)


@pytest.mark.parametrize("export", [FIRST, SECOND], indirect=True)
def test_released_workers_hand_back_what_is_encrypted(cluster, released, configure):
    waits, machine = Waits.start({"amount": 1}, key="waits"), Machine.start({"amount": 1}, key="machine")
    worker = released.worker("default")
    eventually(lambda: fresh(waits).state == fresh(machine).state == "waiting")

    configure(ENCRYPTION_KEYS=[key := new_key()])
    sagas = [WithTypes.start({"amount": 7}, key="typed"), WithoutTypes.start({"amount": 7}, key="untyped")]
    stored = [saga.context_json for saga in sagas]
    # These two are plain, so only their events stop a released worker.
    Waits.send("waits", Paid(amount=7))
    Machine.send("machine", Paid(amount=7))
    sagas += [waits, machine]
    eventually(lambda: all(map(is_handed_back, sagas)))
    assert [ran(saga.key) for saga in sagas] == [[], [], ["execute 1"], []]
    assert [fresh(saga).context_json for saga in sagas[:2]] == stored
    released.manage("sagas", "show", "typed")

    cluster.kill(worker)
    cluster.settings["ENCRYPTION_KEYS"] = [key]
    cluster.worker()
    assert [ended(saga).state for saga in sagas] == ["completed"] * 4
    assert [set(ran(saga.key)) for saga in sagas] == [
        {"execute 7"},
        {"execute 7"},
        {"execute 1", "receive 7"},
        {"guard 7"},
    ]


@pytest.mark.parametrize("export", [FIRST, SECOND], indirect=True)
def test_a_rollback_after_decrypting_runs_but_restarts_nothing_erased(cluster, released, configure, command):
    configure(ENCRYPTION_KEYS=[key := new_key()])
    erased = operations.cancel(WithTypes.start({"amount": 7}, key="erased"))
    drain()
    assert operations.erase(erased).state == "compensated"
    saga = WithTypes.start({"amount": 7}, key="k")
    configure(ENCRYPTION_KEYS=["plain", key])
    command("rotate-keys")
    released.worker("default")
    assert (ended(saga).state, ran("k")) == ("completed", ["execute 7"])
    released.manage("sagas", "show", "erased")
    assert cluster.spawn("sagas", "restart", "erased", **released.environment).wait(120) == 1
    assert ("amount: Input should be" in cluster.log.read_text(), SagaInstance.objects.count()) == (True, 2)


@pytest.mark.parametrize("export", [SECOND], indirect=True)
def test_a_released_worker_does_not_join_encrypted_branches_or_restore_encrypted_values(cluster, released, configure):
    cluster.environment["LAB_IMPORT"] = f"{trees.__name__} tests.upgrade.defaulted"
    trees.start_order("tree")
    drain()
    configure(ENCRYPTION_KEYS=[key := new_key()])
    trees.answer("tree")
    # The branches end here, and their parent is left for a worker to join.
    SagaInstance.objects.filter(parent=None).update(token=1, due_at=None)
    drain()
    tree = trees.Order.find("tree")
    assert set(tree.children.values_list("state", flat=True)) == {"completed"}
    SagaInstance.objects.filter(parent=None).update(token=None, due_at=tree.created_at)

    configure(CARRY=[carrier])
    carrying = WithTypes.start({}, key="carrying")
    SagaInstance.objects.filter(pk=carrying.pk).update(context_json='{"amount":7}')
    worker = released.worker("default")
    eventually(lambda: is_handed_back(tree) and is_handed_back(carrying))
    assert "needs django-rq-sagas 0.3" in fresh(carrying).last_error

    cluster.kill(worker)
    cluster.settings.update(ENCRYPTION_KEYS=[key], CARRY=["tests.lab.private.carrier"])
    cluster.environment["LAB_IMPORT"] += " tests.lab.private"
    cluster.worker()
    assert (ended(tree).context.left_answer, ended(tree).state, ended(carrying).state) == ("ann", *["completed"] * 2)
    assert not HistoryEntry.objects.filter(direction="compensate").exists()
