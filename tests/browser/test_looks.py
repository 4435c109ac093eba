"""Every page, in light, in dark, on a phone and in other languages. theme_cases.py runs this under each theme.

A new page needs one line in `pages`. Set SCREENSHOTS to a directory to keep pictures of them.
"""

import os
import random
import re
from datetime import timedelta

import pytest
from axe_playwright_python.sync_playwright import Axe
from django.utils import timezone

from sagaproject.providers import switches
from sagaproject.shop.sagas import Delivery, OrderSaga
from sagaproject.shop.sagas.delivery import PickedUp, VisitMissed
from sagas import If, Parallel, Sleep, operations
from sagas.models import SagaInstance
from sagas.models.limits import Lock
from sagas.operations import _bulk
from sagas.operations._rechecks import begin_audit
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.admin.test_approvals import Approve
from tests.admin.test_editing import Order, Ship
from tests.admin.test_long_lives import subscription
from tests.browser.themes import FLAWS, THEME
from tests.lab import provider
from tests.lab.sagas import Go
from tests.lab.trees import Act, Each, Item, Undoable
from tests.support.pages import LIST, url
from tests.support.sagas import declare, fresh, scripted

LOOKS = {"light": ("light", 1360), "dark": ("dark", 1360), "phone": ("light", 390)}
if THEME == "grappelli":  # It has no layout for phones.
    del LOOKS["phone"]
OUR_MARKUP = {"include": [[f".saga-{name}"] for name in ("page", "counts", "links", "badge", "quiet", "value")]}
#: A theme changes the colours, and not the markup that the other rules judge.
AXE_OPTIONS = {"resultTypes": ["violations"], **({} if THEME == "django" else {"runOnly": ["color-contrast"]})}


def order(number, *faults, sku="beans", price="19.90"):
    switches.set_only(*faults)
    context = {"lines": [{"sku": sku, "quantity": 2, "price": price}], "address": "1 Example Street"}
    saga = OrderSaga.start(context, key=f"order-{number}")
    drain(advance=5)
    return fresh(saga)


def tree():
    """Every kind of group, with the undo of one grandchild stuck."""
    line = declare(Undoable("Reserve"), name="example.line", context=Item)
    quotes = [Act("QuoteTax"), Undoable("HoldRate")]
    saga = declare(
        Undoable("OpenOrder"),
        Parallel(Each(line, count=12, name="ReserveLines", concurrency=12), quotes, Act("CheckFraud"), name="Checks"),
        If(lambda ctx: False, then=[Act("IssueLicence")], otherwise=[Undoable("Pack"), Act("Ship")], name="Fulfil"),
        Act("SendReceipt", optional=True),
        name="example.checkout",
    ).start(scripted(Ship="fail", undo_Reserve7="fail"), key="checkout-7")
    drain()
    return saga


def operator_pages(user):
    """Corrections, approvals, a late saga, a machine with a commit, and an audit that has found a chargeback."""
    paid = declare(provider.Pay(bank := provider.Provider(), "Pay"), name="example.paid", context=provider.Order)
    charged_back = paid.start({}, key="order-901")
    stopped = declare(Ship(), name="example.parcel", context=Order).start({}, key="parcel-7")
    late = declare(Approve(), name="example.refund", expected_within=30).start({}, key="refund-3")
    machine = (monthly := subscription()).start({}, key="customer-5")
    monthly.send("customer-5", Go())
    drain(advance=61)
    bank.charges.clear()
    audit = begin_audit(SagaInstance.objects.filter(pk=charged_back.pk), user)
    drain()
    return {
        "mismatch": url(charged_back),
        "audit": f"{LIST}bulk/{audit.pk}/",
        "needs-operator": url(stopped),
        "edit": url(stopped, "retry"),
        "review": (url(stopped, "retry"), review),
        "inbox": LIST + "?attention=waiting",
        "late": url(late),
        "committed": url(machine),
    }


def review(page):
    page.locator('[name="context.address.street"]').fill("1 Main Street")
    page.locator('[name="remove.lines.1"]').check()
    page.get_by_role("button", name="Confirm").click()
    page.locator(".saga-review").wait_for()


def retry_all(page):
    page.get_by_role("button", name="Retry all").first.click()
    page.get_by_role("button", name="Confirm").wait_for()


def erase_all(page):
    for box in page.locator("input.action-select").all():
        box.evaluate("box => box.checked = true")
    page.locator("select[name=action]").first.evaluate("list => { list.value = 'erase'; list.form.submit(); }")
    page.get_by_role("button", name="Confirm").wait_for()


