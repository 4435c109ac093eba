import pytest
from django.core import mail
from playwright.sync_api import expect

from sagas.testing.factories import SagaInstanceFactory
from tests.lab.journal import reached, release
from tests.lab.sagas import Plain
from tests.support.pages import LIST, url
from tests.support.sagas import scripted


def press(page, name, role="button"):
    page.get_by_role(role, name=name, exact=True).click()


def test_an_order_goes_from_the_form_to_the_door(cluster, page):
    cluster.worker()
    page.goto("/")
    press(page, "Place order")
    expect(page.locator("#saga")).to_have_text("Order saga: completed")
    press(page, "Courier says: picked up")
    expect(page.locator("main")).to_contain_text(": in transit")
    press(page, "Courier says: delivered")
    expect(page.locator("main")).to_contain_text(", delivered.")


@pytest.mark.slow
def test_a_charge_whose_reply_is_lost_is_found_by_asking(cluster, page):
    cluster.worker()
    page.goto("/")
    page.get_by_label("charge, then drop the connection").check()
    press(page, "Set providers")
    press(page, "Place order")
    expect(page.locator("#saga")).to_have_text("Order saga: completed")
    expect(page.get_by_role("row", name="Card charge")).to_contain_text("charged")
    expect(page.get_by_label("charge, then drop the connection")).to_be_checked()


@pytest.mark.slow
def test_a_failed_refund_is_escalated_and_repaired(cluster, page):
    cluster.worker()
    page.goto("/")
    page.get_by_label("The courier is down").check()
    page.get_by_label("Refunds fail").check()
    press(page, "Set providers")
    press(page, "Place order")
    expect(page.locator("#saga")).to_have_text("Order saga: failed")
    expect(page.get_by_role("row", name="Stock reservation")).to_contain_text("in effect")
    page.get_by_label("Refunds fail").uncheck()
    press(page, "Set providers")

    press(page, "Open it in the admin", "link")
    expect(page.locator(".saga-summary")).to_contain_text(
        "Still in effect: CreateOrder, ReserveLine and ChargePayment."
    )
    press(page, "Escalate", "link")
    page.get_by_label("Assignee").fill("admin")
    page.get_by_label("Ticket link").fill("https://tickets.example/42")
    page.get_by_label("Note").fill("Refunds answer 503.")
    press(page, "Confirm: Escalate")
    expect(page.locator(".saga-timeline").last).to_contain_text("Refunds answer 503.")
    assert [message.to for message in mail.outbox] == [["admin@example.com"]]

    page.goto(LIST)
    press(page, "Assigned to me", "link")
    page.locator(".field-saga a").click()
    press(page, "Retry compensation", "link")
    press(page, "Confirm: Retry compensation")
    expect(page.locator(".saga-summary")).to_contain_text("everything was undone")


@pytest.mark.slow
def test_the_detail_page_follows_an_active_saga_and_keeps_a_traceback_open(cluster, page):
    cluster.worker()
    saga = Plain.start(scripted(B="raise", undo_A="hold"), key="k")
    reached("k", "undo A")
    page.goto(url(saga))
    page.get_by_text("Traceback", exact=True).click()
    release("k")
    expect(page.locator(".saga-summary .saga-badge")).to_have_text("Compensated")
    expect(page.locator("details pre")).to_be_visible()


@pytest.mark.slow
def test_retry_all_from_the_overview_and_select_all_from_the_list(page):
    SagaInstanceFactory.create_batch(55, state="failed")
    page.goto(LIST)
    page.locator("#action-toggle").check()
    page.get_by_text("Select all 55 sagas").click()
    page.locator("select[name=action]").select_option("escalate")
    page.locator("button[name=index]").click()
    press(page, "Confirm: Escalate")
    expect(page.locator(".messagelist")).to_contain_text("applied to 55 sagas, skipped 0")
    press(page, "Overview", "link")
    press(page, "Retry all")
    page.get_by_role("button", name="Confirm").click()
    expect(page.locator(".messagelist")).to_contain_text("applied to 55 sagas, skipped 0")
