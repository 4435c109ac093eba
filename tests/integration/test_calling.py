"""What user code may raise, return and leave behind."""

import asyncio
import contextvars
import copy
import decimal
import pickle
import sys
import threading
import time
from datetime import timedelta

import pytest
from asgiref.sync import async_to_sync, sync_to_async
from django.core import checks
from django.utils import timezone, translation
from pydantic import BaseModel

from sagas import Event, Result, Retry, SagaContext, Step, WaitFor, operations
from sagas.errors import ConfigurationError, WaitTimeout
from sagas.signals import saga_state_changed
from sagas.testing import drain
from tests.lab.journal import ran
from tests.lab.models import Write
from tests.lab.sagas import Plain
from tests.lab.script import Script, Scripted, writes
from tests.support.pages import text, url
from tests.support.sagas import declare, fresh, outcomes, scripted

pytestmark = pytest.mark.django_db
tenant = contextvars.ContextVar("tenant", default="nobody")


class Does(Scripted):
    def __init__(self, act, name="A", **options):
        super().__init__(name, act=act, **options)

    def execute(self, ctx):
        return self.act(ctx)


def raising(error):
    def act(ctx):
        raise error

    return act


class Status(Exception):
    def __init__(self, status_code):
        self.status_code = status_code


@pytest.mark.parametrize(
    ("error", "setting", "of_saga", "of_step", "undone"),
    [
        (ValueError(), None, None, None, False),
        (Status(503), None, None, None, True),
        (Status(402), None, None, None, False),
        (ValueError(), [Exception], None, None, True),
        (ValueError(), ["builtins.ValueError"], None, None, True),
        (ValueError(), None, (Exception,), None, True),
        (ValueError(), [Exception], (KeyError,), None, False),
        (Status(503), [Exception], (Exception,), (OSError,), False),
        (ValueError(), None, "an attribute of the user's", None, False),
        (SystemExit(), None, None, (), True),
    ],
)
@pytest.mark.without_defaults
def test_the_nearest_in_doubt_on_counts(configure, error, setting, of_saga, of_step, undone):
    configure(IN_DOUBT_ON=setting)
    step = Does(raising(error), **{} if of_step is None else {"in_doubt_on": of_step})
    assert declare(step, in_doubt_on=of_saga).run({}, key="k").state == "compensated"
    assert ran("k") == ["undo A"] * undone


@pytest.mark.without_defaults
def test_the_safe_policy_is_checked_and_recommended(configure):
    def recommended():
        return "sagas.W012" in [each.id for each in checks.run_checks(tags=["sagas"], include_deployment_checks=True)]

    assert recommended()
    configure(IN_DOUBT_ON=[Exception])
    assert not recommended()
    configure(IN_DOUBT_ON=[5])
    with pytest.raises(ConfigurationError, match="must list exception types"):
        Plain.start({})


@pytest.mark.parametrize(
    ("script", "warned"), [("raise", True), ("raise fail", True), ("fail", False), ("reset", False)]
)
@pytest.mark.without_defaults
def test_a_step_that_raised_and_was_not_undone_is_never_called_undone(admin_client, command, script, warned):
    saga = declare(Scripted("A"), Scripted("B", retry=Retry(attempts=2, delay=0))).run(scripted(B=script))
    for shown in text(admin_client.get(url(saga))), command("show", saga.pk):
        assert ("B raised and was not undone" in shown, "everything was undone" in shown) == (warned, not warned)


async def exits_in_a_task():
    async def leave():
        sys.exit("why")

    await asyncio.gather(leave())


class Unprintable(BaseException):
    def __str__(self):
        raise SystemExit


@pytest.mark.parametrize(
    ("act", "said"),
    [
        (lambda ctx: sys.exit("why"), "SystemExit: why"),
        (lambda ctx: exits_in_a_task(), "SystemExit: why"),
        (raising(GeneratorExit()), "GeneratorExit"),
        (raising(asyncio.CancelledError()), "CancelledError"),
        (raising(BaseExceptionGroup("both", [SystemExit("why"), ValueError("so")])), "SystemExit: why; ValueError: so"),
        (raising(Unprintable()), "Unprintable"),
    ],
)
def test_a_base_exception_is_one_attempt_in_doubt(act, said):
    saga = declare(Does(act, retry=Retry())).run({}, key="k")
    assert (outcomes(saga), ran("k")) == (["in_doubt", "succeeded"], ["undo A"])
    assert said in saga.original_error


@pytest.mark.without_defaults
def test_so_it_is_from_applies_a_hook_and_a_receiver():
    def leave(*args, **kwargs):
        sys.exit("why")

    class Asks(Scripted):
        applies = leave

    saga_state_changed.connect(leave)
    try:
        saga = declare(Asks("A"), on_compensated=leave).run({})
    finally:
        saga_state_changed.disconnect(leave)
    assert [entry.error for entry in saga.history.all()] == ["SystemExit: why"] * 2


def test_ctrl_c_reaches_the_caller_of_run():
    with pytest.raises(KeyboardInterrupt):
        declare(Does(raising(KeyboardInterrupt()))).run({})


def test_a_failure_names_the_next_pause():
    saga = declare(Does(lambda ctx: Result.failure("429", retry=True, delay=700), retry=Retry(attempts=2))).start({})
    drain(advance=699)
    assert outcomes(saga) == ["failed"]
    drain(advance=2)
    assert (outcomes(saga), fresh(saga).state) == (["failed"] * 2, "compensated")


