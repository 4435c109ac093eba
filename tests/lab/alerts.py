"""A saga that fails at once, and functions for `ALERTS` that worker processes can import."""

import threading

from sagas import Result, Saga, SagaContext, Step
from tests.lab import journal


class Parcel(SagaContext):
    address: str = "12 Elm Street"


class Charge(Step[Parcel]):
    irreversible = True

    def execute(self, ctx):
        pass


class Ship(Step[Parcel]):
    def execute(self, ctx):
        return Result.failure(f"The courier answered HTTP 422 for {ctx.address}")


class Undeliverable(Saga[Parcel]):
    name = "lab.undeliverable"
    steps = [Charge(), Ship()]


def note(alert):
    journal.note("alerts", "clear" if alert.resolved else "alert")


def hang(alert):
    threading.Event().wait()


def hang_at_first(alert):
    note(alert)
    if len(journal.calls("alerts")) == 1:
        hang(alert)
