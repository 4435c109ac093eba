"""Where a person's data ends up with real workers, and turning encryption on and rotating its key under load."""

import json
import re
from itertools import count
from unittest.mock import Mock

import pytest
from django.contrib.auth.models import Group

from sagas import operations
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.alert import AlertRecord
from sagas.models.bulk import BulkAction, Submission
from sagas.store import encryption
from tests.lab import private
from tests.lab.journal import calls
from tests.lab.private import MARKER, Confirmed, Order, marked, new_key, start_order
from tests.support.dumps import dump_database, dump_redis
from tests.support.pages import choose, confirm, url
from tests.support.sagas import ended, fresh
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow
ENCRYPTED = {
    "input",
    "secret",
    "earlier",
    "change",
    "branch",
    "child",
    "child0",
    "child1",
    "payload",
    "carried",
    "edit",
}
#: The manual lists these as staying in clear.
IN_CLEAR = {"key", "eventid", "error", "note", "bulknote", "mailnote", "ticket"}


@pytest.fixture
def deploy(cluster, configure):
    """Gives this process, and every worker that is started from now on, these keys."""

    def deploy(*keys):
        values = {"ENCRYPTION_KEYS": list(keys), "CARRY": ["tests.lab.private.carrier"]}
        configure(**values)
        cluster.settings.update(values)

    cluster.environment["LAB_IMPORT"] = private.__name__
    return deploy


def places_in(dump):
    return set(re.findall(rf"{MARKER}_([a-z0-9]+)_", dump))


@pytest.mark.parametrize("is_encrypted", [False, True], ids=["plain", "encrypted"])
def test_dumps_show_the_marker_only_where_the_manual_says(
    cluster, deploy, admin_client, configure, monkeypatch, is_encrypted
):
    cluster.settings.update(ALERTS=["tests.lab.private.ignore_alert"])
    deploy(*[new_key()] * is_encrypted)
    key, about = marked("key"), Group.objects.create(pk=987654321, name="g")
    saga = start_order(key, "Ship", "undo Move", about=about)
    in_child = start_order(f"{key}2", "Pack")
    in_redis = dump_redis(cluster.redis)
    assert "sagas.runtime.jobs" in in_redis
    cluster.worker()
    assert (ended(saga).state, ended(in_child).state) == ("failed", "compensated")

    eventually(AlertRecord.objects.exists, timeout=30)

    ticket = f"https://example.com/{marked('ticket')}"
    page = choose(admin_client, "escalate", [saga], f"?q={marked('input')}")
    confirm(admin_client, page, note=marked("bulknote"), ticket=ticket)
    eventually(lambda: BulkAction.objects.filter(applied=1, due_at=None).exists())
    configure(ESCALATION_EMAILS=["ops@example.com"], LEASE=3600)
    monkeypatch.setattr("sagas.operations._escalation.send_mail", Mock(side_effect=OSError(marked("error"))))
    confirm(admin_client, admin_client.get(url(saga, "escalate")), note=marked("mailnote"))
    assert BulkAction.objects.filter(due_at__isnull=False).exclude(error="").exists()
    typed = {"context.answer": marked("edit"), "note": marked("note")}
    review = confirm(admin_client, admin_client.get(url(saga, "mark_done")), **typed)
    confirm(admin_client, review, **typed)
    eventually(lambda: fresh(saga).state == "compensated")
    Order.send(key, Confirmed(by=marked("payload")), event_id=marked("eventid"))
    eventually(lambda: SagaEvent.objects.filter(state="dead").exists())

    dump = dump_database()
    assert Submission.objects.count() == 3
    assert MARKER not in str([dict(admin_client.session), *map(str, review.context["messages"])])
    assert places_in(dump) == (IN_CLEAR if is_encrypted else IN_CLEAR | ENCRYPTED)
    assert "auth.group:987654321" in dump
    assert MARKER not in in_redis + dump_redis(cluster.redis)
    assert not any(key in cluster.log.read_text() + dump for key in cluster.settings["ENCRYPTION_KEYS"])

    for each in saga, in_child:
        operations.erase(each)
    assert places_in(dump_database()) == {"key", "eventid"}
    for each in saga, in_child:
        confirm(admin_client, admin_client.get(url(each, "erase")), forget_key="on")
    assert not re.search(f"{MARKER}|auth.group:", dump_database() + dump_redis(cluster.redis))


@pytest.mark.timeout(300)
def test_turning_on_and_rotating_under_load_with_workers_killed_loses_nothing(cluster, deploy):
    old, new, numbers, sagas = new_key(), new_key(), count(), []
    cluster.settings.update(CONCURRENCY=4, LEASE=2, MAX_RECOVERIES=20)

    def add_load(size):
        """Each saga gets its event with the next load, so some always wait across a change of keys."""
        for saga in sagas[-6:]:
            Order.send(saga.key, Confirmed(by=saga.key), event_id="once")
        sagas.extend(start_order(f"k{next(numbers)}", confirmed=False) for _ in range(size))

    def rotate_under_load():
        process = cluster.spawn("sagas", "rotate-keys", "--json")
        for _ in range(3):
            add_load(2)
            eventually(lambda: calls(sagas[-1].key), timeout=60)
        while process.poll() is None and len(sagas) < 150:
            add_load(2)
            eventually(lambda: calls(sagas[-1].key), timeout=60)
        assert process.wait(120) == 0

    deploy()
    worker = cluster.worker()
    for keys in ["plain", old], [old], [old, new], [new, old], [new]:
        # Both workers run for a while, each with its own keys. Then the earlier one is killed while it has work.
        deploy(*keys)
        successor = cluster.worker()
        add_load(6)
        eventually(lambda: calls(sagas[-6].key), timeout=60)
        cluster.kill(worker)
        worker = successor
        if keys in ([old], [new, old]):
            rotate_under_load()
    add_load(0)

    for saga in map(ended, sagas):
        context = saga.context
        assert (saga.state, context.answer, context.left) == ("completed", saga.key, marked("branch"))
        assert (context.email, context.address) == (marked("input"), marked("change"))
        assert {call["carried"] for call in calls(saga.key)} == {marked("carried")}
        assert marked("earlier") in json.dumps([entry.changes for entry in saga.history.all()])
    assert not HistoryEntry.objects.filter(outcome="handed_back").exists()
    assert not any(encryption.outdated(model).exists() for model in encryption.COLUMNS)
    assert SagaInstance.objects.search(marked("earlier")).count() == len(sagas)
    assert MARKER not in dump_database()
