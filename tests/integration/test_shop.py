"""The demo's sagas, tested as a user would test theirs."""

import io
import math
import re
import uuid

import httpx
import pytest
from django.core import checks
from django.core.management import call_command

from sagaproject import settings as demo_settings
from sagaproject import signatures
from sagaproject.gateway.webhooks import notification
from sagaproject.providers import courier, switches
from sagaproject.providers.models import Reservation, Shipment, Stock
from sagaproject.providers.payments import CardDeclined, Payments, http
from sagaproject.shop.catalog import stock_the_shop
from sagaproject.shop.management.commands.renew_subscriptions import context_for
from sagaproject.shop.models import Invoice, Order, StoredAlert, Subscription
from sagaproject.shop.sagas import Delivery, OrderSaga, RenewalSaga
from sagaproject.shop.sagas.delivery import Delivered, PickedUp, VisitMissed
from sagaproject.shop.sagas.order import OrderDecided
from sagaproject.shop.sagas.reservation import LineSaga
from sagas import operations
from sagas.models import HistoryEntry, SagaInstance
from sagas.testing import assert_ran, drain, explore, fail_step
from sagas.testing.factories import SagaInstanceFactory
from tests.support.gateway import gateway  # noqa: F401
from tests.support.pages import text
from tests.support.sagas import fresh, outcomes

MACHINE = {"lines": [{"sku": "machine", "quantity": 1, "price": 649}], "address": "1 Example Street"}


@pytest.fixture(autouse=True)
def _shop(db, gateway, configure):  # noqa: F811
    configure(DEFAULTS="0.3")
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


@pytest.fixture
def settle(gateway, client, settings):  # noqa: F811
    """Lets the payment provider's time pass, and delivers its webhooks."""

    def settle():
        for webhook, reference in gateway.ledger.settle(math.inf).items():
            body, headers = notification(reference, settings.PAYMENTS_WEBHOOK_SECRET)
            assert client.post("/webhooks/payments/", body, "application/json", headers=headers).status_code == 204
            gateway.ledger.forget_webhook(webhook)
        drain()

    return settle


@pytest.fixture
def shown(client):
    return lambda saga: text(client.get(f"/orders/{saga.key}/"))


def charges(reference):
    """No rollback reaches the payment provider's ledger, so it is asked about one purchase."""
    return [charge.state for charge in Payments().charges(reference)]


def in_effect(saga):
    reserved, booked = (model.objects.filter(state="in effect").count() for model in (Reservation, Shipment))
    return [reserved, charges(saga.key).count("charged"), booked]


def all_or_nothing(saga):
    done = int(saga.state == "completed")
    assert in_effect(saga) == [done] * 3
    assert sum(1000 - stock.available for stock in Stock.objects.exclude(sku="grinder")) == done
    return done


def test_the_demos_sagas_pass_the_system_checks():
    assert [each.msg for each in checks.run_checks() if str(each.obj).startswith("shop.")] == []


def test_downloads_need_no_courier(order):
    assert_ran(order(guide=1), ["CreateOrder", "ChargePayment", "ConfirmOrder"])


def test_a_declined_card_is_not_refunded(order):
    switches.set_only("card")
    forward = ["CreateOrder", "EstimateDelivery", "ReserveLine", "ChargePayment"]
    assert_ran(order(beans=1), [*forward, "undo ReserveLine", "undo CreateOrder"])


def test_a_line_that_is_out_of_stock_releases_the_line_before_it(order, client):
    saga = order(beans=1, machine=1001)
    assert (saga.state, Stock.objects.get(sku="beans").available) == ("compensated", 1000)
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


def test_a_charge_whose_reply_is_lost_is_found_by_asking(order):
    switches.set_only("drop")
    saga = order(beans=1)
    assert (saga.state, charges(saga.key), saga.context.payment_id) == ("completed", ["charged"], "ch_000001")
    assert outcomes(saga, "ChargePayment") == ["in_doubt", "confirmed"]


@pytest.mark.parametrize("also", [[], ["drop"]])
def test_a_payment_that_settles_later_goes_on_when_its_webhook_comes(order, settle, shown, also):
    switches.set_only("later", *also)
    saga = order(beans=1)
    assert (saga.state, in_effect(saga)) == ("running", [1, 0, 0])
    settle()
    assert (fresh(saga).state, in_effect(saga)) == ("completed", [1, 1, 1])
    assert "Card charge pending, then charged" in shown(saga)


def test_a_payment_that_is_cancelled_before_it_settles_never_does(order, settle):
    switches.set_only("later")
    operations.cancel(saga := order(beans=1))
    drain()
    settle()
    assert (fresh(saga).state, charges(saga.key)) == ("compensated", ["voided"])


