"""No page claims more than has happened, and none loses what an operator typed."""

import re
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import pytest
from django.db import connection
from django.test import Client

from sagas import If, Parallel, Sleep, operations
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.bulk import BulkAction
from sagas.operations import _bulk
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.integration.test_trees import child
from tests.lab.sagas import Go, Plain, Waits
from tests.lab.script import Final, Script
from tests.lab.trees import Act, Each, Undoable
from tests.support.pages import LIST, choose, confirm, listed, text, url
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db

EVENTS, TYPE = "/admin/sagas/sagaevent/", f"{LIST}type/?name=test.saga"


def link(response, label):
    return re.search(rf'href="([^"]*)"[^>]*>{label}', response.text)[1].replace("&amp;", "&")


@pytest.mark.parametrize("batch", [2, 200])
def test_a_repeated_bulk_confirmation_leads_to_the_first_result(admin_client, monkeypatch, batch):
    monkeypatch.setattr(_bulk, "BATCH", batch)
    sagas = SagaInstanceFactory.create_batch(3, state="failed")
    page = choose(admin_client, "resolve", sagas[:1], "?state=failed", select_all=True)
    first = confirm(admin_client, page, note="x")
    drain()
    again = confirm(admin_client, page, note="x")
    assert (again.redirect_chain, BulkAction.objects.count()) == (first.redirect_chain, 1)
    assert "applied to 3 sagas, skipped 0" in text(again)


def test_a_repeated_restart_leads_to_the_new_saga_and_the_old_one_names_it(admin_client):
    old = SagaInstanceFactory(saga_type="lab.plain", state="compensated", key="k")
    page = admin_client.get(url(old, "restart"))
    for _ in range(2):
        response = confirm(admin_client, page)
        assert (response.wsgi_request.path, text(response).count("A new saga was")) == (url(Plain.find("k")), 1)
    assert "Nothing was done" in text(confirm(admin_client, page, note="This is no repeat."))
    page = admin_client.get(url(old))
    assert "It was restarted as a new saga. Its successor: lab.plain k Pending" in text(page)
    assert url(Plain.find("k")) in page.text


@pytest.mark.slow
@pytest.mark.django_db(transaction=True)
def test_two_submissions_at_the_same_moment_get_one_result(admin_client):
    old = SagaInstanceFactory(saga_type="lab.plain", state="compensated", key="k")
    page, together = admin_client.get(url(old, "restart")), Barrier(3)

    def submit(_number):
        client = Client()
        client.cookies["sessionid"] = admin_client.cookies["sessionid"].value
        together.wait()
        try:
            return confirm(client, page).wsgi_request.path
        finally:
            connection.close()

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(submit, range(3))) == [url(Plain.find("k"))] * 3
    assert SagaInstance.objects.count() == 2


def test_a_retry_is_not_called_a_success_and_a_bulk_page_follows_its_sagas(admin_client):
    sagas = [Plain.start(scripted(C="fail", undo_B=undo), key=undo) for undo in ("fail", "fail fail ok")]
    drain()
    page = confirm(admin_client, admin_client.get(url(sagas[1], "retry")))
    assert [message.level_tag for message in page.context["messages"]] == ["info"]
    drain()
    page = confirm(admin_client, choose(admin_client, "retry", sagas))
    assert "That has only set them going" in text(page)
    address = link(page, "See where")
    assert "Where they stand now Compensating: 2" in text(admin_client.get(address))
    drain()
    page = admin_client.get(link(admin_client.get(LIST + "overview/"), "Retry compensation or step"))
    assert (page.wsgi_request.path, "Compensated: 1 Failed: 1" in text(page)) == (address, True)
    assert listed(admin_client.get(link(page, "Failed: 1"))) == ["fail"]


def test_a_bulk_cancel_counts_what_will_happen(admin_client):
    declared = declare(Sleep(10, name="Before"), Final("Wire", irreversible=True), Sleep(1000))
    past = declared.start_many([{}] * 2)
    drain(11)
    page = choose(admin_client, "cancel", [*past, declared.start({})])
    assert "This action can apply to 1 of them" in text(page)
    assert "applied to 1 saga, skipped 2" in text(confirm(admin_client, page))


def test_a_bulk_action_that_empties_a_page_keeps_the_filter(admin_client):
    sagas = SagaInstance.objects.bulk_create(SagaInstanceFactory.build_batch(101, state="failed"))
    page = choose(admin_client, "resolve", sagas[:1], "?state=failed&p=3")
    assert confirm(admin_client, page, note="x").redirect_chain == [(LIST + "?state=failed", 302)]