@pytest.fixture
def pages(admin_user, page):
    more = operator_pages(admin_user)
    dice, now = random.Random(1), timezone.now()
    past = []
    for _ in range(300):
        ended = now - timedelta(hours=dice.triangular(0, 23, 8))
        state = dice.choices(["completed", "compensated"], [9, 1])[0]
        created = ended - timedelta(seconds=dice.lognormvariate(-1, 1))
        past.append(SagaInstanceFactory.build(state=state, created_at=created, completed_at=ended))
    SagaInstance.objects.bulk_create(past)

    tracking = order(1041).context.tracking
    for event in PickedUp(), VisitMissed(), PickedUp():
        event = Delivery.send(tracking, event)
    declined, erased = order(1042, "card"), operations.erase(order(1040, "card"), actor=admin_user, note="Request 7")
    waiting = order(1043, sku="machine", price="649.00")
    failed = [order(number, "courier", "refund") for number in (1044, 1045, 1046)][-1]
    note = "Refunds have answered 503 since 03:10. The provider knows."
    operations.escalate(failed, assignee=admin_user, ticket="https://tickets.example/42", actor=admin_user, note=note)
    root = tree()
    declare(Sleep(10**6), name="example.transfer", locks=lambda self, ctx: ["account:7"]).start_many([{}] * 3)
    held = [order(number, "down") for number in (1047, 1048)][-1]
    Lock.objects.update(since=now - timedelta(hours=1))
    old = SagaInstance.objects.filter(state="completed", saga_type="example.order").values_list(
        "pk", "version", "state"
    )
    action = _bulk.begin("escalate", list(old), 300, 0, {"actor": admin_user, "note": ""}).pk
    _bulk.advance(action)
    return {
        **more,
        "list": LIST,
        "overview": LIST + "overview/",
        "failed": url(failed),
        "waiting": url(waiting),
        "machine": url(SagaInstance.objects.get(key=tracking)),
        "tree": url(root),
        "child": url(SagaInstance.objects.get(saga_type="example.line", state="failed")),
        "children": LIST + "?children=all",
        "escalate": url(failed, "escalate"),
        "mark-done": url(failed, "mark_done"),
        "resolve": url(failed, "resolve"),
        "send": url(waiting, "send"),
        "erase": url(declined, "erase"),
        "erase-all": (LIST + "?saga_type=shop.order", erase_all),
        "erased": url(erased),
        "events": "/admin/sagas/sagaevent/",
        "event": f"/admin/sagas/sagaevent/{event.pk}/change/",
        "bulk": (LIST + "overview/", retry_all),
        "progress": f"{LIST}bulk/{action}/",
        "gates": LIST + "gates/",
        "held": url(held),
        "pause": LIST + "pause/?name=g:payments",
        "type": LIST + "type/?name=shop.order",
        "machine-type": LIST + "type/?name=shop.delivery",
    }


def visit(page, pages, name):
    """A page that only a form leads to is given as the form's address, and a function that submits it."""
    address, submit = pages[name] if isinstance(pages[name], tuple) else (pages[name], None)
    assert page.goto(address).ok
    if submit is not None:
        submit(page)
        page.wait_for_load_state()


def flaws(page, name, look):
    scheme, width = LOOKS.get(look, LOOKS["light"])
    page.emulate_media(color_scheme=scheme)
    if THEME == "unfold":  # It asks for the scheme only as it loads.
        page.evaluate("dark => document.documentElement.classList.toggle('dark', dark)", scheme == "dark")
    page.set_viewport_size({"width": width, "height": 900})
    found = page.evaluate(FLAWS)
    if directory := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=f"{directory}/{THEME}-{name}-{look}.png", full_page=True)
    return [(name, look, flaw) for flaw in found]


def violations(page, axe):
    if not page.evaluate("'axe' in window"):
        page.evaluate(axe.axe_script)
    found = page.evaluate("async (given) => (await axe.run(...given)).violations", [OUR_MARKUP, AXE_OPTIONS])
    return [
        (each["id"], [(node["html"][:100], node["failureSummary"]) for node in each["nodes"][:3]])
        for each in found
        if each["impact"] in ("serious", "critical")
    ]


def words(page):
    """Without the spans of time, which move on between two visits."""
    return re.sub(r"[\d.]+ (ms|s|min|h)\b|As of [\d:]+", "", page.locator(".saga-frame").inner_text()).split()


@pytest.mark.timeout(600)
@pytest.mark.slow
def test_every_page_is_accessible_and_fits(valkey, page, pages, settings):
    axe, findings = Axe(), []
    for name in pages:
        settings.LANGUAGE_CODE = "en-us"
        visit(page, pages, name)
        english = words(page)
        for look in LOOKS:
            findings += flaws(page, name, look)
            if look != "phone" or THEME == "django":
                findings += [(name, look, *each) for each in violations(page, axe)]
        page.set_viewport_size({"width": 1360, "height": 900})
        settings.LANGUAGE_CODE = "ar"
        visit(page, pages, name)
        assert page.locator("html").get_attribute("lang") == "ar"
        findings += flaws(page, name, "rtl")
        if foreign := set(words(page)) - set(english):
            # A warning may have come up since, as work stays due.
            settings.LANGUAGE_CODE = "en-us"
            visit(page, pages, name)
            findings += [(name, "not in English", word) for word in foreign - set(words(page))]
    assert findings == [], "\n".join(map(str, findings))
