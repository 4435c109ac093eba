"""Where an operator's repairs meet what a recheck has found, and where a deploy meets a recheck."""

from datetime import date
from decimal import Decimal
from typing import Annotated

import pytest
from pydantic import AfterValidator, AnyHttpUrl, AnyUrl, Field

from sagas import Gate, Parallel, Retry, Step, SubSaga, Transition, WaitFor, operations
from sagas.definition import registry
from sagas.engine.machines import MOST_UNDOS_KEPT
from sagas.errors import NotApplicable
from sagas.models import SagaEvent
from sagas.models.recheck import Recheck
from sagas.testing import drain
from tests.integration.test_long_lives import Phase, go, machine
from tests.integration.test_preflight import described, found, preflight  # noqa: F401
from tests.integration.test_rechecks import Landed, WaitsForPayment, needs_attention, recheck, start
from tests.lab.deploys import context
from tests.lab.provider import Order, Pay, Provider, Refuses
from tests.lab.sagas import Await, Go
from tests.support.sagas import declare, fresh

pytestmark = [pytest.mark.django_db, pytest.mark.slow]
DAY = 86_400
ONCE = Retry(attempts=1)


@pytest.fixture
def bank():
    return Provider()


class Ship(Step[Order]):
    irreversible = True

    def execute(self, ctx):
        pass


class Hold(Step[Order]):
    def execute(self, ctx):
        pass

    def compensate(self, ctx):
        pass


class Payout(Pay):
    irreversible, compensate, verify_compensate = True, None, Step.verify_compensate


@pytest.mark.parametrize("by_retry", [False, True], ids=["rechecked", "retried"])
def test_a_retry_does_not_repeat_a_payment_that_a_recheck_has_found(bank, by_retry):
    keys = []

    class Late(Pay):
        def execute(self, ctx):
            keys.append(ctx.saga.execute_key)
            return super().execute(ctx)

    bank.will(execute="refuse")
    saga = start(Ship(), Late(bank, retry=ONCE))
    bank.charges.append(keys[0])
    saga = recheck(saga)
    assert (saga.state, saga.mismatch is not None) == ("failed", True)
    with pytest.raises(NotApplicable, match="is in doubt"):
        operations.retry(saga, new_key=True)
    if by_retry:
        operations.retry(saga)
    else:
        operations.recheck(saga)
    drain(advance=120)
    assert (fresh(saga).state, bank.standing(), needs_attention(saga)) == ("completed", 1, False)


def billing(bank):
    bill = Transition(Phase.ON, on=Go, step=Pay(bank, retry=ONCE), to=Phase.ON, on_failure=Phase.ON, commit=True)
    declared = machine(bill, context=Order, recheck_after=[])
    declared.start({}, key="k")
    return declared


@pytest.mark.parametrize("by_hand", [False, True], ids=["retried", "marked done"])
def test_one_refund_by_hand_does_not_hide_a_machines_later_refunds(bank, by_hand):
    declared = billing(bank)
    bank.will(execute="lose_reply", verify_execute="raise", compensate="refuse")
    saga = go(declared)
    assert saga.state == "failed"
    if by_hand:
        bank.refunds.append((bank.charges[0], "by hand"))
    (operations.mark_done if by_hand else operations.retry)(saga)
    for _ in range(MOST_UNDOS_KEPT):
        bank.will(execute="lose_reply", verify_execute="raise")
        go(declared)
    go(declared)
    drain(advance=61)
    assert bank.standing() == 1
    bank.bounce()
    assert (recheck(saga, advance=61).state, bank.standing(), needs_attention(saga)) == ("waiting", 1, False)


@pytest.mark.parametrize("by_hand", [False, True], ids=["retried", "marked done"])
def test_a_committed_payment_by_hand_does_not_hide_a_machines_later_payments(bank, by_hand):
    pay = Payout(bank, retry=ONCE)
    declared = machine(
        Transition(Phase.ON, on=Go, step=pay, to=Phase.OWING),
        Transition(Phase.OWING, on=Go, to=Phase.ON, commit=True),
        context=Order,
    )
    declared.start({}, key="k")
    bank.will(execute="lose_reply", verify_execute="raise")
    saga = go(declared)
    assert saga.state == "failed"
    (operations.mark_done if by_hand else operations.retry)(saga)
    go(declared, 2)
    drain(advance=61)
    assert (fresh(saga).phase, bank.standing()) == ("owing", 2)
    bank.charges.pop()
    assert needs_attention(recheck(saga))