@pytest.mark.parametrize(
    "result", [Result.failure("no", delay="7"), Result.pending(delay=0), Result.pending(timeout=None)]
)
def test_a_bad_duration_is_named_and_leaves_doubt(result):
    saga = declare(Does(lambda ctx: result)).run({}, key="k")
    assert ("=) must be" in saga.original_error, ran("k")) == (True, ["undo A"])


def test_a_copy_of_a_context_has_its_key_and_so_has_a_stored_one():
    keys = []

    def act(ctx):
        copies = ctx.model_copy(), ctx.model_copy(deep=True), copy.deepcopy(ctx), pickle.loads(pickle.dumps(ctx))
        keys.extend((each.saga.key, each.saga.idempotency_key, each == ctx) for each in (ctx, *copies))

    saga = declare(Does(act)).start({}, key="k")
    stored = saga.context.saga
    drain()
    assert set(keys) == {("k", stored.idempotency_key, True)}
    assert (stored.id, stored.key) == (saga.id, "k")


class Patch(BaseModel):
    email: str | None = None
    name: str | None = None
    tags: list[str] = []


class Edit(SagaContext):
    patch: Patch
    more: dict[int, list[Patch]] = {}
    note: str = ""


class Patched(Event):
    patch: Patch


def test_fields_that_were_never_set_stay_so():
    seen = []

    class Look(Step[Edit]):
        def execute(self, ctx):
            seen.append(ctx.model_dump(exclude_unset=True))
            ctx.patch.name = None
            ctx.more[1][0].tags.append("x")

    class Hear(WaitFor[Edit, Patched]):
        def receive(self, ctx, event):
            seen.extend([ctx.model_dump(exclude_unset=True), event.model_dump(exclude_unset=True)])

    declared = declare(Look(), Hear(), context=Edit)
    saga = declared.start(Edit(patch=Patch(email="a"), more={1: [Patch()]}), key="k")
    drain()
    declared.send("k", Patched(patch=Patch(name="n")))
    drain()
    assert seen == [
        {"patch": {"email": "a"}, "more": {1: [{}]}},
        {"patch": {"email": "a", "name": None}, "more": {1: [{"tags": ["x"]}]}},
        {"patch": {"name": "n"}},
    ]
    assert '"note":""' in fresh(saga).context_json
    saga.context_json = '{"patch":{"email":"a","name":null,"tags":[]},"more":{},"note":""}'  # As first released.
    assert saga.context.patch.model_fields_set == {"email", "name", "tags"}


def surroundings():
    return translation.get_language(), timezone.get_current_timezone_name(), tenant.get(), decimal.getcontext().prec


@pytest.mark.parametrize("durable", [True, False])
def test_user_code_starts_clean_and_sees_its_callers_variables(durable):
    seen = []

    def litter(*args):
        seen.append(surroundings())
        translation.activate("de")
        timezone.activate("Asia/Tokyo")
        tenant.set("littered")
        decimal.getcontext().prec = 2

    class Litters(Step[Script]):
        def applies(self, ctx):
            return litter() is None

        async def execute(self, ctx):
            litter()

    def call():
        tenant.set("caller")
        before = surroundings()
        declare(Does(litter), Litters(), on_completed=litter).run({}, durable=durable)
        assert [*seen, surroundings()] == [before] * 5

    contextvars.copy_context().run(call)


class Notes(Step[Script]):
    atomic = True
    loops = []

    async def execute(self, ctx):
        self.loops.append((asyncio.get_running_loop(), await sync_to_async(threading.get_ident)()))
        await Write.objects.acreate(key=ctx.saga.key, action="async")
        if ctx.saga.key == "slow":
            await asyncio.sleep(60)


def test_async_steps_share_a_loop_use_the_orm_on_the_callers_thread_and_time_out(monkeypatch):
    monkeypatch.setattr(Notes, "loops", [])
    declare(Notes()).run({}, key="quick")
    monkeypatch.setattr(Notes, "timeout", 0.05)
    assert outcomes(declare(Notes()).run({}, key="slow")) == ["timed_out"]
    assert (writes("quick"), writes("slow")) == (["async"], [])
    assert set(Notes.loops) == {(Notes.loops[0][0], threading.get_ident())}


def test_arun_and_await_saga_use_the_callers_loop(monkeypatch):
    monkeypatch.setattr(Notes, "loops", [])
    declared = declare(Notes())

    async def call():
        saga = await declared.arun({}, key="k")
        assert (await operations.await_saga(saga)).state == "completed"
        with pytest.raises(WaitTimeout):
            await operations.await_saga(await declared.astart({}), timeout=timedelta(seconds=0.02))
        return asyncio.get_running_loop()

    loop = async_to_sync(call)()
    assert Notes.loops == [(loop, threading.get_ident())]


@pytest.mark.parametrize("how", ["thread", "task"])
@pytest.mark.without_defaults
def test_nothing_that_a_failed_async_step_set_off_outlives_it(how):
    began, running = threading.Event(), set()

    def on_a_thread():
        running.add(how)
        began.set()
        time.sleep(0.3)  # Past the step's timeout.
        running.clear()

    async def as_a_task():
        running.add(how)
        began.set()
        try:
            await asyncio.sleep(60)
        finally:
            running.clear()

    async def reset():
        raise ConnectionError

    class Charges(Step[Script]):
        timeout = 0.1

        async def execute(self, ctx):
            await (asyncio.to_thread(on_a_thread) if how == "thread" else asyncio.gather(as_a_task(), reset()))

        def compensate(self, ctx):
            return Result.failure("It is still running.") if running else None

    assert (declare(Charges()).run({}).state, began.is_set()) == ("compensated", True)
