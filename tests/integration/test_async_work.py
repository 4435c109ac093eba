"""What an async step has started must not take effect after its undo, on whichever loop the step runs."""

import asyncio
import contextvars
import gc
import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from asgiref.sync import async_to_sync
from opentelemetry.instrumentation.asyncio import AsyncioInstrumentor

from sagas import Step
from sagas.models import SagaInstance
from sagas.runtime.attempts.attempt import Attempt
from tests.lab.script import Script
from tests.support.cluster import ROOT
from tests.support.sagas import declare

pytestmark = pytest.mark.django_db(transaction=True)
ways = pytest.mark.parametrize("how", ["run", "arun"])


def run(declared, how):
    return declared.run({}) if how == "run" else async_to_sync(declared.arun)({})


@ways
@pytest.mark.parametrize("pool", [None, ThreadPoolExecutor(1)], ids=["default executor", "own executor"])
@pytest.mark.without_defaults
def test_work_on_a_thread_ends_before_the_undo(how, pool):
    happened = []

    def charge():
        time.sleep(0.3)
        happened.append("charge")

    class Charge(Step[Script]):
        timeout = 0.05

        async def execute(self, ctx):
            await asyncio.get_running_loop().run_in_executor(pool, charge)

        def compensate(self, ctx):
            happened.append("undo")

    assert (run(declare(Charge()), how).state, happened) == ("compensated", ["charge", "undo"])


@ways
@pytest.mark.parametrize("instrumented", [False, True])
@pytest.mark.without_defaults
def test_a_steps_tasks_are_cancelled_when_it_raises_unless_it_has_detached_them(how, instrumented, request):
    tasks = {}
    if instrumented:
        AsyncioInstrumentor().instrument()
        request.addfinalizer(AsyncioInstrumentor().uninstrument)

    class Charge(Step[Script]):
        async def execute(self, ctx):
            tasks["own"] = asyncio.create_task(asyncio.sleep(30))
            tasks["detached"] = asyncio.create_task(asyncio.sleep(30), context=contextvars.Context())
            await asyncio.sleep(0)
            raise OSError

        async def compensate(self, ctx):
            ctx.done += [name for name, task in tasks.items() if not task.done()]
            tasks["detached"].cancel()

    assert run(declare(Charge()), how).context.done == ["detached"]


def test_a_step_finishes_although_the_caller_of_arun_is_cancelled():
    async def view_whose_client_leaves():
        began, may_end = asyncio.Event(), asyncio.Event()

        class Charge(Step[Script]):
            async def execute(self, ctx):
                began.set()
                await may_end.wait()

        view = asyncio.create_task(declare(Charge()).arun({}))
        await began.wait()
        view.cancel()
        await asyncio.wait([view], timeout=0.1)
        may_end.set()
        await asyncio.wait([view])
        return view.cancelled()

    assert (async_to_sync(view_whose_client_leaves)(), SagaInstance.objects.get().state) == (True, "completed")


def test_work_on_a_thread_starts_with_no_variable_of_another_attempt():
    tenant, seen = contextvars.ContextVar("tenant", default=None), {}

    def work():
        seen.setdefault(threading.get_ident(), []).append(tenant.get())
        tenant.set("north")

    class Call(Step[Script]):
        async def execute(self, ctx):
            tenant.set("south")
            await asyncio.get_running_loop().run_in_executor(None, work)

    declared = declare(Call())
    while max(map(len, seen.values()), default=0) < 2:
        declared.run({}, durable=False)
    assert {value for values in seen.values() for value in values} == {None}


UNDER_GEVENT = """
from gevent import monkey; monkey.patch_all()
import asyncio, json, django; django.setup()
from django.core.management import call_command
from sagas import Saga, SagaContext, Step

class Nothing(SagaContext): pass
class Pause(Step[Nothing]):
    async def execute(self, ctx): await asyncio.sleep(0.01)
class Paused(Saga[Nothing]):
    name = "paused"
    steps = [Pause()]

call_command("migrate", "sagas", verbosity=0)
print(json.dumps([Paused.run({}).state for _ in range(2)]))
"""


@pytest.mark.slow
def test_async_steps_run_under_gevent(tmp_path):
    environment = {"DJANGO_SETTINGS_MODULE": "tests.settings", "DEMO_DIR": str(tmp_path)}
    result = subprocess.run(
        [sys.executable, "-c", UNDER_GEVENT], cwd=ROOT, env=environment, capture_output=True, timeout=60
    )
    assert json.loads(result.stdout or "null") == ["completed"] * 2, result.stderr.decode()


@pytest.mark.parametrize("is_async", [False, True], ids=["plain", "async"])
def test_a_successful_attempt_leaves_nothing_for_the_garbage_collector(is_async):
    """With a reference cycle in each attempt, a busy worker would spend a tenth of its time collecting them."""

    async def nothing():
        pass

    class Quick(Step[Script]):
        irreversible = True

        def execute(self, ctx):
            return nothing() if is_async else None

    def attempts():
        return sum(type(each) is Attempt for each in gc.get_objects())

    declared = declare(Quick())
    gc.collect()
    gc.disable()
    try:
        before = attempts()
        assert [declared.run({}).state for _ in range(10)] == ["completed"] * 10
        assert attempts() - before <= 1  # The event loop's thread may still hold the last one.
    finally:
        gc.enable()


@pytest.mark.parametrize(("is_strict", "state"), [(False, "completed"), (True, "compensated")])
def test_only_a_strict_atomic_step_is_refused_a_query_on_another_thread(configure, is_strict, state):
    class Reads(Step[Script]):
        atomic = True

        async def execute(self, ctx):
            await asyncio.to_thread(SagaInstance.objects.count)

    configure(STRICT=is_strict)
    assert declare(Reads()).run({}).state == state
