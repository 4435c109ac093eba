"""User code that does what it should not, and timing that could not be worse."""

import contextlib
import time
from datetime import timedelta
from unittest import mock

import pytest
from django.db import connection, connections, transaction
from pydantic import model_validator

from sagas import Result, SagaContext, Step, WaitFor, operations
from sagas.errors import NotApplicable
from sagas.models import SagaInstance
from sagas.runtime import jobs
from sagas.runtime.executor.leases import Lease
from sagas.runtime.worker.serial import SerialWorker
from sagas.runtime.worker.state import ProcessState
from sagas.serialization.document import Document
from sagas.testing import drain
from sagas.testing._time import move_on
from tests.lab.journal import ran
from tests.lab.models import Write
from tests.lab.sagas import Go, Held, Plain, Waits
from tests.lab.script import Final, Script, Scripted, writes
from tests.lab.trees import Each, Item
from tests.support.database import only_on
from tests.support.sagas import declare, fresh, outcomes, scripted
from tests.support.threads import in_threads

pytestmark = pytest.mark.django_db(transaction=True)


@pytest.mark.parametrize(
    ("leak", "atomic"),
    [
        (lambda: transaction.atomic().__enter__(), False),
        (lambda: transaction.atomic().__enter__(), True),
        (lambda: transaction.set_autocommit(False), False),
    ],
)
def test_a_transaction_left_open_is_rolled_back_and_later_checkpoints_commit(leak, atomic):
    class Leaks(Scripted):
        def execute(self, ctx):
            leak()
            Write.objects.create(key="k", action="leaked")

    saga = declare(Scripted("A"), Leaks("B", atomic=atomic)).start({}, key="k")
    drain()
    assert in_threads(lambda number: fresh(saga).state, 1) == ["compensated"]
    assert "left a database transaction open" in fresh(saga).original_error
    assert (writes("k"), ran("k")) == ([], ["A", *["undo B"] * (not atomic), "undo A"])


def test_a_timeout_that_is_swallowed_rings_again():
    class Deaf(Step[Script]):
        timeout = 0.01

        def execute(self, ctx):
            with contextlib.suppress(BaseException):
                time.sleep(1000)
            time.sleep(1000)

    assert outcomes(declare(Deaf()).run({})) == ["timed_out"]


def test_an_async_step_can_poll_for_a_cancel():
    seen = []

    class Polls(Step[Script]):
        async def execute(self, ctx):
            seen.append(ctx.saga.cancel_requested)

    with transaction.atomic():
        saga = declare(Polls()).start({})
        drain()
    assert (seen, fresh(saga).state) == ([False], "completed")


def test_a_renamed_field_does_not_undo_a_steps_change():
    class Old(SagaContext):
        total: int
        other: int = 1

    class New(SagaContext):
        amount: int

        @model_validator(mode="before")
        @classmethod
        def rename(cls, data):
            return {**data, "amount": data["total"]} if "total" in data else data

    class Discount(Step[SagaContext]):
        def execute(self, ctx):
            ctx.amount = 80

    saga = declare(Discount(), context=Old).start({"total": 100})
    declare(Discount(), context=New)
    drain()
    assert Document.parse(fresh(saga).context_json).data == {"amount": 80, "other": 1}


@pytest.mark.without_defaults
def test_the_exception_that_a_caller_of_run_is_handling_leaves_no_doubt():
    try:
        raise ConnectionError
    except ConnectionError:
        saga = Plain.run(scripted(B="raise"))
    assert outcomes(saga, "B") == ["failed"]


@pytest.mark.parametrize("answer", [None, Result.failure("no")])
def test_applies_must_answer_yes_or_no(answer):
    class Vague(Scripted):
        def applies(self, ctx):
            return answer

    saga = declare(Vague("A")).run({}, key="k")
    assert (saga.state, ran("k")) == ("compensated", [])
    assert "Return True or False" in saga.last_error


def test_a_hook_can_report_a_failure():
    saga = declare(on_completed=lambda self, ctx: Result.failure("no")).run({})
    assert list(SagaInstance.objects.needs_attention()) == [saga]


def test_a_retry_waits_again_after_a_wait_ran_out_past_the_point_of_no_return():
    declared = declare(Final("A", irreversible=True), Held())
    saga = declared.start({}, key="k")
    drain(advance=101)
    declared.send("k", Go())
    operations.retry(saga)
    drain()
    assert fresh(saga).state == "completed"


def overtaken(meanwhile):
    """A saga whose irreversible step B succeeds only after it has been given up in doubt, and `meanwhile`."""

    class Frozen(Final):
        def execute(self, ctx):
            if ctx.saga.attempt > 1:
                return Result.failure("no answer")
            move_on(timedelta(seconds=31))
            drain()
            return meanwhile(ctx.saga.id)

    saga = declare(Scripted("A"), Frozen("B", irreversible=True, in_doubt_on=())).start({}, key="k")
    with mock.patch.object(Lease, "should_renew", return_value=False):  # A frozen process renews nothing.
        drain()
    return fresh(saga)