@pytest.mark.parametrize("webhook_comes", [True, False])
def test_a_refund_that_bounces_is_made_again(order, settle, shown, gateway, webhook_comes):  # noqa: F811
    switches.set_only("courier", "bounce")
    saga = order(beans=1)
    if webhook_comes:
        settle()
    else:
        gateway.ledger.settle(math.inf)
        drain(advance=600)
    assert (fresh(saga).state, SagaInstance.objects.needs_attention().count()) == ("compensated", 0)
    assert "Card charge charged, then refunded, then bounced, then refunded" in shown(saga)


def test_a_disputed_charge_needs_attention_until_it_is_dismissed(order, settle):
    switches.set_only("dispute")
    saga = order(guide=1)
    settle()
    assert (list(SagaInstance.objects.needs_attention()), charges(saga.key)) == ([saga], ["disputed"])
    operations.dismiss(saga, note="We accept it.")
    assert not SagaInstance.objects.needs_attention().exists()


def test_the_payments_webhook_refuses_what_the_provider_did_not_send(client, settings):
    def post(body, headers):
        return client.post("/webhooks/payments/", body, "application/json", headers=headers).status_code

    assert post(*notification("r", "another secret")) == 403
    assert post(b"[]", {"Payments-Signature": signatures.sign(b"[]", settings.PAYMENTS_WEBHOOK_SECRET)}) == 400


def test_a_line_whose_release_fails_is_repaired_by_a_retry(order, shown):
    switches.set_only("courier", "release")
    saga = order(beans=1)
    assert (saga.state, SagaInstance.objects.get(saga_type=LineSaga.name).state) == ("failed", "failed")
    assert "Stock reservation in effect (beans)" in shown(saga)
    switches.set_only()
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, in_effect(saga)) == ("compensated", [0, 0, 0])


def test_the_next_order_for_a_scarce_product_waits_and_gets_what_the_first_gives_back(order, shown):
    first, second = order(grinder=5), order(grinder=1)
    assert ["yours waits" in shown(saga) for saga in (first, second)] == [False, True]
    for saga in first, second:
        OrderSaga.send(saga.key, OrderDecided(approved=saga is second, by="finance"))
    drain()
    assert (fresh(first).state, fresh(second).state) == ("compensated", "completed")


def test_an_order_that_is_cancelled_before_its_first_step_is_cancelled(client, shown):
    client.post("/", {"reference": uuid.uuid4(), "guide": 1})
    operations.cancel(saga := SagaInstance.objects.get())
    drain()
    assert (
        Order.objects.get().status,
        "CreateOrder" in [each.step for each in saga.history.filter(kind="attempt")],
    ) == ("cancelled", False)
    assert "Your order is cancelled We cancelled it." in shown(saga)


def test_the_third_missed_visit_is_counted_and_shows_on_the_order(order, shown, admin_client):
    saga = order(beans=1)
    for event in PickedUp(), *[VisitMissed()] * 3:
        Delivery.send(saga.context.tracking, event)
    drain()
    assert "Missed visits: 3. It needs an operator." in shown(saga)
    assert "Failed shop.delivery" in text(admin_client.get("/admin/shop/order/"))


@pytest.mark.parametrize("in_bulk", [False, True])
def test_an_order_cannot_be_deleted_until_its_saga_has_ended(order, admin_client, in_bulk):
    saga, pk = order(machine=1), Order.objects.get().pk
    page = "/admin/shop/order/" + ("" if in_bulk else f"{pk}/delete/")
    form = {"post": "yes", "action": "delete_selected", "_selected_action": pk}
    assert f"shop.order {saga.key}" in text(admin_client.post(page, form))
    assert Order.objects.exists()
    operations.cancel(saga)
    drain()
    admin_client.post(page, form)
    assert not Order.objects.exists()


@pytest.mark.parametrize(
    ("faults", "beans", "words"),
    [
        ([], 1001, "Your order is cancelled We do not have 1001 of “beans” in stock."),
        (["card"], 1, "Your order is cancelled The card was declined."),
        (["drop", "courier"], 1, "Your order is cancelled The courier is taking no bookings."),
        (["courier", "refund"], 1, "We are looking into your order The courier is taking no bookings. We could not"),
    ],
)
def test_the_customer_is_told_why(order, shown, faults, beans, words):
    switches.set_only(*faults)
    assert words in shown(order(beans=beans))


def test_the_customer_is_told_of_a_resolved_order_and_sees_no_exception(order, shown):
    switches.set_only("refund")
    with fail_step("BookCourier", error=KeyError("internal")):
        operations.resolve(saga := order(beans=1), note="Refunded by hand.")
    page = shown(saga)
    assert "Our staff have closed your order There was a technical fault on our side." in page
    assert ("internal" in page, "403" in page.replace(saga.key, "")) == (False, False)


