"""The sagas that worker processes know."""

import os
from importlib import import_module

from sagas import Event, Retry, Saga, Sleep, WaitFor
from tests.lab.script import Awaited, Conditional, Hooks, Script, Scripted, perform

QUICKLY = Retry(attempts=3, delay=0.05, jitter=False)


class Plain(Saga[Script]):
    name = "lab.plain"
    compensation_retry = QUICKLY
    steps = [Scripted("A"), Scripted("B"), Scripted("C")]


class Hooked(Hooks, Plain):
    name = "lab.hooked"


class Impatient(Plain):
    name = "lab.impatient"
    steps = [Scripted("A"), Scripted("B", timeout=0.3, retry=Retry(attempts=2, delay=0))]


class Asynchronous(Plain):
    name = "lab.asynchronous"
    steps = [Awaited("A")]


class ImpatientlyAsynchronous(Plain):
    name = "lab.impatiently_asynchronous"
    steps = [Awaited("A", timeout=1)]


class Atomic(Plain):
    name = "lab.atomic"
    steps = [Scripted("A", atomic=True), Scripted("B", atomic=True, timeout=0.3, retry=Retry(attempts=2, delay=0))]


class BacksOff(Plain):
    name = "lab.backs_off"
    retry = Retry(attempts=2, delay=2, jitter=False)


class Mixed(Hooks, Plain):
    name = "lab.mixed"
    steps = [Scripted("A", atomic=True), Conditional("B"), Scripted("C", queue="other"), Scripted("D", atomic=True)]


class Go(Event):
    by: str = ""


class Await(WaitFor[Script, Go]):
    atomic = True

    def receive(self, ctx, event):
        return perform(ctx, f"receive {event.by}".strip())


class AwaitBriefly(Await):
    wait_timeout = float(os.environ.get("LAB_WAIT", 3600))

    def expire(self, ctx):
        return perform(ctx, "expire")


class Held(WaitFor[Script, Go]):
    wait_timeout = 100

    def compensate(self, ctx):
        perform(ctx, "undo Held")


class Waits(Plain):
    name = "lab.waits"
    steps = [Scripted("A"), Await(), Scripted("C")]


class WaitsBriefly(Plain):
    name = "lab.waits_briefly"
    steps = [AwaitBriefly()]


class Sleeps(Plain):
    name = "lab.sleeps"
    steps = [Scripted("A"), Sleep(1), Scripted("C")]


for module in os.environ.get("LAB_IMPORT", "").split():
    import_module(module)
