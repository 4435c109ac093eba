"""Sagas that put a person's data in every place where it can go. Each place gets a marker that names it."""

import base64
import secrets
from contextlib import contextmanager
from contextvars import ContextVar
from types import SimpleNamespace

from pydantic import SecretStr

from sagas import Event, ForEach, Gate, Parallel, Result, Retry, Saga, SagaContext, Step, WaitFor
from tests.lab import journal

# This is put together here, because a traceback or an error report quotes the lines of this file.
MARKER = "".join(["zebra", "finch"])
customer = ContextVar("customer", default="")


def marked(place):
    return f"{MARKER}_{place}_"


def new_key():
    return base64.urlsafe_b64encode(secrets.token_bytes(32)).decode()


@contextmanager
def acting_for(name):
    token = customer.set(name)
    try:
        yield
    finally:
        customer.reset(token)


carrier = SimpleNamespace(name="customer", capture=customer.get, restore=acting_for)


def ignore_alert(alert):
    """With this in `ALERTS`, workers store their records of alerts."""


class Person(SagaContext):
    email: str = ""
    card: SecretStr = SecretStr("")
    address: str = ""
    left: str = ""
    answer: str = ""
    #: The names of the steps and undos that fail.
    failing: list[str] = []


class Confirmed(Event):
    by: str = ""


class Sets(Step[Person]):
    def __init__(self, name, gate=None, **fields):
        super().__init__(name=name)
        self.gate, self.fields = gate, fields

    def execute(self, ctx):
        journal.note(ctx.saga.key, self.name, email=ctx.email, carried=customer.get())
        if self.name in ctx.failing:
            raise ConnectionResetError(marked("error"))
        for name, place in self.fields.items():
            setattr(ctx, name, marked(place))

    def compensate(self, ctx):
        journal.note(ctx.saga.key, f"undo {self.name}")
        return Result.failure(marked("error")) if f"undo {self.name}" in ctx.failing else None


class AwaitConfirmation(WaitFor[Person, Confirmed]):
    def receive(self, ctx, event):
        ctx.answer = event.by


class Parcel(Saga[Person]):
    name = "private.parcel"
    search_fields = ["email"]
    retry = Retry(attempts=1)
    steps = [Sets("Pack", address="child")]


class Parcels(ForEach[Person, Person]):
    saga = Parcel

    def contexts_for(self, ctx):
        return [Person(email=marked(f"child{number}"), failing=ctx.failing) for number in range(2)]

    def key_for(self, ctx, child):
        return f"{ctx.saga.key}/{child.email[-2]}"


class Order(Saga[Person]):
    name = "private.order"
    search_fields = ["email", "address"]
    retry = compensation_retry = Retry(attempts=1)
    steps = [
        Sets("Begin", address="earlier"),
        Parallel(Sets("Left", left="branch"), AwaitConfirmation()),
        Parcels(),
        Sets("Move", address="change"),
        Sets("Ship", gate=Gate("private.courier", trip_after=5)),
    ]


def start_order(key, *failing, confirmed=True, **options):
    with acting_for(marked("carried")):
        saga = Order.start(Person(email=marked("input"), card=marked("secret"), failing=failing), key=key, **options)
    if confirmed:
        Order.send(key, Confirmed(by=marked("payload")))
    return saga