def test_a_switch_that_is_ticked_counts_for_the_order_without_being_set_first(order, client):
    (form,) = re.findall(r"<form.*?</form>", client.get("/").text, re.DOTALL)
    assert all(f'name="{name}"' in form for name in ("beans", "has_faults", "faults"))
    assert order(beans=1, has_faults=True, faults="card").state == "compensated"
    assert order(beans=1, has_faults=True).state == "completed"


def test_a_form_that_is_sent_again_with_other_contents_says_so_and_can_place_a_second_order(client):
    form = {"reference": uuid.uuid4(), "guide": 1}
    client.post("/", form)
    page = client.post("/", {**form, "guide": 2})
    assert f'has already placed <a href="/orders/{form["reference"]}/">an order</a>' in page.text
    assert [order.amount for order in Order.objects.all()] == [9]
    client.post("/", {name: page.context["form"][name].value() for name in form})
    assert sorted(order.amount for order in Order.objects.all()) == [9, 18]


def test_a_bad_address_is_corrected_and_the_order_completes_with_one_charge(order, shown):
    saga = order(beans=1, address="Example Street")
    assert (saga.state, in_effect(saga)) == ("failed", [1, 1, 0])
    assert "it has no house number. A person will put that right" in shown(saga)
    operations.retry(saga, context={"address": "7 Example Street"})
    drain()
    assert (fresh(saga).state, charges(saga.key)) == ("completed", ["charged"])
    assert "Shipment in effect (7 Example Street)" in shown(saga)


def test_an_alert_and_its_all_clear_can_be_seen_by_staff(order, configure, client, admin_client):
    configure(ALERTS=demo_settings.SAGAS["ALERTS"][:1])
    sagas = [order(beans=1, address="Example Street") for _ in range(2)]
    assert list(StoredAlert.objects.values_list("resolved", flat=True)) == [False]
    assert f"{StoredAlert.objects.get().title} Open" in text(admin_client.get("/alerts/"))
    assert client.get("/alerts/").status_code == 302
    for saga in sagas:
        operations.cancel(saga)
    drain(advance=600)
    assert f"{StoredAlert.objects.get().title} Resolved" in text(admin_client.get("/alerts/"))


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


@pytest.mark.slow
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
    page = client.post(
        "/providers/", {"has_faults": "True", "faults": "card", "next": f"/orders/{saga.key}/"}, follow=True
    ).text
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


def test_the_webhook_drives_a_delivery_and_only_when_signed(order, client, settings):
    tracking = order(beans=1).context.tracking

    def post(call):
        headers = {"Courier-Signature": call["signature"]}
        return client.post("/webhooks/courier/", call["body"], "application/json", headers=headers).status_code

    missed, delivered = courier.notification(tracking, "missed"), courier.notification(tracking, "delivered")
    assert post({**missed, "body": delivered["body"]}) == post({**missed, "signature": "é"}) == 403
    too_old = signatures.sign(missed["body"].encode(), settings.COURIER_WEBHOOK_SECRET, "1")
    assert post({**missed, "signature": too_old}) == 403
    assert {post(call) for call in (missed, missed, delivered, courier.notification(tracking, "picked up"))} == {204}
    drain()
    delivery = SagaInstance.objects.get(key=tracking)
    assert (delivery.state, delivery.context.missed_visits, Order.objects.get().status) == ("completed", 1, "delivered")


def test_renewing_twice_renews_once():
    for _ in range(2):
        call_command("renew_subscriptions", stdout=io.StringIO())
    drain()
    assert (SagaInstance.objects.get().history.count(), Invoice.objects.get().status) == (5, "paid")


@pytest.mark.slow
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
@pytest.mark.timeout(600)
def test_explore_a_renewal():
    before = Subscription.objects.get()

    def invariant(saga):
        done = all_or_nothing(saga)
        assert list(Invoice.objects.exclude(status="void").values_list("status", flat=True)) == ["paid"] * done
        assert (Subscription.objects.get().paid_until - before.paid_until).days == 30 * done

    assert len(explore(RenewalSaga, lambda: context_for(before), invariant, thorough=True)) > 50


@pytest.mark.slow
def test_explore_a_delivery():
    def invariant(saga):
        if saga.state == "completed":
            assert (Order.objects.get().status, saga.context.missed_visits) == ("delivered", 1)

    def make_context():
        return {"order": Order.objects.create(reference="1").reference}

    events = [PickedUp(), VisitMissed(), Delivered()]
    assert len(explore(Delivery, make_context, invariant, events=events, thorough=True)) > 15
