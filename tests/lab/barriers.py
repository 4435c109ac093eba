"""Sagas with gates and locks, for worker processes that import this."""

from sagas import Gate, Saga
from tests.lab.script import Script, Scripted


def _tenant(ctx):
    return ctx.saga.key.partition("-")[0]


ONE = Gate("one", concurrency=1)
SLOW = Gate("slow", concurrency=1, rate="1/h", per=_tenant)


class Single(Saga[Script]):
    name = "lab.single"
    steps = [Scripted("A", gate=ONE)]


class Throttled(Saga[Script]):
    name = "lab.throttled"
    steps = [Scripted("A", gate=ONE), Scripted("B", gate=SLOW)]


class Locked(Saga[Script]):
    name = "lab.locked"
    steps = [Scripted("A"), Scripted("B")]

    def locks(self, ctx):
        return ["account"]
