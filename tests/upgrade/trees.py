"""A user's trees, gate and lock. The second release runs them too, so this can use only what it has."""

import sagas
from sagas import Event, Gate, Parallel, Saga, Step, WaitFor, operations
from tests.lab import journal
from tests.lab.sagas import Await, Go
from tests.lab.script import Script
from tests.lab.trees import Each, Item, Undoable, act


class Booking(Script):
    left: str = ""
    right: str = ""
    note: str = ""
    seats: list[int] = [7, 15]
    left_answer: str = ""
    right_answer: str = ""


class Witnessed(Step[Script]):
    """It notes whose code runs it, and sets the given fields of the context."""

    def __init__(self, name, gate=None, **fields):
        super().__init__(name=name)
        self.gate, self.fields = gate, fields

    def execute(self, ctx):
        journal.note(f"{ctx.saga.key} witness", self.name, code=sagas.__file__)
        for name, value in self.fields.items():
            setattr(ctx, name, value)
        return act(ctx, self.name)

    def compensate(self, ctx):
        return act(ctx, f"undo {self.name}")


class Approved(Event):
    by: str


class AwaitLeft(WaitFor[Booking, Go]):
    def receive(self, ctx, event):
        ctx.left_answer = event.by


class AwaitRight(WaitFor[Booking, Approved]):
    def receive(self, ctx, event):
        ctx.right_answer = event.by


class Order(Saga[Booking]):
    name = "upgrade.order"
    steps = [
        Witnessed("A"),
        Parallel(
            [Witnessed("Left", left="set"), AwaitLeft()],
            [Witnessed("Right", right="set", seats=[7, 15, 1]), AwaitRight()],
            Witnessed("Note", note="set"),
        ),
        Witnessed("Z"),
    ]


class Leaf(Saga[Item]):
    name = "upgrade.leaf"
    steps = [Undoable("R"), Await()]


class Keyed(Each):
    def key_for(self, ctx, child):
        return f"{ctx.saga.key}/{child.number}"


class Batch(Saga[Script]):
    name = "upgrade.batch"
    steps = [Keyed(Leaf, count=3, concurrency=2)]


def _shop(ctx):
    return ctx.saga.key.partition("-")[0]


class Gated(Saga[Script]):
    name = "upgrade.gated"
    steps = [Witnessed("Call", gate=Gate("upgrade.shops", concurrency=1, rate="100/s", per=_shop, trip_after=3))]


class Locking(Saga[Script]):
    name = "upgrade.locking"
    steps = [Witnessed("A"), Await()]

    def locks(self, ctx):
        return ["account"]


class Paused(Saga[Script]):
    name = "upgrade.paused"
    steps = [Witnessed("A")]


def answer(key):
    Order.send(key, Go(by="ann"))
    Order.send(key, Approved(by="bob"))


def start_order(key, script=None, answered=False):
    Order.start(Booking(script=script or {}), key=key)
    if answered:
        answer(key)


def start_all():
    start_order("joining")
    start_order("undoing", {"Z": ["fail"], "undo Left": ["hold", "ok"]}, answered=True)
    Batch.start({}, key="each")
    Gated.start(Script(script={"Call": ["hold", "ok"]}), key="north-1")
    Locking.start({}, key="holder")
    operations.pause(Paused, note="Until after the upgrade.")
    Paused.start({}, key="paused")


def start_latecomers():
    Gated.start({}, key="north-2")
    Gated.start({}, key="south-1")
    Locking.start({}, key="waiter")
