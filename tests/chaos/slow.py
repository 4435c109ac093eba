"""The sagas of a chaos run whose atomic steps keep a connection, or a row's lock, for a long time."""

import time

from sagas import Gate, Saga
from tests.chaos import counters, offers
from tests.chaos.barriers import Timed
from tests.chaos.models import Write
from tests.chaos.workload import Job, Local, Policies, Remote

METER = Gate("meter", rate="5/s")
#: While this offer stands, slow steps keep their connections. They then all end together.
KEEP_CONNECTIONS = "keep connections"
#: Seconds, after which a slow step ends all the same. This is well within its timeout.
_LONGEST = 4


class Count(Local):
    def execute(self, ctx):
        refusal, deadline = super().execute(ctx), time.monotonic() + _LONGEST
        counters.increment("slow steps")
        time.sleep(0.05)
        while offers.stands(KEEP_CONNECTIONS) and time.monotonic() < deadline:
            time.sleep(0.02)
        return refusal


class Audit(Policies, Saga[Job]):
    name = "chaos.audit"
    steps = [Count()]


class Measure(Timed, Count):
    gate = METER

    def needs(self, number):
        return set()


class Reading(Policies, Saga[Job]):
    name = "chaos.reading"
    steps = [Measure()]


def booking_row(key):
    """The row that both a booking's atomic step and its customer's transaction update."""
    return Write.objects.filter(key=f"booking {key}")


class Amend(Local):
    def execute(self, ctx):
        booking_row(ctx.saga.key).update(action="amended")
        # The customer's transaction begins now, while this one has the row locked.
        offers.make(f"amending {ctx.saga.key}")
        time.sleep(0.3)
        return super().execute(ctx)


class Booking(Policies, Saga[Job]):
    name = "chaos.booking"
    steps = [Remote(name="Reserve"), Amend(), Remote(name="Ship")]
