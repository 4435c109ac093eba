"""The sagas of a chaos run whose branches compete for events, or change a context that has two versions."""

import os
from uuid import UUID, uuid4

from pydantic import Field

from sagas import Event, Parallel, Saga, WaitFor
from tests.chaos import counters, ledger
from tests.chaos.workload import Job, Notify, Policies, Remote, call

VOTERS = "Ann", "Ben", "Cy"
#: Every second worker process has the newer context. The run itself starts sagas with the older one.
IS_NEWER = "CHAOS_WORKER" in os.environ and counters.increment("processes") % 2 == 0


class Voted(Event):
    voter: str


class Votes(Job):
    """Each branch stores the voter whose event it received."""

    first: str = ""
    second: str = ""
    third: str = ""


class AwaitVote(WaitFor[Votes, Voted]):
    """A `receive` may run more than once, so an event counts as consumed when a stored context shows it."""

    def receive(self, ctx, event):
        setattr(ctx, self.name.lower(), event.voter)
        return call(ctx, "do")

    def compensate(self, ctx):
        if voter := getattr(ctx, self.name.lower()):
            ledger.record(ctx.saga, "consumed", by=self.name.lower(), event=voter)
        return call(ctx, "undo")


class AwaitVoteAtomically(AwaitVote):
    atomic = True


class Ballot(Policies, Saga[Votes]):
    name = "chaos.ballot"
    steps = [
        Parallel(AwaitVote(name="First"), AwaitVote(name="Second"), AwaitVoteAtomically(name="Third"), name="Votes")
    ]

    def on_completed(self, ctx):
        for field in "first", "second", "third":
            ledger.record(ctx.saga, "consumed", by=field, event=getattr(ctx, field))
        super().on_completed(ctx)


class OlderSeats(Job):
    # The order of these sets changes when they are copied, and from one process to the next.
    seats: set[int] = {7, 15}
    meals: set[str] = {"fish", "fruit", "rice", "soup"}
    has_badge: bool = False


class NewerSeats(OlderSeats):
    trace: UUID = Field(default_factory=uuid4)
    badge: str = ""


Seats = NewerSeats if IS_NEWER else OlderSeats


class AddSeat(Remote):
    def execute(self, ctx):
        ctx.seats.add(1)
        return super().execute(ctx)


class AddMeal(Remote):
    def execute(self, ctx):
        ctx.meals.add("cake")
        if IS_NEWER:
            ctx.has_badge, ctx.badge = True, "gold"
        return super().execute(ctx)


class Seating(Policies, Saga[Seats]):
    name = "chaos.seating"
    steps = [Parallel(AddSeat(), AddMeal(), Notify(), name="Choices"), Remote(name="Close")]


def has_every_change(stored):
    """Whether the stored context of a completed seating has what each of its branches changed."""
    before = OlderSeats()
    return (
        set(stored["seats"]) == before.seats | {1}
        and set(stored["meals"]) == before.meals | {"cake"}
        and stored["has_badge"] == (stored.get("badge") == "gold")
    )