@pytest.mark.parametrize("colleague", [operations.escalate, operations.retry])
def test_my_note_survives_a_colleague_who_acts_first(admin_client, failed, colleague):
    page = admin_client.get(url(failed, "resolve"))
    colleague(failed)
    page = confirm(admin_client, page, note="A long story")
    assert re.search("Nothing was done.* A long story", text(page))
    assert ("Confirm:" in text(page), fresh(failed).state == "resolved") == (colleague is operations.escalate, False)


def test_the_page_says_where_a_saga_was_cancelled_and_what_was_done_by_hand(admin_client, failed):
    waiting, unbegun = Waits.start({}), Waits.start({})
    operations.cancel(unbegun)
    drain()
    operations.cancel(waiting)
    drain()
    assert ["Cancelled here" in text(admin_client.get(url(saga))) for saga in (waiting, unbegun)] == [True, False]
    page = admin_client.get(url(failed, "mark_done"))
    assert "Confirm: Mark done (undo B)" in text(page)
    assert "Undo B Marked as done by admin" in text(confirm(admin_client, page))


def test_a_held_saga_is_not_called_running_and_a_pause_is_whole_and_on_top(admin_client):
    declared, note = declare(Sleep(5), Act("A")), "word " * 103 + "end."
    saga = declared.start({})
    drain()
    operations.pause(declared, note=note)
    drain(6)
    page = text(admin_client.get(url(saga)))
    assert ("Held It has reached" in page, "Running" in page, "Under way" in page) == (True, False, False)
    assert text(admin_client.get(TYPE)).index(note) < text(admin_client.get(TYPE)).index("Steps")
    assert note in text(admin_client.get(f"{LIST}resume/?name=s:test.saga"))
    overview = admin_client.get(LIST + "overview/")
    assert ("As of" in text(overview), "data-live" in overview.text) == (True, True)


def test_an_event_with_a_mistyped_key_is_found_and_explained(admin_client):
    Waits.start({}, key="order-17")
    event = Waits.send("order-71", Go(), event_id="evt_9")
    for term in "evt_9", "order-7", "order-71", event.pk:
        assert listed(admin_client.get(EVENTS, {"q": term})) == ["order-71"]
    assert "No saga of this type has this key" in text(admin_client.get(f"{EVENTS}{event.pk}/change/"))


def test_a_chain_of_waiters_names_the_holder_at_its_root(admin_client, configure):
    configure(ORDERED_LOCKS=True)
    declared = declare(Sleep(10**5), locks=lambda self, ctx: ctx.done)
    sagas = []
    for number in range(1, 5):
        sagas.append(declared.start(Script(done=[f"a{number}", f"a{number + 1}"]), key=f"t{number}"))
        drain(1)
    for saga in sagas[1:]:
        page = text(admin_client.get(url(saga)))
        assert re.search("waiting for the lock “a2”.* 3 waiting Lock a2 Held Its holder: test.saga t1", page)
    gates = admin_client.get(LIST + "gates/")
    assert listed(admin_client.get(link(gates, "<strong>3</strong> waiting"))) == ["t4", "t3", "t2"]


@pytest.mark.slow
def test_the_figures_of_groups_agree_with_their_history(admin_client):
    each, both = Each(child(Undoable("Reserve")), count=2), Parallel(Undoable("P"), Act("Q"), name="Both")
    declared = declare(each, both, If(bool, then=[Act("T")], name="Choice"))
    for script in {}, {}, {}, {"Reserve1": "fail"}, {"T": "fail"}:
        declared.start(scripted(**script))
    drain()
    page = text(admin_client.get(TYPE))
    assert re.search(r"1\. Each .*? 20% of 5 failed .*? Undo: 0% of 2 failed 2\. Both in parallel 0% of 4 failed", page)
    assert "3. Choice 0% of 4 failed" in page
    assert HistoryEntry.objects.filter(step="Each", outcome="forked").count() == 5


def test_failed_machines_are_not_counted_as_being_in_their_phase(admin_client):
    for state in "waiting", "failed", "failed":
        SagaInstanceFactory(saga_type="shop.delivery", state=state, phase="in transit", context={"order": "1"})
    assert "in transit 1 here, 2 failed" in text(admin_client.get(f"{LIST}type/?name=shop.delivery"))
