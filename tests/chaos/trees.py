"""The nested sagas of a chaos run. A child's key extends its parent's, as in "17/2/payment"."""

from sagas import ForEach, If, Parallel, Saga, SubSaga
from tests.chaos import ledger
from tests.chaos.barriers import Parcelled, number_of, shop
from tests.chaos.workload import Charge, Job, Local, Notify, Policies, Remote


class Item(Job):
    number: int
    gifted: bool = False


def numbers(key):
    """Of a basket's lines. A third is held until one of the others has ended."""
    return range(1, 4 if int(key) % 3 == 0 else 3)


class Payment(Policies, Saga[Job]):
    name = "chaos.payment"
    steps = [Charge()]


class Pay(SubSaga[Item, Job]):
    saga = Payment

    def context_for(self, ctx):
        return Job()

    def key_for(self, ctx, child):
        return f"{ctx.saga.key}/payment"


class Gift(Remote):
    optional = True

    def execute(self, ctx):
        refusal = super().execute(ctx)
        ctx.gifted = refusal is None
        return refusal


class Line(Policies, Saga[Item]):
    name = "chaos.line"
    steps = [
        If(
            lambda ctx: ctx.number == 1,
            then=[Parcelled(name="Wrap")],
            otherwise=[Parcelled(name="Pack")],
            name="Prepare",
        ),
        Parallel(Local(name="Book"), Notify(), name="Both"),
        Pay(),
        Gift(),
    ]

    def on_completed(self, ctx):
        ledger.record(ctx.saga, "completed", gifted=ctx.gifted)


class Lines(ForEach[Job, Item]):
    saga = Line
    concurrency = 2

    def contexts_for(self, ctx):
        return [Item(number=number) for number in numbers(ctx.saga.key)]

    def key_for(self, ctx, child):
        return f"{ctx.saga.key}/{child.number}"


class AnyLines(Lines):
    tolerate_failures = True


class OfShop(Policies, Saga[Job]):
    def locks(self, ctx):
        return shop(number_of(ctx))


class Basket(OfShop):
    name = "chaos.basket"
    steps = [Remote(name="Open"), Lines(), Remote(name="Close")]


class LenientBasket(OfShop):
    name = "chaos.lenient_basket"
    steps = [Remote(name="Open"), AnyLines(), Remote(name="Close")]


#: Within a line and its basket, a step is ahead of those at a later stage.
STAGES = {"Open": 0, "Wrap": 1, "Pack": 1, "Book": 2, "Notify": 2, "Charge": 3, "Gift": 4, "Close": 5}


def effects_of_line(number, *, gifted):
    steps = ["Wrap" if number == 1 else "Pack", "Book", "Notify", "payment/Charge", *["Gift"] * gifted]
    return [f"{number}/{step}" for step in steps]
