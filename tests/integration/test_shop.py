"""The demo's sagas, tested as a user would test theirs."""

import io
import uuid

import httpx
import pytest
from django.core.management import call_command

from sagaproject.providers import courier, switches
from sagaproject.providers.models import Reservation, Shipment, Stock
from sagaproject.providers.payments import CardDeclined, Payments, http
from sagaproject.shop.catalog import stock_the_shop
from sagaproject.shop.management.commands.renew_subscriptions import context_for
from sagaproject.shop.models import Invoice, Order, Subscription
from sagaproject.shop.sagas import Delivery, OrderSaga, RenewalSaga
from sagaproject.shop.sagas.delivery import Delivered, PickedUp, VisitMissed
from sagaproject.shop.sagas.order import OrderDecided
from sagaproject.shop.sagas.reservation import LineSaga
from sagas import operations
from sagas.models import HistoryEntry, SagaInstance
from sagas.testing import assert_ran, drain, explore
from sagas.testing.factories import SagaInstanceFactory
from tests.support.gateway import gateway  # noqa: F401
from tests.support.pages import text
from tests.support.sagas import fresh

MACHINE = {"lines": [{"sku": "machine", "quantity": 1, "price": 649}]}


@pytest.fixture(autouse=True)
def _shop(db, gateway):  # noqa: F811
    stock_the_shop()


@pytest.fixture
def order(client):
    def order(**quantities):
        form = {"reference": uuid.uuid4(), "address": "1 Example Street", **quantities}
        for _ in range(2):
            assert client.post("/", form, follow=True).status_code == 200
        drain(advance=60)
        return SagaInstance.objects.roots().get(saga_type="shop.order", key=form["reference"])

    return order


def charges(reference):
    """No rollback reaches the payment provider's ledger, so it is asked about one purchase."""
    return [charge["state"] for charge in Payments().charges(reference)]


def in_effect(saga):
    reserved, booked = (model.objects.filter(state="in effect").count() for model in (Reservation, Shipment))
    return [reserved, charges(saga.key).count("charged"), booked]


def all_or_nothing(saga):
    done = int(saga.state == "completed")
    assert in_effect(saga) == [done] * 3
    assert sum(1000 - stock.available for stock in Stock.objects.all()) == done
    return done


def test_downloads_need_no_courier(order):
    assert_ran(order(guide=1), ["CreateOrder", "ChargePayment", "ConfirmOrder"])


def test_a_declined_card_is_not_refunded(order):
    switches.set_only("card")
    forward = ["CreateOrder", "EstimateDelivery", "ReserveLine", "ChargePayment"]
    assert_ran(order(beans=1), [*forward, "undo ReserveLine", "undo CreateOrder"])


def test_a_line_that_is_out_of_stock_releases_the_line_before_it(order, client):
    saga = order(beans=1, machine=1001)
    assert (saga.state, [stock.available for stock in Stock.objects.all()]) == ("compensated", [1000, 1000])
    page = text(client.get(f"/orders/{saga.key}/"))
    assert "Accept the order Undone Set your items aside Undone" in page
    assert "Stock reservation reversed" in page


def test_an_order_whose_children_have_yet_to_run_asks_for_no_approval(client):
    saga = SagaInstanceFactory(saga_type=OrderSaga.name, key=str(uuid.uuid4()), state="waiting", context=MACHINE)
    for step, asks in ("Prepare", False), ("AwaitApproval", True):
        SagaInstance.objects.update(current_step=step)
        assert ("waiting for approval" in client.get(f"/orders/{saga.key}/").text) is asks


def test_an_order_that_was_stored_with_the_retired_step_takes_it():
    saga = OrderSaga.start(MACHINE)
    SagaInstance.objects.update(plan_json='["CreateOrder","ReserveStock","ChargePayment"]', shape_json=None)
    switches.set_only("card")
    drain()
    assert_ran(saga, ["CreateOrder", "ReserveStock", "ChargePayment", "undo ReserveStock", "undo CreateOrder"])


def test_a_failing_courier_gives_a_refund_and_then_a_release(order):
    switches.set_only("courier")
    saga = order(beans=1)
    undone = HistoryEntry.objects.filter(direction="compensate").order_by("pk").values_list("step", flat=True)
    assert (list(undone), in_effect(saga)) == (["ChargePayment", "ReserveLine", "CreateOrder"], [0, 0, 0])


def test_a_failing_refund_keeps_the_stock_reserved_until_a_retry(order):
    switches.set_only("courier", "refund")
    saga = order(beans=1)
    assert (saga.state, in_effect(saga)) == ("failed", [1, 1, 0])
    switches.set_only()
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, in_effect(saga), Order.objects.get().status) == ("compensated", [0, 0, 0], "cancelled")


def test_a_charge_whose_reply_is_lost_is_made_once_and_refunded(order):
    switches.set_only("drop")
    saga = order(beans=1)
    assert (saga.state, charges(saga.key), in_effect(saga)) == ("compensated", ["refunded"], [0, 0, 0])
    assert saga.history.filter(step="ChargePayment", direction="execute").count() == 3