def test_an_irreversible_step_that_reports_late_can_no_longer_be_ruled_out():
    with pytest.raises(NotApplicable, match="cannot be undone"):
        operations.cancel(overtaken(lambda saga: None), note="It never happened.")


@pytest.mark.parametrize("unwound", [False, True])
def test_an_irreversible_step_that_reports_after_a_cancel_stops_the_saga_until_marked_done(unwound):
    def cancel(saga):
        operations.cancel(saga, note="It never happened.")
        if unwound:
            drain()

    saga = overtaken(cancel)
    assert (saga.state, saga.current_step, ran("k")) == ("failed", "B", ["A", *["undo A"] * unwound])
    with pytest.raises(NotApplicable, match="no undo to run"):
        operations.retry(saga)
    operations.mark_done(saga)
    drain()
    assert (fresh(saga).state, ran("k")) == ("compensated", ["A", "undo A"])


def test_a_context_that_kills_every_worker_reaches_an_operator():
    deadly = []

    class Deadly(Script):
        @model_validator(mode="after")
        def kill(self):
            if deadly:
                raise KeyboardInterrupt
            return self

    saga = declare(Scripted("A"), context=Deadly).start({})
    deadly.append(True)
    for _ in range(10):
        with contextlib.suppress(KeyboardInterrupt):
            drain(advance=31)
    assert fresh(saga).state == "failed"


def test_a_worker_has_a_deadline_outside_its_attempts_too(monkeypatch):
    deadlines = []
    monkeypatch.setattr(ProcessState, "expect_within", lambda post, seconds: deadlines.append(seconds))
    Plain.start({})
    with contextlib.closing(SerialWorker(ProcessState())) as serial_worker:
        serial_worker.serve("default", "a job")
    assert (len(deadlines) > 6, all(deadlines[:-1]), deadlines[-1]) == (True, True, None)


@contextlib.contextmanager
def another_connection():
    with contextlib.closing(connections.create_connection("default")) as other, other.cursor() as cursor:
        yield cursor


@only_on("postgresql")
def test_a_checkpoint_that_times_out_is_not_the_atomic_steps_failure():
    with another_connection() as other:

        class Blocked(Scripted):
            def execute(self, ctx):
                if not ran("k"):
                    other.execute("BEGIN; LOCK TABLE sagas_historyentry")
                    connection.cursor().execute("SET LOCAL statement_timeout = 500")
                return super().execute(ctx)

        def unblock(execute, *args):
            try:
                return execute(*args)
            except Exception:
                other.execute("ROLLBACK")
                raise

        saga = declare(Blocked("A", atomic=True)).start({}, key="k")
        with connection.execute_wrapper(unblock):
            drain(advance=1)
    assert (outcomes(saga), writes("k")) == (["interrupted", "succeeded"], ["A"])


@only_on("postgresql", "mysql")
def test_a_validator_that_meets_a_lost_connection_fails_no_step():
    class Querying(Script):
        @model_validator(mode="after")
        def query(self):
            Write.objects.exists()
            return self

    saga = declare(Scripted("A"), context=Querying).start(scripted(A="disconnect ok").model_dump(), key="k")
    drain(advance=1)
    assert outcomes(saga) == ["interrupted", "succeeded"]


@only_on("mysql")
def test_a_key_that_was_taken_after_a_repeatable_read_began():
    connection.cursor().execute("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")
    with transaction.atomic():
        assert not SagaInstance.objects.exists()
        (theirs,) = in_threads(lambda number: (Waits.start({}, key="k"), Waits.send("k", Go(), event_id=1)), 1)
        assert (Waits.start({}, key="k"), Waits.send("k", Go(), event_id=1)) == theirs


@only_on("postgresql", "mysql")
def test_a_locked_event_does_not_make_jobs_chase_each_other(monkeypatch):
    woken = []
    monkeypatch.setattr(jobs, "wake", woken.append)
    monkeypatch.setattr(jobs, "SLICE", 1000)
    Waits.send("k", Go())
    with another_connection() as other:
        other.execute("BEGIN")
        other.execute("SELECT id, due_at, name FROM sagas_sagaevent FOR UPDATE")
        jobs.drain("default")
    assert woken == []


def test_a_method_that_is_set_to_none_is_not_there():
    class NoUndo(Scripted):
        compensate = applies = None

    class Waits(WaitFor[Script, Go]):
        receive = compensate = None

    class Expires(Waits):
        wait_timeout, expire = 1, None

    class Children(Each):
        collect = key_for = None

    group = Children(declare(name="test.child", context=Item))
    declared = declare(Scripted("A"), NoUndo("B"), Waits(), group, Expires(), on_compensated=None, locks=None)
    saga = declared.start({}, key="k")
    declared.send("k", Go())
    drain(2)
    assert (fresh(saga).state, fresh(saga).original_error) == ("compensated", "Expires received no event in time.")
    assert (ran("k"), fresh(saga).failure) == (["A", "B", "undo A"], None)
