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


class QueryAndWait(Wait):
    def execute(self, ctx):
        assert not Write.objects.filter(key=ctx.saga.key).exists()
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


class Querying(Saga[Fields]):
    name = "bench.querying"
    steps = steps(QueryAndWait)


class Fifty(Saga[Fields]):
    name = "bench.fifty"
    steps = steps(Count, 50)


class FiveHundred(Saga[Fields]):
    name = "bench.five_hundred"
    steps = steps(Count, 500)


WORKLOADS = {saga.name.removeprefix("bench."): saga for saga in (Nothing, Waiting, Async, Large, Atomic, Querying)}


def given(saga):
    return ORDER if saga is Large else {}


def expected(saga):
    return (Order if saga is Large else Fields)(**given(saga), **dict.fromkeys(FIELDS, len(saga.steps) // 5))