def test_an_undo_that_finds_nothing_voids_the_key():
    Payments().refund(reference="r", charge_key="late", key="undo")
    with pytest.raises(httpx.HTTPStatusError, match="409"):
        Payments().charge(1, reference="r", key="late")
    assert charges("r") == ["voided"]


def test_a_declined_key_stays_declined():
    for names in ["card"], []:
        switches.set_only(*names)
        with pytest.raises(CardDeclined):
            Payments().charge(1, reference="r", key="k")


@pytest.mark.parametrize(("amount", "headers"), [("1", {}), ("-1", {"Idempotency-Key": "k"})])
def test_the_provider_refuses_a_malformed_charge(amount, headers):
    response = http().post("/charges", json={"amount": amount, "reference": "r"}, headers=headers)
    assert (response.status_code, charges("r")) == (400, [])


def test_orders_wait_while_the_payment_provider_is_off_and_then_complete(order, client):
    switches.set_only("down")
    sagas = [order(beans=1) for _ in range(3)]
    drain(60)
    assert [fresh(saga).state for saga in sagas] == ["running"] * 3
    assert "Charge payment Waiting" in text(client.get(f"/orders/{sagas[-1].key}/"))
    switches.set_only()
    drain(5)
    assert [(fresh(saga).state, charges(saga.key)) for saga in sagas] == [("completed", ["charged"])] * 3


def test_the_shop_says_when_the_payment_provider_is_away(order, client, settings):
    settings.PAYMENTS_URL = ""
    saga = order(beans=1)
    assert (saga.state, "No payment provider is running" in saga.last_error) == ("running", True)
    page = client.post("/providers/", {"faults": "card", "next": f"/orders/{saga.key}/"}, follow=True).text
    assert ("The providers are not set" in page, "does not answer" in page) == (True, True)


@pytest.mark.parametrize(("button", "state"), [("approve", "completed"), ("reject", "compensated")])
def test_a_large_order_waits_for_someone_who_may_decide(order, client, admin_client, button, state):
    saga = order(machine=1)
    client.post(f"/orders/{saga.key}/decide/", {"approve": ""})
    drain()
    assert fresh(saga).state == "waiting"
    admin_client.post(f"/orders/{saga.key}/decide/", {button: ""})
    drain()
    assert fresh(saga).state == state


def test_the_webhook_drives_a_delivery_and_only_when_signed(order, client):
    tracking = order(beans=1).context.tracking

    def post(call):
        headers = {"Courier-Signature": call["signature"]}
        return client.post("/webhooks/courier/", call["body"], "application/json", headers=headers).status_code

    missed, delivered = courier.notification(tracking, "missed"), courier.notification(tracking, "delivered")
    assert post({**missed, "body": delivered["body"]}) == post({**missed, "signature": "é"}) == 403
    assert post({**missed, "signature": f"1,{courier.signature('1', missed['body'].encode())}"}) == 403
    assert {post(call) for call in (missed, missed, delivered, courier.notification(tracking, "picked up"))} == {204}
    drain()
    delivery = SagaInstance.objects.get(key=tracking)
    assert (delivery.state, delivery.context.missed_visits, Order.objects.get().status) == ("completed", 1, "delivered")


def test_renewing_twice_renews_once():
    for _ in range(2):
        call_command("renew_subscriptions", stdout=io.StringIO())
    drain()
    assert (SagaInstance.objects.get().history.count(), Invoice.objects.get().status) == (5, "paid")


def test_explore_a_line():
    def invariant(saga):
        assert Stock.objects.get(sku="beans").available == (998 if saga.state == "completed" else 1000)

    cases = explore(LineSaga, lambda: {"reference": "r", "sku": "beans", "quantity": 2}, invariant, thorough=True)
    assert "ReserveLine times out, and its request arrives after its undo" in cases


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_explore_an_order():
    def invariant(saga):
        done = all_or_nothing(saga)
        assert Order.objects.exclude(status="cancelled").count() == done
        assert SagaInstance.objects.filter(saga_type=Delivery.name).count() == done

    approval = OrderDecided(approved=True, by="finance")
    cases = explore(OrderSaga, lambda: MACHINE, invariant, events=[approval], thorough=True)
    assert "no event arrives while it waits in AwaitApproval" in cases


@pytest.mark.slow
def test_explore_a_renewal():
    before = Subscription.objects.get()

    def invariant(saga):
        done = all_or_nothing(saga)
        assert list(Invoice.objects.exclude(status="void").values_list("status", flat=True)) == ["paid"] * done
        assert (Subscription.objects.get().paid_until - before.paid_until).days == 30 * done

    assert len(explore(RenewalSaga, lambda: context_for(before), invariant, thorough=True)) > 50


def test_explore_a_delivery():
    def invariant(saga):
        if saga.state == "completed":
            assert (Order.objects.get().status, saga.context.missed_visits) == ("delivered", 1)

    def make_context():
        return {"order": Order.objects.create(reference="1").reference}

    events = [PickedUp(), VisitMissed(), Delivered()]
    assert len(explore(Delivery, make_context, invariant, events=events, thorough=True)) > 15
