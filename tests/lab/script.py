"""Steps that do as their context's script says.

A script maps an action ("B", "undo B") to what its calls do, in turn; the last repeats. Words joined by
"+" are done one after another.
"""

import asyncio
import contextlib
import os
import signal
import time

from django.db import connection, connections
from django.utils import translation
from rq import get_current_job

from sagas import Result, SagaContext, Step, operations
from sagas.runtime.attempts.attempt import Crash
from tests.lab import journal
from tests.lab.models import Write
from tests.support.waiting import eventually


class Script(SagaContext):
    script: dict[str, list[str]] = {}
    done: list[str] = []


def drop_connection():
    """As a server that went away would, behind Django's back."""
    connection.ensure_connection()
    if connection.vendor == "sqlite":
        raise NotImplementedError
    with connection.cursor() as cursor:
        cursor.execute("SELECT pg_backend_pid()" if connection.vendor == "postgresql" else "SELECT CONNECTION_ID()")
        (ours,) = cursor.fetchone()
    with contextlib.closing(connections.create_connection("default")) as other, other.cursor() as cursor:
        cursor.execute(
            "SELECT pg_terminate_backend(%s, 5000)" if connection.vendor == "postgresql" else "KILL %s", [ours]
        )


def _swallow():
    try:
        time.sleep(60)
    except Exception:
        return


def _hang():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM])
    while True:
        with contextlib.suppress(BaseException):
            time.sleep(1)


def _raise(error):
    raise error


WORDS = {
    "ok": lambda ctx: None,
    "fail": lambda ctx: Result.failure(f"{ctx.saga.step} says no"),
    "again": lambda ctx: Result.failure("not yet", retry=True),
    "pending": lambda ctx: Result.pending(delay=10, timeout=2000),
    "false": lambda ctx: False,
    "raise": lambda ctx: _raise(ValueError(f"{ctx.saga.step} broke")),
    "reset": lambda ctx: _raise(ConnectionResetError("reset by peer")),
    "garbage": lambda ctx: _raise(ValueError("nul \x00 half \ud800 emoji \U0001f4b3 " + "x" * 100_000)),
    "spoil": lambda ctx: ctx.done.append(object()),
    "hold": lambda ctx: journal.await_release(ctx.saga.key),
    "hold_all": lambda ctx: journal.await_release("all"),
    "poll": lambda ctx: journal.note(ctx.saga.key, f"cancel_requested {ctx.saga.cancel_requested}"),
    "slow": lambda ctx: time.sleep(0.2),
    "until_stopping": lambda ctx: eventually(lambda: signal.getsignal(signal.SIGTERM).__self__._state.closing) and None,
    "cancel": lambda ctx: operations.cancel(ctx.saga.id) and None,
    "swallow": lambda ctx: _swallow(),
    "hang": lambda ctx: _hang(),
    "crash": lambda ctx: _raise(Crash()),
    "german": lambda ctx: translation.activate("de"),
    "kill": lambda ctx: os.kill(os.getpid(), signal.SIGKILL),
    "stop": lambda ctx: signal.raise_signal(signal.SIGSTOP),
    "effect": lambda ctx: journal.note(ctx.saga.key, "effect"),
    "disconnect": lambda ctx: drop_connection(),
    "query": lambda ctx: Write.objects.exists() and None,
    "pin": lambda ctx: connection.cursor().close(),
    "orphan": lambda ctx: Write.objects.create(key=ctx.saga.key, action="orphan", parent_id=10**9) and None,
}


def perform(ctx, action, key=None):
    info, job, key = ctx.saga, get_current_job(), key or ctx.saga.key
    turns = ctx.script.get(action, ["ok"])
    turn = turns[min(len(journal.calls(key, action)), len(turns) - 1)]
    journal.note(
        key,
        action,
        attempt=info.attempt,
        idempotency_key=info.idempotency_key,
        execute_key=info.execute_key,
        done=list(ctx.done),
        queue=job and job.origin,
        language=translation.get_language(),
        time=time.time(),
    )
    ctx.done.append(action)
    returned = None
    for word in turn.split("+"):
        returned = WORDS[word](ctx)
    return returned


class Final(Step[Script]):
    """It has no undo."""

    def __init__(self, name, **options):
        super().__init__(name=name)
        vars(self).update(options)

    def execute(self, ctx):
        return self._perform(ctx, self.name)

    def _perform(self, ctx, action):
        if self.atomic:
            Write.objects.create(key=ctx.saga.key, action=action)
        return perform(ctx, action)


class Scripted(Final):
    def compensate(self, ctx):
        return self._perform(ctx, f"undo {self.name}")


class Awaited(Scripted):
    """Its script runs on the event loop, and blocks it, unless it says to wait there."""

    async def execute(self, ctx):
        if ctx.script.get(self.name) == ["wait"]:
            journal.note(ctx.saga.key, self.name, loop=id(asyncio.get_running_loop()))
            while not journal.calls(f"{ctx.saga.key} gate"):
                await asyncio.sleep(0.02)
            return None
        return perform(ctx, self.name)


class Conditional(Scripted):
    def applies(self, ctx):
        return perform(ctx, f"applies {self.name}") is None


class Hooks:
    def on_completed(self, ctx):
        perform(ctx, "on_completed")

    def on_compensated(self, ctx):
        perform(ctx, "on_compensated")

    def on_failed(self, ctx):
        perform(ctx, "on_failed")


def writes(key):
    return list(Write.objects.filter(key=key).order_by("pk").values_list("action", flat=True))
