"""The sagas that are measured. Each step adds one to a field."""

import asyncio
import time
from decimal import Decimal

from pydantic import BaseModel, SecretStr

from sagas import Saga, SagaContext, Step
from tests.lab.models import Write

FIELDS = "abcde"
WAIT = 0.1


class Fields(SagaContext):
    a: int = 0
    b: int = 0
    c: int = 0
    d: int = 0
    e: int = 0


class Line(BaseModel):
    sku: str
    title: str
    quantity: int
    price: Decimal


class Order(Fields):
    """Twenty fields."""

    number: int
    customer: str
    email: str
    phone: str
    street: str
    city: str
    postcode: str
    country: str
    currency: str
    note: str
    gift: bool
    coupon: str | None
    total: Decimal
    card_token: SecretStr
    lines: list[Line]


#: 2 KB when stored.
ORDER = {
    "number": 1042,
    "customer": "Ada Example",
    "email": "ada@example.com",
    "phone": "+44 20 7946 0000",
    "street": "12 Long Acre Lane",
    "city": "London",
    "postcode": "N1 9GU",
    "country": "GB",
    "currency": "GBP",
    "note": "If nobody is in, leave the parcel with the neighbour at number 14.",
    "gift": False,
    "coupon": None,
    "total": Decimal("716.40"),
    "card_token": SecretStr("not-a-real-card-token-0123456789"),
    "lines": [
        {"sku": f"SKU-{n:05}", "title": f"Enamel camping mug, colour {n}", "quantity": 2, "price": Decimal("19.90")}
        for n in range(18)
    ],
}


class Count(Step[Fields]):
    def __init__(self, index):
        super().__init__(name=f"Step{index}")
        self.field = FIELDS[index % 5]

    def execute(self, ctx):
        setattr(ctx, self.field, getattr(ctx, self.field) + 1)


class Wait(Count):
    def execute(self, ctx):
        time.sleep(WAIT)
        super().execute(ctx)


class Await(Count):
    async def execute(self, ctx):
        await asyncio.sleep(WAIT)
        super().execute(ctx)


class Insert(Count):
    atomic = True

    def execute(self, ctx):
        Write.objects.create(key=ctx.saga.key, action=self.name)
        super().execute(ctx)


class WithRow(Fields):
    row: int = 0


class LoadAndSave(Count):
    """It is written as a user would write it, with no `close()`."""

    wait = WAIT

    def execute(self, ctx):
        row = Write.objects.get(pk=ctx.row)
        if self.wait:
            time.sleep(self.wait)
        row.action += self.field
        row.save()
        super().execute(ctx)


class LoadAndSaveSlowly(LoadAndSave):
    wait = 1


class LoadAndSaveAtomically(LoadAndSave):
    atomic, wait = True, 0


class LoadAndSaveAsync(Count):
    async def execute(self, ctx):
        row = await Write.objects.aget(pk=ctx.row)
        await asyncio.sleep(WAIT)
        row.action += self.field
        await row.asave()
        super().execute(ctx)


def steps(kind, count=5):
    return [kind(index) for index in range(count)]


class Nothing(Saga[Fields]):
    name = "bench.nothing"
    steps = steps(Count)


class Waiting(Saga[Fields]):
    name = "bench.waiting"
    steps = steps(Wait)


class Async(Saga[Fields]):
    name = "bench.async"
    steps = steps(Await)


class Large(Saga[Order]):
    name = "bench.large"
    steps = steps(Count)


class Atomic(Saga[Fields]):
    name = "bench.atomic"
    steps = steps(Insert)


class Orm(Saga[WithRow]):
    name = "bench.orm"
    steps = steps(LoadAndSave)


class OrmSlow(Saga[WithRow]):
    name = "bench.orm_slow"
    steps = steps(LoadAndSaveSlowly)


class OrmAtomic(Saga[WithRow]):
    name = "bench.orm_atomic"
    steps = steps(LoadAndSaveAtomically)


class OrmAsync(Saga[WithRow]):
    name = "bench.orm_async"
    steps = steps(LoadAndSaveAsync)


class Fifty(Saga[Fields]):
    name = "bench.fifty"
    steps = steps(Count, 50)


class FiveHundred(Saga[Fields]):
    name = "bench.five_hundred"
    steps = steps(Count, 500)


WITH_ORM = (Orm, OrmSlow, OrmAtomic, OrmAsync)
WORKLOADS = {saga.name.removeprefix("bench."): saga for saga in (Nothing, Waiting, Async, Large, Atomic, *WITH_ORM)}


def given(saga):
    return ORDER if saga is Large else {}


def expected(saga):
    return (Order if saga is Large else Fields)(**given(saga), **dict.fromkeys(FIELDS, len(saga.steps) // 5))
