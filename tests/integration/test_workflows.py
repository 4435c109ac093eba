"""Whole workflows, written as a user would write them, against a provider that honours idempotency keys."""

from datetime import timedelta

import pytest

from sagas import ForEach, If, Parallel, Result, Saga, SagaContext, Step, SubSaga
from sagas.testing import drain, explore, fail_step
from tests.support.sagas import declare, fresh

pytestmark = pytest.mark.django_db


class Provider:
    def __init__(self):
        self.effects, self.void, self.looks = {}, set(), 0

    def make(self, key, effect):
        if key in self.void:
            raise LookupError(f"{key} is void.")
        self.effects.setdefault(key, effect)

    def reverse(self, key):
        self.void.add(key)
        self.effects.pop(key, None)

    def holds(self):
        return sorted(self.effects.values())


provider = Provider()


@pytest.fixture(autouse=True)
def _clean_provider():
    provider.__init__()


def explored(saga, context, invariant):
    def make_context():
        provider.__init__()
        return context

    return explore(saga, make_context, invariant, thorough=True)


def all_or_nothing(*effects):
    def invariant(saga):
        assert provider.holds() == (sorted(effects) if saga.state == "completed" else [])

    return invariant


class Reversible:
    def compensate(self, ctx):
        provider.reverse(ctx.saga.execute_key)


class Line(SagaContext):
    sku: str


class Cart(SagaContext):
    skus: list[str]
    risk: int | None = None
    tax: int | None = None


class Reserve(Reversible, Step[Line]):
    def execute(self, ctx):
        provider.make(ctx.saga.idempotency_key, f"reserved {ctx.sku}")


class LineSaga(Saga[Line]):
    name = "workflows.line"
    in_doubt_on = (Exception,)
    steps = [Reserve()]


class ReserveLines(ForEach[Cart, Line]):
    saga = LineSaga

    def contexts_for(self, ctx):
        return [Line(sku=sku) for sku in ctx.skus]


class CheckFraud(Step[Cart]):
    def execute(self, ctx):
        ctx.risk = 3


class QuoteTax(Step[Cart]):
    def execute(self, ctx):
        ctx.tax = 2 * len(ctx.skus)


class Charge(Reversible, Step[Cart]):
    def execute(self, ctx):
        provider.make(ctx.saga.idempotency_key, f"charged {10 * len(ctx.skus) + ctx.tax} at risk {ctx.risk}")


class SendReceipt(Step[Cart]):
    optional = True

    def execute(self, ctx):
        """Nothing depends on it."""


class Checkout(Saga[Cart]):
    name = "workflows.checkout"
    in_doubt_on = (Exception,)
    steps = [ReserveLines(), Parallel(CheckFraud(), QuoteTax(), name="Checks"), Charge(), SendReceipt()]


BOUGHT = all_or_nothing("reserved tea", "reserved pot", "charged 24 at risk 3")


def test_a_checkout_completes_without_its_receipt():
    with fail_step(SendReceipt):
        saga = Checkout.run(Cart(skus=["tea", "pot"]))
    assert (saga.state, saga.history.filter(step="SendReceipt", outcome="failed").count()) == ("completed", 1)
    BOUGHT(saga)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_explore_a_checkout():
    cases = explored(Checkout, Cart(skus=["tea", "pot"]), BOUGHT)
    assert "Reserve (in ReserveLines, child 2) times out after its effect" in cases
    assert "QuoteTax (in Checks, branch QuoteTax) fails, with the last child first" in cases


class Disk(SagaContext):
    size: int
    volume: str = ""


class Server(SagaContext):
    sizes: list[int]
    public: bool = True
    volumes: list[str] = []


class CreateVolume(Reversible, Step[Disk]):
    def execute(self, ctx):
        ctx.volume = f"vol-{ctx.size}"
        provider.make(ctx.saga.idempotency_key, ctx.volume)


class ScheduleBackups(Reversible, Step[Disk]):
    def execute(self, ctx):
        provider.make(ctx.saga.idempotency_key, f"backups of {ctx.volume}")


class DiskSaga(Saga[Disk]):
    name = "workflows.disk"
    in_doubt_on = (Exception,)
    steps = [CreateVolume(), ScheduleBackups()]


class BootDisk(SubSaga[Server, Disk]):
    saga = DiskSaga

    def context_for(self, ctx):
        return Disk(size=8)

    def collect(self, ctx, child):
        ctx.volumes.append(child.volume)


class DataDisks(ForEach[Server, Disk]):
    saga = DiskSaga
    concurrency = 4

    def contexts_for(self, ctx):
        return [Disk(size=size) for size in ctx.sizes]

    def collect(self, ctx, children):
        ctx.volumes += [child.volume for child in children]


class Boot(Reversible, Step[Server]):
    def execute(self, ctx):
        provider.make(ctx.saga.idempotency_key, f"server on {', '.join(ctx.volumes)}")
        provider.looks += 1
        return Result.pending(delay=20, timeout=timedelta(minutes=10)) if provider.looks < 3 else None


