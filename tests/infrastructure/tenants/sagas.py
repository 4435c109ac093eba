"""Each piece of code adds a group, to a table that every schema has, so that a wrong schema shows."""

from django.contrib.auth.models import Group
from django.db import transaction

from sagas import Event, ForEach, Parallel, Saga, SagaContext, Step, WaitFor


class Order(SagaContext):
    of: str
    tag: str


class Paid(Event):
    by: str


def mark(ctx, what):
    Group.objects.get_or_create(name=f"{ctx.of} {ctx.tag} {what}")


class Plain(Step[Order]):
    def execute(self, ctx):
        mark(ctx, self.name)


class Atomic(Step[Order]):
    atomic = True

    def execute(self, ctx):
        mark(ctx, "Atomic")
        transaction.on_commit(lambda: mark(ctx, "on_commit"))


class Async(Step[Order]):
    async def execute(self, ctx):
        await Group.objects.aget_or_create(name=f"{ctx.of} {ctx.tag} Async")


class Payment(WaitFor[Order, Paid]):
    def receive(self, ctx, event):
        mark(ctx, f"paid by {event.by}")


class Line(Saga[Order]):
    name = "tenants.line"
    steps = [Plain(name="child")]


class Lines(ForEach[Order, Order]):
    saga = Line

    def contexts_for(self, ctx):
        return [ctx, ctx]

    def key_for(self, ctx, child):
        return None if Group.objects.filter(name=f"{ctx.of} {ctx.tag} key").exists() else mark(ctx, "key") or ctx.tag


class Checkout(Saga[Order]):
    name = "tenants.checkout"
    steps = [Plain(), Parallel(Atomic(), Async()), Lines(), Payment()]

    def on_completed(self, ctx):
        mark(ctx, "hook")


class Refuse(Step[Order]):
    irreversible = True

    def execute(self, ctx):
        raise OSError(f"No answer for {ctx.of}")


class Fails(Saga[Order]):
    name = "tenants.fails"
    steps = [Refuse()]
