import os

import pytest
from playwright.sync_api import expect

from sagaproject.shop.models import Order
from sagas.models import SagaInstance
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.browser.test_journeys import press
from tests.browser.themes import FLAWS, THEME, each_theme, run_under
from tests.lab.sagas import Plain
from tests.support.pages import LIST
from tests.support.sagas import scripted

pytestmark = pytest.mark.slow


def inspect(page, name):
    page.wait_for_load_state()
    if directory := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{directory}/{THEME}-repair-{name}.png", animations="disabled")
    assert page.evaluate(FLAWS) == []


def test_a_failed_saga_is_repaired_and_then_all_the_others(page, settings):
    settings.LANGUAGE_CODE = "he"  # The hardest case: it runs right to left, and has no translation.
    SagaInstanceFactory.create_batch(55, state="failed")
    Plain.start(scripted(C="fail", undo_B="raise raise raise ok"), key="order-7")
    drain(advance=1)

    page.goto(LIST)
    page.get_by_role("link", name="56 Needs attention").click()
    page.get_by_role("link", name="order-7").click()
    expect(page.get_by_role("heading", name="order-7")).to_be_visible()
    press(page, "Escalate", "link")
    page.get_by_label("Assignee").fill("nobody")
    press(page, "Confirm: Escalate")
    expect(page.get_by_text("No user is named “nobody”.")).to_be_visible()
    inspect(page, "error")
    press(page, "Go back", "link")
    press(page, "Retry compensation", "link")
    press(page, "Confirm: Retry compensation")
    expect(page.get_by_text("The retry was handed to the workers.")).to_be_visible()
    drain()
    expect(page.locator(".saga-summary")).to_contain_text("everything was undone")
    inspect(page, "done")

    page.goto(LIST + "?state=failed")
    page.locator("#action-toggle").check()
    expect(page.get_by_text("50 of 50 selected")).to_be_visible()
    expect(page.get_by_text("All 55 selected")).to_be_hidden()
    page.get_by_text("Select all 55").click()
    inspect(page, "selected")
    page.locator("select[name=action]").select_option("escalate", force=True)
    page.locator("button[name=index], .grp-changelist-actions button").click()
    press(page, "Confirm: Escalate")
    expect(page.get_by_text("applied to 55 sagas, skipped 0")).to_be_visible()
    inspect(page, "applied")
    assert SagaInstance.objects.filter(escalated_at__isnull=False).count() == 55


def test_the_panel_has_a_link_that_looks_like_one_and_no_checkbox_is_white_in_the_dark(page):
    order = Order.objects.create(reference="1", amount=1)
    SagaInstanceFactory(about=order)
    page.emulate_media(color_scheme="dark")
    page.goto(f"/admin/shop/order/{order.pk}/change/")
    colour = "element => getComputedStyle(element).color"
    assert page.locator(".saga-line a").evaluate(colour) != page.locator(".saga-line").evaluate(colour)
    page.goto(LIST)
    if THEME == "unfold":  # It tells the browser nothing of its dark mode.
        assert (
            page.locator("input.action-select").evaluate("element => getComputedStyle(element).colorScheme") == "dark"
        )


@each_theme
def test_repairs_under(theme):
    run_under(theme, __file__, "-k", "not test_repairs_under")