class AssignAddress(Reversible, Step[Server]):
    def execute(self, ctx):
        provider.make(ctx.saga.idempotency_key, "address")


class Provision(Saga[Server]):
    name = "workflows.provision"
    in_doubt_on = (Exception,)
    steps = [BootDisk(), DataDisks(), Boot(), If(lambda ctx: ctx.public, then=[AssignAddress()], name="Expose")]


VOLUMES = ["vol-8", "vol-100", "vol-500"]
PROVISIONED = all_or_nothing(
    *VOLUMES, *(f"backups of {volume}" for volume in VOLUMES), f"server on {', '.join(VOLUMES)}", "address"
)


@pytest.mark.parametrize(("looks", "state"), [(0, "completed"), (-1000, "compensated")])
def test_a_server_is_polled_until_it_boots_or_time_runs_out(looks, state):
    provider.looks = looks
    saga = Provision.start(Server(sizes=[100, 500]))
    drain(advance=30)
    assert (fresh(saga).current_step, provider.looks - looks) == ("Boot", 2)
    drain(advance=timedelta(minutes=11))
    assert fresh(saga).state == state
    PROVISIONED(fresh(saga))


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_explore_a_server():
    cases = explored(Provision, Server(sizes=[100, 500]), PROVISIONED)
    assert {"ScheduleBackups (in BootDisk, child 1) fails", "a cancel arrives during Boot"} <= set(cases)


class Transfer(SagaContext):
    account: int


class Payout(SagaContext):
    accounts: int
    paid: list[int] = []


class Debit(Reversible, Step[Transfer]):
    def execute(self, ctx):
        provider.make(ctx.saga.idempotency_key, ("debit", ctx.account))


class Credit(Reversible, Step[Transfer]):
    def execute(self, ctx):
        if ctx.account % 10 == 1:
            return Result.failure("The account is closed.")
        return provider.make(ctx.saga.idempotency_key, ("credit", ctx.account))


class TransferSaga(Saga[Transfer]):
    name = "workflows.transfer"
    in_doubt_on = (Exception,)
    steps = [Debit(), Credit()]


class PayEach(ForEach[Payout, Transfer]):
    saga = TransferSaga
    concurrency = 20
    tolerate_failures = True

    def contexts_for(self, ctx):
        return (Transfer(account=account) for account in range(ctx.accounts))

    def collect(self, ctx, children):
        ctx.paid = [child.account for child in children]


class PayoutSaga(Saga[Payout]):
    name = "workflows.payout"
    steps = [PayEach()]


def the_books_agree(saga):
    paid = saga.context.paid if saga.state == "completed" else []
    assert provider.holds() == [(side, account) for side in ("credit", "debit") for account in paid]


@pytest.mark.parametrize("accounts", [12, pytest.param(1000, marks=pytest.mark.slow)])
def test_some_transfers_of_a_payout_fail_and_the_rest_stand(accounts):
    saga = PayoutSaga.run(Payout(accounts=accounts))
    assert (saga.state, saga.context.paid) == ("completed", [each for each in range(accounts) if each % 10 != 1])
    assert saga.children.filter(state="compensated").count() == len(range(1, accounts, 10))
    the_books_agree(saga)


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_explore_a_payout():
    cases = explored(PayoutSaga, Payout(accounts=4), the_books_agree)
    assert "Credit (in PayEach, child 4) times out after its effect" in cases


@pytest.mark.slow
def test_explore_finds_a_bug_inside_a_child():
    class Careless(CreateVolume):
        def compensate(self, ctx):
            if ctx.volume:  # After a timeout, it was never stored.
                super().compensate(ctx)

    class OneDisk(BootDisk):
        saga = declare(Careless(), name="test.disk", context=Disk, in_doubt_on=(Exception,))

    with pytest.raises(AssertionError, match=r"Case: Careless \(in OneDisk, child 1\) times out after its effect"):
        explored(declare(OneDisk(), context=Server), Server(sizes=[]), all_or_nothing("vol-8"))


@pytest.mark.slow
def test_explore_finds_a_bug_that_needs_the_branches_in_the_other_order():
    class Open(Reversible, Step[Cart]):
        def execute(self, ctx):
            provider.make(ctx.saga.idempotency_key, "account")

    class Fund(Step[Cart]):
        def execute(self, ctx):
            provider.looks = provider.looks or (1 if "account" in provider.holds() else -1)

    def funds_found_their_account(saga):
        return saga.state != "completed" or provider.looks == 1

    racy = declare(Parallel(Open(), Fund()), context=Cart, in_doubt_on=(Exception,))
    with pytest.raises(AssertionError, match=r": 1 of \d+ cases failed.\n\nCase: no fault, with the last child first"):
        explored(racy, Cart(skus=[]), funds_found_their_account)
