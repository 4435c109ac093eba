"""Gates, pauses and locks, as an operator meets them."""

import json
import re

import pytest
from django.contrib import admin
from django.core.management.base import CommandError
from prometheus_client import CollectorRegistry

from sagas import Gate, Sleep, operations
from sagas.definition import registry
from sagas.models import SagaInstance
from sagas.prometheus import SagaCollector
from sagas.testing import drain
from tests.integration.test_gates import Provider, closed, start
from tests.integration.test_trees import child
from tests.lab.trees import Each
from tests.support.pages import LIST, confirm, listed, text, url
from tests.support.sagas import declare, fresh

pytestmark = pytest.mark.django_db

GATES = LIST + "gates/"
PAUSE, RESUME = (f"{LIST}{verb}/?name=g:pay" for verb in ("pause", "resume"))


def follow(client, response, label):
    address = re.search(rf'href="([^"]*)"[^>]*>(?:<\w+>)*{label}', response.content.decode())[1]
    return client.get(address.replace("&amp;", "&"))


def locked(*keys):
    sagas = start(declare(Sleep(10**5), name="test.locks", locks=lambda self, ctx: ["<account>"]), keys)
    drain()
    return sagas


def test_a_closed_gate_says_since_when_why_and_who_waits(admin_client):
    _, declared = closed(concurrency=3, rate="5/s")
    *_, last = start(declared, "bc")
    drain()
    page = admin_client.get(GATES)
    assert re.search("3 waiting pay Tripped ConnectionRefusedError: refused Since .* Next probe.* 0 inside", text(page))
    assert "At most 3 at once At most 5/s Trips after 1 outage" in text(page)
    assert listed(follow(admin_client, page, "3</strong> waiting")) == ["c", "b", "a"]
    detail = admin_client.get(url(last))
    assert "It is held at the gate “pay”, which is tripped" in text(detail)
    assert follow(admin_client, detail, "pay<").wsgi_request.path == GATES


def test_pausing_takes_its_own_permission_a_confirmation_and_a_note(staff):
    registry.blueprints.clear()  # The first button on the page must be this gate's.
    declared = declare(Provider(Gate("pay")))
    client = staff("view", "retry")
    assert ("Pause " in text(client.get(GATES)), client.post(PAUSE).status_code) == (False, 403)
    client = staff("view", "pause")
    page = follow(client, client.get(GATES), "Pause<")
    assert "pay Open" in text(client.get(GATES))
    assert re.search(
        "pay Paused <b>maintenance Since .*, staff-view-pause", text(confirm(client, page, note="<b>maintenance"))
    )
    assert "it is paused already" in text(confirm(client, page))
    saga = declared.start({})
    drain()
    assert "It is held at the gate “pay”, which is paused." in text(client.get(url(saga)))
    confirm(client, client.get(RESUME))
    drain()
    assert fresh(saga).state == "completed"
    assert [client.get(f"{LIST}pause/?name={name}").status_code for name in ("g:x", "l:1", "%00", "")] == [404] * 4


def test_a_root_shows_what_holds_its_children(admin_client):
    gate = Gate("pay")
    root = declare(Each(child(Provider(gate)), count=2, concurrency=2)).start({})
    operations.pause(gate)
    drain()
    assert "2 waiting pay Paused" in text(admin_client.get(url(root)))


def test_a_waiter_links_to_the_holder_which_says_how_many_wait(admin_client, command):
    holder, waiter, _ = locked(*"abc")
    page = admin_client.get(url(waiter))
    assert "It is waiting for the lock “<account>”." in text(page)
    assert "2 waiting Lock <account> Held This saga holds it." in text(follow(admin_client, page, "test.locks a"))
    assert listed(follow(admin_client, admin_client.get(GATES), "2</strong> waiting")) == ["c", "b"]
    assert f"<account>  held by {holder.pk}  2 waiting" in command("show", "a")


def test_who_sees_only_their_own_sagas_learns_nothing_of_the_others(staff, monkeypatch):
    closed()
    locked(*"xy")
    own = SagaInstance.objects.filter(key="y")
    monkeypatch.setattr(admin.site.get_model_admin(SagaInstance), "get_queryset", lambda request: own.all())
    page = text(staff("view").get(GATES))
    assert "0 waiting pay Tripped" in page
    assert not re.search("refused|account", page)


@pytest.mark.parametrize("kind", ["gate", "type", "lock"])
def test_what_has_kept_sagas_too_long_needs_attention_once(admin_client, valkey, command, settings, kind):
    settings.SAGAS = {"OVERDUE_AFTER": 100}
    if kind == "gate":
        start(closed()[1], "bc")
    elif kind == "type":
        operations.pause(declared := declare(Sleep(1)))
        drain(500)
        start(declared, "abc")
    else:
        locked(*"abcd")
    metrics = CollectorRegistry()
    metrics.register(SagaCollector())

    def alarms():
        return metrics.get_sample_value("sagas_holds_needing_attention", {"kind": kind})

    drain(50)
    assert (alarms(), json.loads(command("health", "--json"))["holds"]) == (0, [])
    assert "keeps" not in text(admin_client.get(LIST))
    drain(100)
    assert (alarms(), metrics.get_sample_value("sagas_needing_attention")) == (1, 0)
    assert metrics.get_sample_value("sagas_gate_waiting", {"gate": "pay"}) == (3 if kind == "gate" else None)
    with pytest.raises(CommandError, match=r"^The [^.]*(test\.\w+[^.]*)? keeps 3 waiting\.$"):
        command("health")
    assert text(admin_client.get(LIST)).count("keeps 3 waiting") == 1
    assert text(admin_client.get(LIST + "overview/")).count("Needs attention") == 1
