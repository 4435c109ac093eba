"""The code of docs/guides/checkout.md: its view on a real worker, and its saga under `drain` and `explore`."""

import threading
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType

import httpx
import pytest
from django.db import connection, connections
from django.test import Client
from django.urls import path

from sagaproject.shop.models import Order
from sagas import errors, operations
from sagas.models import SagaInstance
from sagas.testing import drain, explore
from tests.payments.provider import DECLINED_CARD, GOOD_CARD, lose_reply, webhook
from tests.support.sagas import ended, fresh, outcomes
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow
OPEN, REFUND = "POST /v1/payment_intents", "POST /v1/refunds"


def bad_gateway(forward):
    return httpx.Response(502, text="<h1>Bad Gateway</h1>")


def pay(provider, secret, card=GOOD_CARD):
    """Does what Stripe's form does in the browser, and returns the payment as it then is."""
    (payment,) = [each["id"] for each in provider.all("payment_intents") if each["client_secret"] == secret]
    provider.post(f"payment_intents/{payment}", payment_method=provider.card(card))
    provider.http.post(f"/v1/payment_intents/{payment}/confirm")
    return provider.get(f"payment_intents/{payment}")


def settle_later(provider, status="pending"):
    def rule(forward):
        return httpx.Response(200, json=provider.post(f"refunds/{forward().json()['id']}", status=status))

    return rule


class Shop:
    """A site under ATOMIC_REQUESTS with the guide's views, and one cart."""

    def __init__(self, guide, settings, monkeypatch):
        self.guide, self.cart = guide, Order.objects.create(reference="cart-7")
        self.cart.cents = 1990
        guide.cart_of = lambda request: self.cart
        monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", True)
        settings.ROOT_URLCONF = urls = ModuleType("urls")
        urls.urlpatterns = [
            path("", guide.stripe_webhook),
            path("pay/", guide.checkout),
            path("atomic/", lambda request: guide.checkout(request)),
        ]

    def press_pay(self):
        response = Client().post("/pay/")
        return response.status_code, response.json().get("client_secret")

    def double_click(self):
        together = threading.Barrier(2)

        def click(_):
            together.wait()
            try:
                return self.press_pay()
            finally:
                connections.close_all()

        with ThreadPoolExecutor(2) as pool:
            return sorted(pool.map(click, range(2)))

    def tell(self, subject):
        assert webhook(Client(), subject).status_code == 204


def test_a_checkout_goes_through_a_502_a_double_click_and_a_declined_card(
    cluster, load, provider, proxy, settings, monkeypatch
):
    shop = Shop(load("checkout.md", cluster), settings, monkeypatch)
    proxy.once(OPEN, bad_gateway)
    (joined, secret), (created, same_secret) = shop.double_click()
    first = SagaInstance.objects.get()
    assert (joined, created, same_secret, len(provider.all("payment_intents"))) == (200, 201, secret, 1)
    assert outcomes(first, "OpenPayment") == ["in_doubt", "succeeded"]

    # Each poll is minutes away, so only a webhook can end these waits in time.
    eventually(lambda: "pending" in outcomes(first))
    shop.tell(declined := pay(provider, secret, DECLINED_CARD))
    assert (ended(first).state, provider.get(f"payment_intents/{declined['id']}")["status"]) == (
        "compensated",
        "canceled",
    )

    status, new_secret = shop.press_pay()
    second = shop.guide.CheckoutSaga.find("cart-7-try-2")
    assert (status, new_secret != secret) == (201, True)
    shop.cart.cents += 1
    assert shop.press_pay() == (409, None)
    eventually(lambda: "pending" in outcomes(second))
    shop.tell(pay(provider, new_secret))
    assert (ended(second).state, provider.totals()) == ("completed", (1, 0))

    shop.cart = Order.objects.create(reference="unshippable")
    shop.cart.cents = 500
    proxy.once(REFUND, settle_later(provider))
    shop.tell(pay(provider, shop.press_pay()[1]))
    third = shop.guide.CheckoutSaga.find("unshippable-try-1")
    eventually(lambda: third.history.filter(direction="compensate", outcome="pending").exists())
    assert fresh(third).state == "compensating"
    shop.tell(provider.post(f"refunds/{provider.all('refunds')[0]['id']}", status="succeeded"))
    assert (ended(third).state, provider.ledger()[str(third.pk)]) == ("compensated", (1, 1))

    shop.cart = Order.objects.create(reference="refused")
    shop.cart.cents = -1
    assert shop.press_pay() == (502, None)


