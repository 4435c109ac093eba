"""The sagas of a chaos run that have irreversible steps, or whose children run one at a time."""

from sagas import ForEach, Parallel, Saga, Step
from tests.chaos.workload import Job, Local, Notify, Policies, Remote, call

NUMBERS = 1, 2, 3


class Numbered(Job):
    number: int


class Dispatch(Step[Job]):
    irreversible = True

    def execute(self, ctx):
        return call(ctx, "do")


class Payout(Policies, Saga[Job]):
    name = "chaos.payout"
    steps = [Remote(name="Hold"), Dispatch(), Remote(name="Confirm")]


class Release(Policies, Saga[Job]):
    """One branch can fail before, during or after the other's irreversible step."""

    name = "chaos.release"
    steps = [
        Remote(name="Open"),
        Parallel([Remote(name="Hold"), Dispatch()], [Local(name="Book"), Notify()], name="Both"),
        Remote(name="Confirm"),
    ]


class Piece(Policies, Saga[Numbered]):
    name = "chaos.piece"
    steps = [Remote(name="Hold"), Remote(name="Fill")]


class Crate(Policies, Saga[Numbered]):
    name = "chaos.crate"
    steps = [Remote(name="Hold"), Dispatch(), Remote(name="Confirm")]


class Pieces(ForEach[Job, Numbered]):
    saga = Piece

    def contexts_for(self, ctx):
        return [Numbered(number=number) for number in NUMBERS]

    def key_for(self, ctx, child):
        return f"{ctx.saga.key}/{child.number}"


class Crates(Pieces):
    saga = Crate


class Batch(Policies, Saga[Job]):
    name = "chaos.batch"
    steps = [Remote(name="Open"), Pieces(), Remote(name="Confirm")]


class ContinuingBatch(Batch):
    name = "chaos.continuing_batch"
    continue_compensating = True


class Shipment(Policies, Saga[Job]):
    name = "chaos.shipment"
    steps = [Remote(name="Open"), Crates(), Remote(name="Close")]


#: For each type whose children run one at a time, the steps of a child.
CHILD_STEPS = {
    Batch.name: ["Hold", "Fill"],
    ContinuingBatch.name: ["Hold", "Fill"],
    Shipment.name: ["Hold", "Dispatch", "Confirm"],
}


def effects_of_children(saga_type):
    return [f"{number}/{step}" for number in NUMBERS for step in CHILD_STEPS[saga_type.name]]
