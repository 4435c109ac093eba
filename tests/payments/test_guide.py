"""The code of docs/guides/payments.md. Every verdict is read from the provider's ledger."""

import threading
from collections import Counter
from datetime import timedelta

import httpx
import pytest

from sagas import operations, publish
from sagas.models import SagaEvent, SagaInstance
from sagas.testing import drain, explore
from tests.payments.provider import DECLINED_CARD, DROP, GOOD_CARD, lose_reply, webhook
from tests.support.sagas import fresh, outcomes
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow
PAY, REFUND = "POST /v1/payment_intents", "POST /v1/refunds"


@pytest.fixture
def guide(db, load):
    return load("payments.md")


@pytest.fixture
def sale(provider):
    def sale(number=GOOD_CARD):
        return {"customer": provider.post("customers")["id"], "card": provider.card(number), "cents": 1990}

    return sale


@pytest.fixture
def sell(guide, sale):
    def sell(key="order-7", number=GOOD_CARD, advance=120):
        saga = guide.SaleSaga.start(sale(number), key=key)
        drain(advance)
        return fresh(saga)

    return sell


@pytest.fixture
def tell(guide, rf):
    def tell(subject):
        assert guide.stripe_webhook(webhook(rf, subject)).status_code == 204
        drain(advance=6)

    return tell


def bounce(provider):
    (refund,) = [each for each in provider.all("refunds") if each["status"] != "failed"]
    return provider.post(f"refunds/{refund['id']}", status="failed")


def test_a_lost_reply_is_settled_by_asking_and_the_payment_is_found_by_its_id(sell, provider, proxy):
    proxy.once(PAY, lose_reply)
    saga = sell(advance=0)
    (payment,) = provider.all("payment_intents")
    assert (saga.state, provider.totals()) == ("completed", (1, 0))
    assert list(SagaInstance.objects.search(payment["id"])) == [saga]


def test_a_lost_request_is_repeated_only_after_the_settle_time(sell, provider, proxy):
    proxy.once(PAY, lambda forward: DROP)
    saga = sell(advance=55)
    assert (saga.state, provider.totals()) == ("running", (0, 0))
    drain(advance=10)
    assert (fresh(saga).state, provider.totals()) == ("completed", (1, 0))


def test_a_declined_card_is_a_definite_no(sell, provider):
    saga = sell(number=DECLINED_CARD)
    assert (saga.state, outcomes(saga), provider.totals()) == ("compensated", ["failed"], (0, 0))
    assert saga.last_error == "Your card was declined."


@pytest.mark.parametrize("reply_is_lost", [False, True])
@pytest.mark.parametrize(("cancel", "state"), [(False, "completed"), (True, "compensated")])
def test_a_payment_that_settles_later_is_woken_by_its_webhook(
    sell, tell, provider, proxy, reply_is_lost, cancel, state
):
    def settle_later(forward):
        payment = forward().json()
        provider.post(f"charges/{provider.all('charges')[0]['id']}", status="pending")
        return DROP if reply_is_lost else httpx.Response(200, json=provider.get(f"payment_intents/{payment['id']}"))

    proxy.once(PAY, settle_later)
    saga = sell(advance=300)
    if cancel:
        operations.cancel(saga)
        drain()
    assert fresh(saga).state == ("compensating" if cancel else "running")
    provider.post(f"charges/{provider.all('charges')[0]['id']}", status="succeeded")
    tell(provider.all("payment_intents")[0])
    assert (fresh(saga).state, provider.totals()) == (state, (1, cancel))


def test_a_refund_that_bounces_is_made_again_and_the_second_time_needs_an_operator(sell, tell, provider, proxy):
    saga = sell("unshippable")
    bounced = bounce(provider)
    for _ in range(2):
        tell(bounced)
    assert (fresh(saga).state, provider.totals(), len(set(proxy.keys["/v1/refunds"]))) == ("compensated", (1, 1), 2)
    drain(advance=60)
    tell(bounce(provider))
    assert (fresh(saga).state, provider.totals()) == ("failed", (1, 0))


def test_a_bounce_with_no_webhook_is_found_by_recheck_after(guide, sale, provider):
    saga = guide.PatientSaleSaga.start(sale(), key="unshippable")
    drain(advance=timedelta(days=8))
    bounce(provider)
    drain(advance=timedelta(days=23))
    assert (fresh(saga).state, provider.totals()) == ("compensated", (1, 1))