def test_the_view_must_opt_out_of_the_requests_transaction(transactional_db, load, settings, monkeypatch, client):
    Shop(load("checkout.md"), settings, monkeypatch)
    with pytest.raises(errors.InsideTransaction, match="non_atomic_requests"):
        client.post("/atomic/")
    assert not SagaInstance.objects.exists()


@pytest.fixture
def guide(db, load):
    return load("checkout.md")


def opened(guide, key="cart-7"):
    saga = guide.CheckoutSaga.start({"cents": 1990}, key=key)
    drain(advance=10)
    return saga, fresh(saga).context.client_secret.get_secret_value()


def test_a_cart_whose_saga_was_erased_is_not_paid_again(transactional_db, load, provider, settings, monkeypatch):
    shop = Shop(load("checkout.md"), settings, monkeypatch)
    saga, secret = opened(shop.guide, "cart-7-try-1")
    pay(provider, secret)
    drain(advance=3600)
    assert operations.erase(saga).state == "completed"
    assert (shop.press_pay(), provider.totals()) == ((410, None), (1, 0))


def test_a_customer_who_leaves_cannot_pay_after_an_hour(guide, provider, proxy):
    proxy.once(OPEN, lose_reply)
    saga, secret = opened(guide)
    drain(advance=3600)
    assert (fresh(saga).state, pay(provider, secret)["status"], provider.totals()) == (
        "compensated",
        "canceled",
        (0, 0),
    )


def test_a_payment_that_overtakes_its_cancellation_is_refunded(guide, provider, proxy):
    saga, secret = opened(guide)
    proxy.once(OPEN, lambda forward: pay(provider, secret) and forward())
    operations.cancel(saga)
    drain(advance=120)
    assert (fresh(saga).state, provider.totals()) == ("compensated", (1, 1))


@pytest.mark.parametrize("while_pending", [False, True])
def test_a_refund_that_fails_is_made_again_under_a_new_key(guide, provider, proxy, rf, while_pending):
    saga, secret = opened(guide, "unshippable")
    if while_pending:
        proxy.once(REFUND, settle_later(provider))
    pay(provider, secret)
    drain(advance=400)
    guide.stripe_webhook(webhook(rf, provider.post(f"refunds/{provider.all('refunds')[0]['id']}", status="failed")))
    drain(advance=120)
    assert (fresh(saga).state, provider.totals(), len(set(proxy.keys["/v1/refunds"]))) == ("compensated", (1, 1), 2)


def test_refunds_that_keep_failing_reach_an_operator(guide, provider, proxy):
    saga, secret = opened(guide, "unshippable")
    for _ in range(4):
        proxy.once(REFUND, settle_later(provider, "failed"))
    pay(provider, secret)
    drain(advance=4 * 3600)
    assert (fresh(saga).state, len(provider.all("refunds"))) == ("failed", 3)


def test_explore(guide, provider, proxy):
    def pay_after_the_first_look(call, forward):
        reply = forward()
        if call.startswith("GET /v1/payment_intents/") and reply.json()["payment_method"] is None:
            pay(provider, reply.json()["client_secret"])
        return reply

    def make_context():
        provider.clear()
        return {"cents": 1990}

    def invariant(saga):
        assert provider.totals() in ([(1, 0)] if saga.state == "completed" else [(0, 0), (1, 1)])
        if saga.context.client_secret:
            assert provider.get(f"payment_intents/{saga.context.payment_id}")["status"] in ("succeeded", "canceled")

    proxy.rule = pay_after_the_first_look
    cases = explore(guide.CheckoutSaga, make_context, invariant, thorough=True)
    assert "a cancel arrives during AwaitPayment" in cases
