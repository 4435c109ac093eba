import json

import pytest
from django.db.models import ProtectedError

from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.limits import Lock
from sagas.store import purge
from sagas.testing import drain
from tests.integration.test_deleting import finished_tree, holder_and_waiter, rows
from tests.keys.models import Audit, Constrains, Customer, CustomerSaga, Protects, ProxySaga, Receipt, Restricts
from tests.lab.sagas import Go, Waits
from tests.support.sagas import fresh

pytestmark = pytest.mark.django_db


def purged(command, *options):
    return json.loads(command("purge", "--older-than=0s", "--json", *options))


@pytest.mark.parametrize(("model", "batch"), [(Protects, 500), (Restricts, 500), (Restricts, 2)])
def test_protected_trees_are_kept_whole_and_the_rest_go(command, monkeypatch, model, batch):
    monkeypatch.setattr(purge, "BATCH", batch)
    roots = [finished_tree(key) for key in "abcde"]
    model.objects.create(saga=roots[0])
    model.objects.create(saga=roots[1].children.last())
    model.objects.create(entry=roots[2].children.last().history.last())
    model.objects.create(event=roots[3].children.last().events.last())
    Audit.objects.create(receipt=Receipt.objects.create(saga=roots[4].children.last()))
    kept = rows()
    Receipt.objects.create(saga=finished_tree("f"))
    finished_tree("g")
    everything, counts = rows(), {"sagas": 2, "events": 0, "kept_sagas": 5, "kept_events": 0}

    assert (purged(command, "--dry-run"), rows()) == ({**counts, "dry_run": True}, everything)
    assert (purged(command), rows()) == ({**counts, "dry_run": False}, kept)
    assert "Kept 5 sagas and 0 dead events that other models protect." in command("purge", "--older-than=0s")


@pytest.mark.parametrize("model", [Protects, Restricts])
def test_a_protected_dead_event_is_kept(command, monkeypatch, model):
    monkeypatch.setattr(purge, "BATCH", 2)
    events = [Waits.send("nobody", Go()) for _ in range(5)]
    SagaEvent.objects.update(state="dead", handled_at=events[0].created_at)
    for event in events[:3]:
        model.objects.create(event=event)
    for options in ["--dry-run"], []:
        counts = purged(command, *options)
        assert (counts["events"], counts["kept_events"]) == (2, 3)
    assert list(SagaEvent.objects.all()) == events[:3]


def test_a_protected_child_stops_the_deletion_of_its_root():
    root = finished_tree("a")
    Protects.objects.create(saga=root.children.last())
    before = rows()
    with pytest.raises(ProtectedError):
        root.delete()
    assert rows() == before


@pytest.mark.parametrize("through", ["a cascade", "a proxy"])
def test_a_deletion_through_another_model_takes_the_tree_and_frees_its_locks(through):
    holder, waiter = holder_and_waiter()
    if through == "a proxy":
        ProxySaga.objects.filter(pk=holder.pk).delete()
    else:
        customer = Customer.objects.create()
        CustomerSaga(sagainstance_ptr=holder, customer=customer).save_base(raw=True)
        customer.delete()
    assert (list(SagaInstance.objects.all()), Lock.objects.filter(saga_id=holder.pk).exists()) == ([waiter], False)
    assert not HistoryEntry.objects.exclude(saga=waiter).exists()
    drain()
    assert fresh(waiter).children.count() == 3


@pytest.mark.django_db(transaction=True)
def test_a_tree_that_the_database_refuses_to_delete_is_kept(command):
    Constrains.objects.create(saga=finished_tree("a").children.last())
    kept = rows()
    finished_tree("b")
    counts = purged(command)
    assert (counts["sagas"], counts["kept_sagas"], rows()) == (1, 1, kept)
