"""Sagas whose first step waits to be released, the first time that it runs."""

from sagas import Retry, Saga, SagaContext, Step
from tests.lab import journal
from tests.lab.models import Write


class Nothing(SagaContext):
    pass


class Hold(Step[Nothing]):
    # The step's own query on a silent connection may take all of this.
    timeout = 8
    retry = Retry(attempts=3, delay=0)

    def execute(self, ctx):
        key = ctx.saga.key
        first = not journal.calls(key)
        self.write(key, "before")
        journal.note(key, "Hold")
        if first:
            journal.await_release(key)
        self.write(key, "after")

    def write(self, key, action):
        pass


class HoldAndWrite(Hold):
    def write(self, key, action):
        Write.objects.create(key=key, action=action)


class HoldAtomically(HoldAndWrite):
    atomic = True


class Finish(Step[Nothing]):
    def execute(self, ctx):
        journal.note(ctx.saga.key, "Finish")


class Plain(Saga[Nothing]):
    name = "failover.plain"
    steps = [Hold(), Finish()]


class Orm(Saga[Nothing]):
    name = "failover.orm"
    steps = [HoldAndWrite(), Finish()]


class Atomic(Saga[Nothing]):
    name = "failover.atomic"
    steps = [HoldAtomically(), Finish()]


class Patient(Saga[Nothing]):
    name = "failover.patient"
    steps = [type("Hold", (Hold,), {"timeout": 100})(), Finish()]


class Quick(Saga[Nothing]):
    name = "failover.quick"
    steps = [Finish()]
