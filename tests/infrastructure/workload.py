"""The sagas and jobs that these cases give to workers."""

import multiprocessing
import subprocess
import time
from contextlib import suppress

from pydantic import SecretStr

from sagas import Saga, Step
from tests.lab import journal
from tests.lab.script import Script, Scripted


class Browse(Step[Script]):
    def execute(self, ctx):
        from playwright.sync_api import sync_playwright  # Here, so that other workers start faster.

        sync_playwright().start()
        raise ValueError("The page has no such button")


class Browses(Saga[Script]):
    name = "infrastructure.browses"
    steps = [Scripted("A", atomic=True), Browse()]


def crunch(key):
    journal.note(key, "crunch")
    time.sleep(100)


class EndChildren(Step[Script]):
    timeout = 15

    def execute(self, ctx):
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.apply_async(crunch, [ctx.saga.key])
            journal.reached(ctx.saga.key, "crunch")
        with subprocess.Popen(["sleep", "100"]) as child:
            child.terminate()


class HasChildren(Saga[Script]):
    name = "infrastructure.has_children"
    steps = [EndChildren()]


class Payment(Script):
    card: SecretStr


class Pays(Saga[Payment]):
    name = "infrastructure.pays"
    steps = [Scripted("A"), Scripted("B")]


def long_job(key):
    """Like many jobs, it carries on after an error."""
    journal.note(key, "began")
    for _ in range(2):
        with suppress(Exception):
            journal.await_release(key)
    journal.note(key, "finished")
