"""The sagas of a chaos run that pay through the provider with no idempotency keys, and so rely on their questions."""

import os
import random
import signal
import time

from sagas import ForEach, Gate, Parallel, Result, Retry, Saga, SagaContext, Step
from tests.chaos import offers, provider
from tests.chaos.barriers import number_of

ACQUIRER = Gate("acquirer", concurrency=8)
_reader = provider.Reader()


class Purchase(SagaContext):
    #: Each step stores its payment's id in the field that has its name.
    price: str = ""
    tip: str = ""
    payout: str = ""
    #: An operator can correct this.
    card: int = 1


def _freeze_if_offered():
    if offers.take(f"freeze {os.getpid()}"):
        signal.raise_signal(signal.SIGSTOP)


class Pays(Step[Purchase]):
    settle_time = provider.EXPIRY + provider.LAG + 0.5

    def execute(self, ctx):
        if (roll := random.random()) < 0.06:
            return Result.failure("The card was declined.")
        if roll < 0.2:
            return Result.needs_operator("The card has expired.", fields=["card"])
        setattr(ctx, self.name.lower(), self.send(ctx, "charge"))
        return None

    def verify_execute(self, ctx):
        found = self.search(ctx)
        setattr(ctx, self.name.lower(), "".join(found[:1]))
        return bool(found)

    def verify_compensate(self, ctx):
        return not self.search(ctx)

    def search(self, ctx):
        if random.random() < 0.05:
            raise ConnectionError("The search is down.")
        return _reader.search(str(ctx.saga.id), ctx.saga.execute_key)

    def send(self, ctx, kind, **facts):
        info, sent_at, roll = ctx.saga, time.monotonic(), random.random()
        # A process may have been frozen just before this step. The provider's promise holds only for a request that was
        # sent under the lease, and `cancel_requested` is also true once that is lost.
        if info.cancel_requested or roll < 0.1:
            raise ConnectionError("The request was lost.")
        if roll > 0.7:
            _freeze_if_offered()
        whose = {"saga": str(info.id), "step": self.name, "execute_key": info.execute_key}
        entry = provider.request(kind, sent_at, **whose, **facts)
        _freeze_if_offered()
        if roll < 0.35:
            raise ConnectionError("The reply was lost.")
        return entry


if os.environ.get("CHAOS_QUESTIONS") == "off":
    Pays.verify_execute = Pays.verify_compensate = None


class Payout(Pays):
    irreversible = True


class Price(Pays):
    def compensate(self, ctx):
        """It refunds a payment whose id it knows without looking, so only the engine keeps it from refunding twice."""
        if random.random() < 0.05:
            return Result.failure("The refund was declined.")
        known = getattr(ctx, self.name.lower())
        for charge in [known] if known else self.search(ctx):
            self.send(ctx, "refund", charge=charge)
        return None


class GatedPrice(Price):
    gate = ACQUIRER


class Tip(Price):
    optional = True
    retry = Retry(attempts=1)


class Inspect(Step[Purchase]):
    def execute(self, ctx):
        return Result.failure("The goods are damaged.") if random.random() < 0.35 else None


class Paying(Saga[Purchase]):
    retry = compensation_retry = Retry(attempts=3, delay=0.05)
    recheck_after = [2]


class Checkout(Paying):
    name = "chaos.checkout"
    steps = [GatedPrice(name="Price"), Tip(), Inspect()]

    def locks(self, ctx):
        return [f"customer:{number_of(ctx) % 200}"]


class Withdrawal(Paying):
    name = "chaos.withdrawal"
    steps = [Price(), Payout()]


class Instalment(Paying):
    name = "chaos.instalment"
    steps = [Price(), Inspect()]


class Instalments(ForEach[Purchase, Purchase]):
    saga = Instalment
    concurrency = 2
    tolerate_failures = True

    def contexts_for(self, ctx):
        return [Purchase(), Purchase()]


class Plan(Paying):
    name = "chaos.plan"
    steps = [Instalments(), Parallel(Price(), Inspect(), name="Deposit")]


#: The charges of a completed saga, apart from its tip and its children's.
CHARGES = {
    Checkout.name: ["Price"],
    Withdrawal.name: ["Payout", "Price"],
    Instalment.name: ["Price"],
    Plan.name: ["Price"],
}
