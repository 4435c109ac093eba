"""Steps that use the ORM in many ways, inside groups, gates and locks."""

import asyncio

from django.db import connection, transaction

from sagas import ForEach, Gate, Parallel, Result, Retry, Saga, SagaContext, Step
from tests.lab.models import Write

gate = Gate("orm_trees", concurrency=3)


class Job(SagaContext):
    label: str = ""
    fails: bool = False


def add(amount):
    row = Write.objects.select_for_update().get(key="balance")
    row.action = str(int(row.action) + amount)
    row.save()


class Credit(Step[Job]):
    atomic, gate = True, gate

    def execute(self, ctx):
        add(1)
        next(Write.objects.iterator(chunk_size=1))
        transaction.on_commit(lambda: Write.objects.create(key="committed") and connection.close())
        return Result.failure("Again.", retry=True) if ctx.saga.attempt == 1 else None

    def compensate(self, ctx):
        add(-1)


class Record(Step[Job]):
    atomic, timeout = True, 1

    async def execute(self, ctx):
        await Write.objects.abulk_create([Write(key="record", action=ctx.label)])
        async for _ in Write.objects.filter(key="balance").aiterator():
            pass
        if ctx.saga.attempt == 1:
            await asyncio.sleep(60)

    async def compensate(self, ctx):
        await Write.objects.filter(key="record", action=ctx.label).adelete()


class Plain(Step[Job]):
    def execute(self, ctx):
        row, _ = Write.objects.get_or_create(key="plain", action=ctx.label)
        with transaction.atomic():
            transaction.on_commit(lambda: Write.objects.bulk_update([row], ["action"]))
            Write.objects.update_or_create(key="plain", action=ctx.label)

    def compensate(self, ctx):
        Write.objects.filter(key="plain", action=ctx.label).delete()


class Line(Saga[Job]):
    name = "orm_trees.line"
    search_fields = ["label"]
    retry = Retry(attempts=5, delay=0)
    steps = [Parallel(Credit(), Record(), Plain())]


class Lines(ForEach[Job, Job]):
    saga, concurrency = Line, 3

    def contexts_for(self, ctx):
        return (Job(label=f"{ctx.label}{row.pk}") for row in Write.objects.filter(key="item").iterator())


class Last(Step[Job]):
    def execute(self, ctx):
        return Result.failure("No.") if ctx.fails else None


class Order(Saga[Job]):
    name = "orm_trees.order"
    steps = [Lines(), Last()]

    def locks(self, ctx):
        return [f"{Write.objects.filter(key='item').count()} {ctx.label in 'ab'}"]


class OnThread(Step[Job]):
    atomic = True
    retry = Retry(attempts=2, delay=0)

    async def execute(self, ctx):
        await asyncio.to_thread(Write.objects.create, key="credit")
        if ctx.saga.attempt == 1:
            raise ValueError("Something after the write broke.")

    def compensate(self, ctx):
        Write.objects.filter(key="credit").delete()


class Threaded(Saga[Job]):
    name = "orm_trees.threaded"
    steps = [OnThread()]


class Forgets(Step[Job]):
    async def execute(self, ctx):
        def write():
            transaction.set_autocommit(False)
            Write.objects.create(key="credit")

        await asyncio.to_thread(write)


class Forgetful(Saga[Job]):
    name = "orm_trees.forgetful"
    steps = [Forgets()]
