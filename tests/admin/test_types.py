"""A saga type's page."""

import re
from datetime import timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone

from sagaproject.shop.sagas import Delivery
from sagaproject.shop.sagas.delivery import ParcelBooked
from sagas import If, Parallel, Sleep
from sagas.admin._machines import draw
from sagas.definition import registry
from sagas.models import HistoryEntry
from sagas.reporting import outlines
from sagas.testing import drain
from tests.integration.test_trees import child
from tests.lab.trees import Act, Each, Undoable
from tests.support.pages import LIST, confirm, listed, text
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db

PAGE = f"{LIST}type/?name=test.saga"


def test_each_step_has_its_count_failure_rate_and_times_of_the_last_day(admin_client):
    declared = declare(Undoable("A"), Act("B"), Sleep(1000))
    sagas = [declared.start(scripted(B="fail" if number < 6 else "ok")) for number in range(21)]
    drain()
    for number, saga in enumerate(sagas):
        saga.history.filter(step="B").update(duration=timedelta(seconds=number))
    sagas[0].history.update(started_at=timezone.now() - timedelta(hours=25))
    page = admin_client.get(PAGE)
    assert re.search(r"1. A 0% of 20 failed p50 .* Undo: 0% of 5 failed", text(page))
    assert "2. B 25% of 20 failed p50 10 s , p95 19 s 3. Sleep sleeps 0:16:40 Waiting: 15" in text(page)
    address = re.search(r'href="([^"]*)">Waiting: 15', page.content.decode())[1]
    assert len(listed(admin_client.get(address.replace("&amp;", "&")))) == 15


def test_groups_are_drawn_and_a_retired_step_is_still_counted(admin_client):
    declare(Sleep(1000, name="Old")).start({})
    drain()
    declare(Parallel(Act("A"), Each(child(Act("C")), count=1)), If(bool, then=[Act("T")], otherwise=[Act("O")]))
    page = text(admin_client.get(PAGE))
    assert re.search("Branch 1 A Branch 2 Each .* Steps of .* Then T Otherwise O", page)
    assert "Steps that only stored sagas have Old Waiting: 1" in page


def test_its_queries_are_fixed_and_it_says_when_it_samples(admin_client, monkeypatch):
    monkeypatch.setattr(outlines, "SAMPLE", 5)
    declared, counts = declare(Act("A")), []
    for _ in range(2):
        declared.start_many([{}] * 4)
        drain()
        with CaptureQueriesContext(connection) as queries:
            page = text(admin_client.get(PAGE))
        counts.append((len(queries), "sampled" in page))
    assert (counts[1], counts[0][1], HistoryEntry.objects.count()) == ((counts[0][0], True), False, 8)


def test_a_machine_has_an_arrow_from_each_way_out_to_its_target(admin_client):
    Delivery.send("T1", ParcelBooked(order="1"))
    drain()
    page = text(admin_client.get(f"{LIST}type/?name=shop.delivery"))
    assert "booked 1 here booked → in transit: PickedUp" in page
    assert ("after 7 days" in page, "0:00:00" in page) == (True, False)
    graph = registry.lookup("shop.delivery").graph
    boxes = draw(graph, {})["boxes"]
    assert sum(len(box.ways) for box in boxes) == sum(map(len, graph.exits.values()))
    for way in (way for box in boxes for way in box.ways):
        before_turn, turn = map(int, re.search(r"V(\d+)q0 (-?\d+)", way["path"]).groups())
        assert [box.name for box in boxes if box.y < before_turn + turn < box.y + box.height] == [way["to"][1]]


def test_a_type_is_paused_from_its_page(admin_client, staff):
    declared = declare(Act("A"))
    assert "test.saga Paused" in text(confirm(admin_client, admin_client.get(f"{LIST}pause/?name=s:test.saga")))
    saga = declared.start({})
    drain()
    assert "List its sagas Resume" in text(admin_client.get(PAGE))
    assert "Resume" not in text(staff("view").get(PAGE))
    confirm(admin_client, admin_client.get(f"{LIST}resume/?name=s:test.saga"))
    drain()
    assert fresh(saga).state == "completed"
    assert (admin_client.get(PAGE + "x").status_code, staff().get(PAGE).status_code) == (404, 403)
