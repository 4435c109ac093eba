"""Where a person's data ends up with real workers, and turning encryption on and rotating its key under load."""

import json
import re
from itertools import count

import pytest
from django.contrib.auth.models import Group

from sagas import operations
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.bulk import BulkAction
from sagas.operations import _bulk
from sagas.store import encryption
from tests.lab import private
from tests.lab.journal import calls
from tests.lab.private import MARKER, Confirmed, Order, marked, new_key, start_order
from tests.support.dumps import dump_database, dump_redis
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
IN_CLEAR = {"key", "eventid", "error", "note", "bulknote", "ticket"}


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
def test_dumps_show_the_marker_only_where_the_manual_says(cluster, deploy, admin_user, is_encrypted):
    deploy(*[new_key()] * is_encrypted)
    key, about = marked("key"), Group.objects.create(pk=987654321, name="g")
    saga = start_order(key, "Ship", "undo Move", about=about)
    in_child = start_order(f"{key}2", "Pack")
    in_redis = dump_redis(cluster.redis)
    assert "sagas.runtime.jobs" in in_redis
    cluster.worker()
    assert (ended(saga).state, ended(in_child).state) == ("failed", "compensated")

    seen, watermark = [(saga.pk, fresh(saga).version, "failed")], HistoryEntry.objects.last().pk
    ticket = f"https://example.com/{marked('ticket')}"
    _bulk.begin("escalate", seen, 1, watermark, {"actor": admin_user, "note": marked("bulknote"), "ticket": ticket})
    eventually(lambda: BulkAction.objects.filter(applied=1, due_at=None).exists())
    operations.mark_done(saga, context={"answer": marked("edit")}, note=marked("note"))
    eventually(lambda: fresh(saga).state == "compensated")
    Order.send(key, Confirmed(by=marked("payload")), event_id=marked("eventid"))
    eventually(lambda: SagaEvent.objects.filter(state="dead").exists())

    dump = dump_database()
    assert places_in(dump) == (IN_CLEAR if is_encrypted else IN_CLEAR | ENCRYPTED)
    assert "auth.group:987654321" in dump
    assert MARKER not in in_redis + dump_redis(cluster.redis)
    assert not any(key in cluster.log.read_text() + dump for key in cluster.settings["ENCRYPTION_KEYS"])

    for each in saga, in_child:
        operations.erase(each)
    assert places_in(dump_database()) == {"key", "eventid"}
    for each in saga, in_child:
        operations.erase(each, forget_key=True)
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
