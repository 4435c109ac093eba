"""What the admin shows of the providers' answers."""

import pytest

from sagas import operations
from sagas.models import SagaEvent, SagaInstance
from sagas.testing import drain
from tests.integration.test_rechecks import Landed
from tests.lab.provider import Order, Pay, Provider, Refuses
from tests.support.pages import LIST, choose, confirm, text, url
from tests.support.sagas import declare

pytestmark = pytest.mark.django_db


@pytest.fixture
def charged_back():
    saga = declare(Pay(bank := Provider(), "<b>Pay"), context=Order).start({})
    drain(advance=61)
    bank.charges.clear()
    return saga


def test_a_mismatch_is_shown_on_top_and_on_the_overview_until_it_is_dismissed(charged_back, staff):
    assert staff("view", "retry", "resolve").get(url(charged_back, "recheck")).status_code == 403
    client = staff("view", "recheck", "resolve")
    assert "Workers will ask" in text(confirm(client, client.get(url(charged_back, "recheck"))))
    drain()
    page = client.get(url(charged_back))
    assert "<b>Pay succeeded, but the provider says that it does not stand." in text(page)
    assert "What the provider said <b>Pay It has not happened, or it no longer stands." in text(page)
    assert "1. <b>Pay Done Mismatch" in text(page)
    assert b"<b>Pay" not in page.content
    assert "Mismatches 1 saga test.saga · <b>Pay" in text(client.get(LIST + "overview/"))
    confirm(client, client.get(url(charged_back, "dismiss")), note="Disputed.")
    assert not SagaInstance.objects.needs_attention().exists()


def test_a_confirmation_survives_a_recheck_that_changes_nothing(charged_back, admin_client):
    for _ in range(2):
        operations.recheck(charged_back)
        drain(advance=6)
    page = admin_client.get(url(charged_back, "dismiss"))
    operations.recheck(charged_back)
    drain(advance=6)
    confirm(admin_client, page, note="Disputed.")
    assert not SagaInstance.objects.needs_attention().exists()


@pytest.mark.parametrize("is_by_hand", [False, True])
def test_an_answer_that_is_older_than_the_new_undo_says_so(admin_client, is_by_hand):
    saga = declare(Pay(bank := Provider(), recheck_after=[]), Refuses(), context=Order).start({})
    drain(advance=61)
    bank.bounce()
    bank.will(compensate=["refuse"] * is_by_hand)
    operations.recheck(saga)
    drain(advance=61)
    if is_by_hand:
        assert "Pay Something of it is left to undo." in text(admin_client.get(url(saga)))
        operations.mark_done(saga)
        drain()
    page = admin_client.get(url(saga))
    assert "everything was undone" in text(page)
    assert "What the provider said Pay Something of it was left to undo. It has been undone since" in text(page)
    assert [answer.outcome for answer in page.context["answers"]] == ["out_of_date"]


def test_the_bulk_action_is_an_audit(charged_back, admin_client):
    page = confirm(admin_client, choose(admin_client, "recheck", [charged_back]))
    assert "asked about 0 of 1 sagas" in text(page)
    drain()
    assert "0 agreed" in (shown := text(admin_client.get(page.request["PATH_INFO"])))
    assert "1 flagged" in shown


def test_an_unhandled_event_with_no_saga_is_on_the_overview(admin_client):
    from sagas import publish

    (event,) = publish(Landed(), key="k")
    assert "Unhandled events 1 event" in text(admin_client.get(LIST + "overview/"))
    confirm(admin_client, admin_client.get(f"/admin/sagas/sagaevent/{event.pk}/dismiss/"), note="A test payment.")
    assert not SagaEvent.objects.unhandled().exists()
