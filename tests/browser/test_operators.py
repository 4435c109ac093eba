"""Correcting a saga, approving one, and pressing every confirmation twice."""

import pytest
from playwright.sync_api import expect

from sagas import Step
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.limits import BarrierEntry
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.admin.conftest import staff  # noqa: F401
from tests.admin.test_approvals import Approve, approver  # noqa: F401
from tests.admin.test_editing import Order, Ship
from tests.admin.test_repairs import STATES, saga_for
from tests.browser.test_journeys import press
from tests.support.pages import LIST, url
from tests.support.sagas import declare, fresh

pytestmark = pytest.mark.slow


def double_click(page):
    """Both presses reach the server, and the browser drops the first one's response, as it does on a slow network."""
    first = []

    def drop_the_first(route):
        if route.request.method != "POST" or first:
            return route.fallback()
        first.append(route.fetch(max_redirects=0).status)
        return route.abort("aborted")

    page.route(address := page.url, drop_the_first)
    button = page.get_by_role("button", name="Confirm")
    with page.expect_event("requestfailed"):
        button.click(no_wait_after=True)
    button.click()
    page.locator(".messagelist").wait_for()
    page.wait_for_load_state()
    page.unroute(address)
    assert first == [302]
    expect(page.locator(".messagelist li")).to_have_count(1)
    expect(page.locator(".messagelist .warning")).to_have_count(0)


def log_in(page, client, live_server):
    page.context.add_cookies([{"name": "sessionid", "value": client.session.session_key, "url": live_server.url}])


def test_an_address_is_corrected_and_the_order_completes_with_one_charge(page):
    charges = []

    class Charge(Step[Order]):
        def execute(self, ctx):
            charges.append(ctx.saga.idempotency_key)

        def compensate(self, ctx):
            charges.clear()

    saga = declare(Charge(), Ship(), context=Order).start({}, key="order-7")
    drain()
    page.goto(url(saga))
    press(page, "Correct and retry", "link")
    address = page.get_by_role("group", name="Address")
    address.get_by_label("Street").fill("1 Main Street")
    address.get_by_label("Postcode").fill("1")
    press(page, "Confirm: Correct and retry")
    expect(address).to_contain_text("String should match pattern")
    address.get_by_label("Postcode").fill("12345")
    press(page, "Confirm: Correct and retry")
    expect(page.locator(".saga-review li")).to_have_text(['address.street: "Nowhere" → "1 Main Street"'])
    double_click(page)
    drain()
    expect(page.locator(".saga-summary")).to_contain_text("It completed.")
    assert (len(charges), fresh(saga).context.address.street) == (1, "1 Main Street")


def test_only_the_holder_of_the_permission_approves(page, live_server, staff, approver):  # noqa: F811
    saga = declare(Approve()).start({}, key="refund-3")
    drain()
    log_in(page, staff("view", "send"), live_server)
    assert page.goto(url(saga, "send")).status == 403
    log_in(page, approver, live_server)
    page.goto("/admin/")
    page.locator(".model-sagainstance a").first.click()
    press(page, "Waiting for me", "link")
    page.get_by_role("link", name="refund-3").click()
    press(page, "Send event", "link")
    double_click(page)
    drain()
    assert (fresh(saga).state, saga.events.get().sent_by) == ("completed", "approver")


def test_each_confirmation_counts_once_when_it_is_pressed_twice(page):
    late = SagaInstanceFactory(state="waiting", expected_by="2020-01-01T00:00Z")
    for name, saga in {**{name: saga_for(name) for name in STATES}, "dismiss": late}.items():
        page.goto(url(saga, name))
        page.get_by_label("Note").fill("Because.")
        double_click(page)
        assert saga.history.filter(outcome=name).count() == 1
    for verb in "pause", "resume":
        page.goto(f"{LIST}{verb}/?name=s:lab.plain")
        double_click(page)
    assert BarrierEntry.objects.count() == 2

    SagaInstance.objects.all().delete()
    SagaInstanceFactory.create_batch(3, state="failed")
    page.goto(LIST + "overview/")
    press(page, "Retry all")
    double_click(page)
    expect(page.locator(".messagelist")).to_contain_text("applied to 3 sagas, skipped 0")
    assert HistoryEntry.objects.count() == 3


def test_the_overview_refreshes_itself_and_says_when_it_cannot(page):
    page.clock.install()
    page.goto(LIST + "overview/")
    SagaInstanceFactory(state="failed", last_error="The refund failed")
    page.clock.run_for(15_000)
    expect(page.get_by_text("The refund failed")).to_be_visible()
    page.context.clear_cookies()
    page.clock.run_for(15_000)
    expect(page.get_by_text("could not be refreshed")).to_be_visible()