@pytest.mark.parametrize("is_found", ["after", "before"])
def test_resolving_another_stuck_undo_does_not_hide_a_bounced_refund(bank, is_found):
    warehouse = Provider()
    warehouse.will(compensate="refuse")
    saga = start(Pay(warehouse, "Reserve"), Pay(bank), Refuses())
    bank.bounce()
    if is_found == "before":
        recheck(saga)
    operations.resolve(saga, note="I have released the stock by hand.")
    recheck(saga, advance=61)
    assert (bank.standing(), needs_attention(saga)) == (1, True)


@pytest.mark.parametrize("how", ["left alone", "restarted", "erased"])
def test_an_unhandled_event_is_dismissed_through_its_saga(how):
    declared = declare(Refuses(), WaitsForPayment(), context=Order)
    saga = declared.start({}, key="k")
    drain()
    if how == "erased":
        operations.erase(saga)
    declared.send("k", Landed())
    if how == "restarted":
        operations.restart(saga)
    drain(advance=61)
    assert (SagaEvent.objects.unhandled().get().saga_id, needs_attention(saga)) == (saga.pk, True)
    operations.dismiss(saga, note="Refunded by hand.")
    operations.erase(saga)


@pytest.mark.parametrize("how", ["cancel", "timeout"])
@pytest.mark.parametrize("in_a_branch", [False, True])
def test_an_event_that_must_be_handled_needs_attention_if_its_step_never_gets_it(how, in_a_branch):
    received = []

    class Book(WaitFor[Order, Landed]):
        gate = Gate("ledger", rate="100/s")

        def receive(self, ctx, event):
            received.append(event)

    declared = declare(Parallel(Book(), Hold()) if in_a_branch else Book(), context=Order, timeout=600)
    saga = declared.start({}, key="k")
    drain()
    operations.pause(Book.gate)
    declared.send("k", Landed())
    drain()
    if how == "cancel":
        operations.cancel(saga)
    drain(advance=700)
    operations.resume(Book.gate)
    drain(advance=61)
    assert (fresh(saga).state, received) == ("compensated", [])
    assert (needs_attention(saga), SagaEvent.objects.unhandled().count()) == (True, 1)


def test_a_saga_whose_context_no_longer_loads_can_be_erased_after_a_recheck(bank):
    class Stricter(Order):
        country: str

    saga = start(Pay(bank, verify_timeout=60))
    declare(Pay(bank, verify_timeout=60), context=Stricter)
    assert needs_attention(recheck(saga, advance=3600))
    operations.dismiss(saga, note="It is old.")
    operations.erase(saga)


def test_preflight_lets_an_undone_group_go_that_no_recheck_asks_about(bank):
    registry.blueprints.clear()

    class Pays(SubSaga[Order, Order]):
        saga = declare(Pay(bank), context=Order, name="test.child")

        def context_for(self, ctx):
            return Order()

    pay = Pays()
    saga = declare(pay, Parallel(Hold(), name="Holds"), Refuses(), context=Order).start({})
    drain()
    assert Recheck.objects.exists()
    declare(pay, Refuses(), context=Order)
    findings = found()
    bank.bounce()
    drain(advance=3 * DAY)
    assert (fresh(saga).state, bank.standing(), needs_attention(saga)) == ("compensated", 0, False)
    assert findings == []


def tidy(value):
    return value


def tidied(kind, **limits):
    return Annotated[kind, AfterValidator(tidy), Field(**limits)]


def money(**limits):
    return Annotated[Decimal, Field(**limits)]


@pytest.mark.parametrize(
    ("old", "new", "value", "is_safe"),
    [
        pytest.param(money(max_digits=6, decimal_places=2), money(max_digits=6, decimal_places=4), "1234.56", False),
        pytest.param(tidied(Decimal), tidied(Decimal, gt=5), "1", False),
        pytest.param(tidied(date), tidied(date, gt=date(2020, 1, 1)), "2019-01-01", False),
        pytest.param(int | float, Annotated[int | float, Field(gt=5)], 1, False),
        pytest.param(AnyUrl, AnyHttpUrl, "ftp://example.com/a", False),
        pytest.param(money(multiple_of=Decimal("0.05")), money(multiple_of=Decimal("0.01")), "1.05", True),
        pytest.param(dict[int, int], dict[tidied(str), int], {1: 1}, True),
    ],
    ids=["whole digits", "bound after validator", "date after validator", "union", "scheme", "finer", "text keys"],
)
def test_since_agrees_with_what_loads(described, old, new, value, is_safe):  # noqa: F811
    registry.blueprints.clear()
    declare(Await(), context=context(size=old)).start({"size": value})
    since = described()
    declare(Await(), context=context(size=new))
    assert preflight()["ok"] == is_safe
    assert preflight(*since)["ok"] == is_safe
