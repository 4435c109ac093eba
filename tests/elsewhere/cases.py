import pytest
from django.core import checks, mail
from django.db import transaction

from sagas import Gate, operations
from sagas.runtime.enqueue import notify
from sagas.testing import drain
from tests.elsewhere.models import Member
from tests.lab.provider import Order, Pay, Provider
from tests.lab.sagas import Go, Waits
from tests.support.pages import LIST, choose, confirm, text, url
from tests.support.sagas import declare, ended, fresh, scripted

# Any query to the replica fails the test.
pytestmark = pytest.mark.django_db(transaction=True, databases=["default", "flows"])


def test_the_commit_hook_follows_the_write_alias(monkeypatch):
    woken = []
    monkeypatch.setattr(notify, "wake_at", lambda queue, moment: woken.append(queue))
    with transaction.atomic(using="flows"):
        Waits.start({})
        assert woken == []
    with transaction.atomic():
        Waits.start({})
        assert woken == ["default"] * 2
    assert [message.id for message in checks.run_checks(tags=["sagas"])] == ["sagas.W005"]


def test_a_whole_life(client, command):
    member = Member.objects.create(address="ann@example.com")
    client.force_login(member)
    saga = Waits.start(scripted(C="fail", undo_A="fail ok"), key="k")
    assert Waits.start({}, key="k") == saga
    Waits.send("k", Go(), event_id=1)
    drain()
    confirm(client, client.get(url(saga, "escalate")), assignee=member.address)
    assert mail.outbox[0].to == [member.address]
    for page in LIST, f"{LIST}?attention=mine", url(saga):
        assert text(client.get(page)).count(member.address) > 1
    for page in f"{LIST}overview/", f"{LIST}{saga.pk}/history.json", "/admin/sagas/sagaevent/":
        assert client.get(page).status_code == 200
    assert fresh(saga).assignee_id == member.pk

    confirm(client, choose(client, "retry", [saga]))
    drain()
    saga.refresh_from_db()
    assert (saga.state, ended(saga).history.count()) == ("compensated", 8)
    member.delete()
    assert fresh(saga).assignee_id is None
    assert operations.restart(saga).restarted_from == saga
    assert "Deleted 1 sagas" in command("purge", "--older-than", "0s")


def test_events_pauses_trips_and_rechecks_are_written_to_the_primary(command):
    bank = Provider()
    bank.will(execute="lose_reply")
    declared = declare(Pay(bank, gate=Gate("bank", trip_after=1, probe_every=1)), context=Order)
    saga = declared.start({})
    Waits.send("k", Go())
    operations.pause(declared)
    operations.resume(declared)
    operations.recheck(saga)
    command("recheck", "--type", declared.name, "--since", "1h")
    drain(advance=20)
    assert (fresh(saga).state, bank.standing()) == ("completed", 1)
