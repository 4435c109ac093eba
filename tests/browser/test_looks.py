"""Every page, in light, in dark and on a phone. Set SCREENSHOTS to a directory to keep pictures of them."""

import os
import random
from datetime import timedelta

import pytest
from axe_playwright_python.sync_playwright import Axe
from django.utils import timezone

from sagaproject.providers import switches
from sagaproject.shop.sagas import Delivery, OrderSaga
from sagaproject.shop.sagas.delivery import PickedUp, VisitMissed
from sagas import If, Parallel, operations
from sagas.models import SagaInstance
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.trees import Act, Each, Item, Undoable
from tests.support.pages import LIST, url
from tests.support.sagas import declare, fresh, scripted

LOOKS = {"light": ("light", 1360), "dark": ("dark", 1360), "phone": ("light", 390)}
OUR_MARKUP = {"include": [[".saga-page"], [".saga-counts"], [".saga-badge"], [".saga-quiet"], [".saga-value"]]}
#: What a change to the admin's own markup can do to ours.
FLAWS = {
    "unstyled breadcrumbs": "getComputedStyle(document.querySelector('.breadcrumbs')).paddingLeft == '0px'",
    "squeezed counts": "document.querySelector('.saga-counts')?.offsetWidth < innerWidth / 2",
}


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


@pytest.fixture
def pages(admin_user, page):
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
    order(1042, "card")
    waiting = order(1043, sku="machine", price="649.00")
    failed = [order(number, "courier", "refund") for number in (1044, 1045, 1046)][-1]
    note = "Refunds have answered 503 since 03:10. The provider knows."
    operations.escalate(failed, assignee=admin_user, ticket="https://tickets.example/42", actor=admin_user, note=note)
    root = tree()
    return {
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
        "events": "/admin/sagas/sagaevent/",
        "event": f"/admin/sagas/sagaevent/{event.pk}/change/",
        "bulk": None,
    }


@pytest.mark.timeout(300)
@pytest.mark.slow
def test_every_page_is_accessible_and_fits(valkey, page, pages):
    axe, findings = Axe(), []
    for name, address in pages.items():
        assert page.goto(address or pages["overview"]).ok
        if address is None:
            page.get_by_role("button", name="Retry all").first.click()
            page.get_by_role("button", name="Confirm").wait_for()
        for look, (scheme, width) in LOOKS.items():
            page.emulate_media(color_scheme=scheme)
            page.set_viewport_size({"width": width, "height": 900})
            page.wait_for_function("document.getAnimations().length === 0")
            if directory := os.environ.get("SCREENSHOTS"):
                page.screenshot(path=f"{directory}/{name}-{look}.png", full_page=True)
            if page.evaluate("document.documentElement.scrollWidth") > width:
                findings.append((name, look, "wider than the screen"))
            findings += [(name, look, flaw) for flaw, script in FLAWS.items() if page.evaluate(script)]
            for violation in axe.run(page, context=OUR_MARKUP).response["violations"]:
                if violation["impact"] in ("serious", "critical"):
                    findings.append(
                        (name, look, violation["id"], [node["html"][:100] for node in violation["nodes"][:3]])
                    )
    assert findings == []
