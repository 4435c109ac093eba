"""Sagas that compete for an event, a connection or a row, for worker processes that import this."""

from sagas import Event, Gate, Parallel, Saga, Step, WaitFor
from tests.lab import journal
from tests.lab.models import Write
from tests.lab.script import Script, Scripted


class Approve(Event):
    pass


class Approval(WaitFor[Script, Approve]):
    def receive(self, ctx, event):
        journal.note(ctx.saga.key, "receive")


class TwoApprovals(Saga[Script]):
    name = "lab.two_approvals"
    steps = [Parallel(Approval(name="Finance"), Approval(name="Legal"))]


class Booking(Saga[Script]):
    name = "lab.booking"
    steps = [Scripted("A", atomic=True)]


LEDGER = Gate("the-ledger", rate="10/s", per=lambda ctx: "one")


class GatedBooking(Saga[Script]):
    name = "lab.gated_booking"
    steps = [Scripted("A", atomic=True, gate=LEDGER)]


class Touch(Step[Script]):
    """Updates its order, or adds a line that refers to it. Its first attempt then waits to be released."""

    atomic = True

    def execute(self, ctx):
        order = Write.objects.filter(key=ctx.saga.key, parent=None)
        if "line" in ctx.script:
            Write.objects.create(key=ctx.saga.key, action="line", parent=order.get())
        else:
            order.update(action="touched")
        journal.note(ctx.saga.key, "touch")
        journal.await_release(ctx.saga.key)


class Touching(Saga[Script]):
    name = "lab.touching"
    steps = [Touch()]


class Holding(Saga[Script]):
    """The key "1xy" locks x and y until it is approved."""

    name = "contention.holding"
    steps = [Approval()]

    def locks(self, ctx):
        return list(ctx.saga.key[1:])
