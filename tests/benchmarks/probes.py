"""Sagas whose steps note the time, and the functions with which a producer times them. All return seconds."""

import os
import random
import signal
import time
from uuid import uuid4

import django_rq
from django.db import connection, transaction

from sagas import Event, Retry, Saga, SagaContext, Sleep, Step, WaitFor, operations
from tests.benchmarks.producer import await_true
from tests.lab import journal

PAUSES = (0.02, 0.1, 0.3)


class Probe(SagaContext):
    seconds: float = 0
    failures: int = 0
    fatal: bool = False


class Mark(Step[Probe]):
    def execute(self, ctx):
        journal.note(ctx.saga.key, "mark", time=time.time())
        if ctx.fatal and len(journal.calls(ctx.saga.key)) == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        if ctx.saga.attempt <= ctx.failures:
            raise ValueError("Not yet.")


class Ping(Event):
    pass


class AwaitPing(WaitFor[Probe, Ping]):
    def receive(self, ctx, event):
        journal.note(ctx.saga.key, "mark", time=time.time())


class Marks(Saga[Probe]):
    name = "probe.marks"
    steps = [Mark()]


class Sleeps(Saga[Probe]):
    name = "probe.sleeps"
    steps = [Mark(name="Before"), Sleep(lambda ctx: ctx.seconds), Mark(name="After")]


class Listens(Saga[Probe]):
    name = "probe.listens"
    steps = [AwaitPing()]


def _retrying(seconds):
    class Retries(Marks):
        name = f"probe.retries_{seconds * 1000:.0f}"
        retry = Retry(attempts=11, delay=seconds, backoff=1, jitter=False)

    return Retries


RETRYING = {seconds: _retrying(seconds) for seconds in PAUSES}


def _key():
    """After a moment, so that the worker is idle and at no fixed point between its sweeps."""
    time.sleep(random.uniform(0.03, 0.1))
    return uuid4().hex


def _marks(saga):
    assert operations.wait(saga, timeout=120).state == "completed"
    return [call["time"] for call in journal.calls(saga.key)]


def pause_lateness(seconds, failures=1):
    marks = _marks(RETRYING[seconds].start({"failures": failures}, key=_key()))
    assert len(marks) == failures + 1
    return marks[-1] - marks[0] - failures * seconds


def sleep_lateness(seconds):
    before, after = _marks(Sleeps.start({"seconds": seconds}, key=_key()))
    return after - before - seconds


def delay_lateness(seconds):
    key, began = _key(), time.time()
    return _marks(Marks.start({}, key=key, delay=seconds))[0] - began - seconds


def event():
    key = _key()
    saga = Listens.start({}, key=key)
    await_true(lambda: Listens.find(key).state == "waiting")
    began = time.time()
    Listens.send(key, Ping())
    return _marks(saga)[0] - began


def redis_emptied():
    time.sleep(random.random())
    with transaction.atomic():
        saga = Marks.start({}, key=_key())
        connection.run_on_commit.clear()  # The wake-up is lost with the rest.
    django_rq.get_connection().flushall()
    began = time.time()
    return _marks(saga)[0] - began


def start_time():
    key, began = _key(), time.time()
    Marks.start({}, key=key)
    return time.time() - began


def start_fatal():
    """The key of a saga whose step kills its process, once."""
    return Marks.start({"fatal": True}, key=_key()).key


def resumption(key):
    killed, resumed = _marks(Marks.find(key))
    return resumed - killed