def test_a_charge_that_lands_after_its_undo_is_refunded(sell, tell, provider, proxy):
    delayed = []
    proxy.once(PAY, delayed.append)
    operations.cancel(saga := sell(advance=0))
    drain(advance=120)
    assert (fresh(saga).state, provider.totals()) == ("compensated", (0, 0))
    tell(delayed[0]().json())
    assert (fresh(saga).state, provider.totals()) == ("compensated", (1, 1))


@pytest.mark.parametrize("found_by", ["webhook", "audit"])
def test_a_dispute_needs_attention_until_it_is_dismissed(sell, tell, provider, command, found_by):
    saga = sell()
    provider.post(f"charges/{provider.all('charges')[0]['id']}", disputed=True)
    dispute = {"object": "dispute", "metadata": {}, "payment_intent": saga.context.payment_id}
    if found_by == "webhook":
        tell(dispute)
    else:
        command("recheck", "--type", "sales.stripe", "--since", "30d")
        drain()
    assert (list(SagaInstance.objects.needs_attention()), provider.totals()) == ([saga], (1, 0))
    command("dismiss", "order-7", "--note", "We accepted the dispute")
    tell(dispute)
    assert not SagaInstance.objects.needs_attention().exists()


def test_the_webhook_refuses_a_wrong_signature_and_ignores_what_is_not_ours(guide, sell, tell, provider, rf):
    saga = sell()
    (payment,) = provider.all("payment_intents")
    assert guide.stripe_webhook(webhook(rf, payment, secret="another")).status_code == 400
    assert guide.stripe_webhook(rf.post("/")).status_code == 400
    for subject in {"object": "balance"}, {"object": "refund", "metadata": {"saga": "unknown"}}:
        tell(subject)
    assert outcomes(saga) == ["succeeded", "succeeded"]


def test_a_transfer_that_matches_no_saga_needs_attention(guide):
    assert list(SagaEvent.objects.unhandled().filter(pk=publish(guide.TransferArrived(cents=5), key="7")[0].pk))


def test_explore(guide, sale, provider):
    def make_context():
        provider.clear()
        return sale()

    def invariant(saga):
        assert provider.totals() in ([(1, 0)] if saga.state == "completed" else [(0, 0), (1, 1)])

    cases = explore(guide.SaleSaga, make_context, invariant, thorough=True)
    assert "Charge times out, and its request arrives after its undo" in cases


def wrong_checkouts(count, guide, sale, provider, proxy):
    """Runs checkouts on workers, of which a quarter cannot be shipped. Returns those that the ledger contradicts.

    Of every five requests to pay or to refund, one loses its reply and one is lost itself. So are some of the answers.
    """
    calls, lost, lock = Counter(), Counter(), threading.Lock()

    def rule(call, forward):
        call = call.partition("?")[0]
        with lock:
            calls[call] += 1
            turn = calls[call] % (5 if call in (PAY, REFUND) else 50)
            lost[call] += turn == 1
        return lose_reply(forward) if turn == 1 else DROP if turn == 3 else forward()

    proxy.rule = rule
    for number in range(count):
        card = DECLINED_CARD if number % 10 == 9 else GOOD_CARD
        guide.SaleSaga.start(sale(card), key=f"{'order' if number % 4 else 'unshippable'}-{number}")
    eventually(lambda: not SagaInstance.objects.active().exists(), timeout=200, pause=0.25)

    states = {str(pk): state for pk, state in SagaInstance.objects.values_list("pk", "state")}
    ended = Counter(states.values())
    assert ended["completed"] + ended["compensated"] == count
    assert (ended["completed"] > count / 2, lost[PAY] >= count / 5, lost[REFUND] >= count / 25) == (True, True, True)
    right, ledger = {"completed": [(1, 0)], "compensated": [(0, 0), (1, 1)]}, provider.ledger()
    return [(state, ledger.get(pk)) for pk, state in states.items() if ledger.get(pk, (0, 0)) not in right[state]]


@pytest.mark.timeout(300)
def test_200_checkouts_through_lost_replies_are_each_paid_once_or_not_at_all(cluster, load, sale, provider, proxy):
    # localstripe does not lag, and the proxy delays nothing.
    guide = load("payments.md", cluster, settle_time=1)
    assert wrong_checkouts(200, guide, sale, provider, proxy) == []


@pytest.mark.timeout(300)
def test_without_the_questions_customers_pay_twice(cluster, load, sale, provider, proxy):
    guide = load("payments.md", cluster, verify_execute=None, verify_compensate=None)
    assert ("completed", (2, 0)) in wrong_checkouts(30, guide, sale, provider, proxy)
