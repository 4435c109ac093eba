"""The helpers that users test their sagas with."""

from datetime import timedelta

import pytest
from django.db import transaction
from django.test import TestCase, TransactionTestCase
from django.utils import timezone

from sagas import Retry, SagaContext, SagaState, Step, _clock, operations
from sagas.errors import InvalidArgument
from sagas.models import SagaInstance
from sagas.testing import assert_ran, drain, explore, fail_step, fail_undo
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.sagas import Go, Plain, Sleeps, Waits
from tests.lab.script import Final, Scripted
from tests.support.sagas import declare, fresh


class TimeDoesNotLeak:
    def check(self):
        assert abs(_clock.now() - timezone.now()) < timedelta(minutes=1)
        saga = Sleeps.start({}, delay=timedelta(days=2))
        drain(advance=timedelta(days=1))
        assert fresh(saga).state == "pending"
        drain(advance=timedelta(days=1, seconds=2))
        assert_ran(saga, ["A", "Sleep", "C"])

    test_one = test_another = check


class TestInATestCase(TimeDoesNotLeak, TestCase):
    pass


class TestInATransactionTestCase(TimeDoesNotLeak, TransactionTestCase):
    pass


def test_faults_strike_only_inside_their_block(db):
    saga = Plain.start({})
    with fail_step("C"), fail_undo("B", error=ConnectionError("down")):
        drain(advance=1)
    assert (fresh(saga).state, fresh(saga).last_error) == ("failed", "ConnectionError: down")
    operations.retry(saga)
    with fail_undo("A", error=ValueError, times=1):
        drain(advance=1)
    assert_ran(saga, ["A", "B", "C", *["undo B"] * 4, "undo A", "undo A"])
    with pytest.raises(AssertionError, match=r"undo B: failed \(ConnectionError: down\)"):
        assert_ran(saga, ["A"])
    with pytest.raises(InvalidArgument, match="Did you mean 'ChargePayment'"):
        fail_step("ChargePaymnt")


def test_drain_runs_a_steps_on_commit_callbacks(db):
    called = []

    class Notifies(Scripted):
        def execute(self, ctx):
            transaction.on_commit(lambda: called.append(self.name))
            assert self.name == "A"

    declare(Notifies("A", atomic=True), Notifies("B", atomic=True)).start({})
    drain()
    assert called == ["A"]


@pytest.mark.parametrize("state", SagaState)
def test_a_factorys_saga_can_be_taken_further_by_the_engine(db, state):
    saga = SagaInstanceFactory(saga_type="lab.plain", state=state, context={"done": ["x"]})
    assert (fresh(saga).state, fresh(saga).context.done) == (state, ["x"])
    if state == "failed":
        operations.retry(saga)
    drain()
    ends = {"pending": "completed", "running": "completed", "compensating": "compensated", "failed": "compensated"}
    assert fresh(saga).state == ends.get(state, state)


class Bank:
    def __init__(self):
        self.balance, self.charges, self.refunded = 0, set(), set()

    def charge(self, key):
        if key is None or key not in self.charges:
            self.balance += 10
            self.charges.add(key)
        return "ch_1"

    def refund(self, charge_key):
        if charge_key in self.charges - self.refunded:
            self.balance -= 10
            self.refunded.add(charge_key)


class Sale(SagaContext):
    payment_id: str | None = None


bank = Bank()


class ChargeOnly(Step[Sale]):
    retry = Retry(attempts=2)

    def execute(self, ctx):
        ctx.payment_id = bank.charge(ctx.saga.idempotency_key)


class Charge(ChargeOnly):
    def compensate(self, ctx):
        bank.refund(ctx.saga.execute_key)


class RefundsTwice(Charge):
    def compensate(self, ctx):
        bank.balance -= 10 * (ctx.saga.execute_key in bank.charges)


class ChargesWithNoKey(Charge):
    def execute(self, ctx):
        bank.charge(None)

    def compensate(self, ctx):
        bank.refund(None)


class NeedsItsResult(Charge):
    def compensate(self, ctx):
        ctx.payment_id.upper()
        super().compensate(ctx)


class Ship(Step[Sale]):
    def execute(self, ctx):
        pass


def explore_with(charge):
    def make_context():
        assert not SagaInstance.objects.exists()
        bank.__init__()
        return Sale()

    def invariant(saga):
        return bank.balance == (10 if saga.state == "completed" else 0)

    return explore(declare(charge(name="Charge"), Ship(), context=Sale), make_context, invariant)


def test_explore_tries_each_fault_and_passes_a_sound_saga(db):
    assert set(explore_with(Charge)) >= {
        "no fault",
        "Ship fails",
        "Charge times out before its effect",
        "Charge times out after its effect",
        "Charge is delivered twice",
        "a cancel arrives before the first step",
        "a cancel arrives during Ship",
        "Ship fails, then the undo of Charge fails",
        "Ship fails, then the undo of Charge is delivered twice",
    }
    assert not SagaInstance.objects.exists()


@pytest.mark.parametrize(
    ("charge", "report"),
    [
        (
            RefundsTwice,
            "then the undo of Charge is delivered twice\nThe saga is compensated. The invariant returned False",
        ),
        (ChargesWithNoKey, "Case: Charge is delivered twice\nThe saga is completed.*\n  Charge: lost"),
        (ChargeOnly, "Case: Ship fails\nThe saga is compensated"),
        (NeedsItsResult, r"Case: Charge times out before its effect\nThe saga is failed(.|\n)*AttributeError"),
    ],
)
def test_explore_finds_the_bug_and_names_the_fault(db, charge, report):
    with pytest.raises(AssertionError, match=report):
        explore_with(charge)


def test_explore_needs_the_events_that_a_saga_waits_for(db):
    with pytest.raises(AssertionError, match="waits for ever in Await"):
        explore(Waits, dict, bool)
    assert "a cancel arrives while it waits in Await" in explore(Waits, dict, bool, events=[Go()])


def test_explore_retries_forward_past_an_irreversible_step(db):
    states = set()
    explore(declare(Final("A", irreversible=True), Final("B")), dict, lambda saga: states.add(saga.state))
    assert states == {"completed", "compensated"}
