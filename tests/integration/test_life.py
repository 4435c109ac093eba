"""The rules of a saga's life, on the durable path and, where they apply, with nothing stored."""

import asyncio
import logging
import signal
import threading
import time
from datetime import timedelta
from itertools import pairwise

import pytest
from asgiref.sync import async_to_sync

from sagas import Result, Retry, Step, operations
from sagas.errors import DefinitionError, NotApplicable
from sagas.models import SagaInstance
from sagas.signals import saga_state_changed
from sagas.testing import drain
from tests.lab.journal import calls, ran
from tests.lab.models import Write
from tests.lab.sagas import Hooked, Impatient, Plain, Waits
from tests.lab.script import Conditional, Final, Hooks, Script, Scripted, writes
from tests.support.sagas import declare, fresh, outcomes, scripted

TWICE = Retry(attempts=2, delay=0)


@pytest.fixture
def durably(db):
    def durably(saga, **script):
        instance = saga.start(scripted(**script), key="k")
        drain(advance=60)
        return fresh(instance)

    return durably


@pytest.fixture(params=["durable", "volatile"])
def run(request):
    """Without the `db` fixture, any query fails the test."""
    if request.param == "durable":
        return request.getfixturevalue("durably")
    return lambda saga, **script: saga.run(scripted(**script), key="k", durable=False)


pytestmark = pytest.mark.usefixtures("django_db_setup")


def test_steps_run_in_order_each_from_the_last_checkpoint(run):
    saga = run(Plain)
    assert (saga.state, saga.reason, saga.last_error, saga.current_step) == ("completed", None, "", "")
    assert [call["done"] for call in calls("k")] == [[], ["A"], ["A", "B"]]
    assert saga.context.done == ["A", "B", "C"]
    assert [entry.changes for entry in saga.history.all()][1] == [{"path": "done.1", "after": "B"}]
    assert saga.created_at <= saga.started_at <= saga.completed_at


def test_no_steps_is_completed(run):
    assert run(declare()).state == "completed"


def test_a_first_step_that_fails_undoes_nothing(run):
    assert (run(Plain, A="fail").state, ran("k")) == ("compensated", ["A"])


@pytest.mark.parametrize(("word", "error"), [("fail", "C says no"), ("raise", "ValueError: C broke")])
@pytest.mark.without_defaults
def test_a_failed_step_is_not_undone_and_the_others_are_in_reverse(run, word, error):
    saga = run(Plain, C=word)
    assert ran("k") == ["A", "B", "C", "undo B", "undo A"]
    assert (saga.state, saga.reason, saga.last_error, saga.original_error) == (
        "compensated",
        "step_failed",
        error,
        error,
    )
    assert saga.context.done == ["A", "B", "undo B", "undo A"]


@pytest.mark.parametrize(
    ("word", "error"),
    [
        ("reset", "ConnectionResetError: reset by peer"),
        ("false", "B.execute returned False. Return None"),
        ("spoil", "B left a context that cannot be stored. Script: done"),
    ],
)
@pytest.mark.without_defaults
def test_a_step_in_doubt_is_undone_first(run, word, error):
    saga = run(Plain, B=word)
    assert ran("k") == ["A", "B", "undo B", "undo A"]
    assert saga.original_error.startswith(error)
    assert outcomes(saga, "B") == ["in_doubt", "succeeded"]
    (execute,), (undo,) = calls("k", "B"), calls("k", "undo B")
    assert undo["execute_key"] == execute["idempotency_key"] != undo["idempotency_key"]


@pytest.mark.parametrize("link", ["__cause__", "__context__"])
def test_doubt_is_found_behind_an_sdks_own_error(run, link):
    class Sdk(Scripted):
        def execute(self, ctx):
            error = RuntimeError("API error")
            setattr(error, link, ExceptionGroup("", [TimeoutError()]))
            raise error

    run(declare(Sdk("A")))
    assert ran("k") == ["undo A"]


def test_only_a_success_clears_doubt(run):
    run(declare(Scripted("A", retry=TWICE)), A="reset fail")
    assert ran("k") == ["A", "A", "undo A"]


def test_a_timeout_cannot_be_swallowed_and_leaves_doubt(run):
    saga = run(Impatient, B="swallow")
    assert outcomes(saga, "B") == ["timed_out", "timed_out", "succeeded"]
    assert "timeout of 0.3 s" in saga.original_error


def test_a_callers_own_alarm_is_given_back():
    signal.setitimer(signal.ITIMER_REAL, 100)
    handler = signal.getsignal(signal.SIGALRM)
    Plain.run({}, durable=False)
    assert 0 < signal.getitimer(signal.ITIMER_REAL)[0] <= 100
    assert signal.getsignal(signal.SIGALRM) is handler


def test_outside_the_main_thread_a_slow_step_runs_to_its_end():
    class Slow(Step[Script]):
        timeout = 0.001

        def execute(self, ctx):
            time.sleep(0.02)

    saga, results = declare(Slow()), []
    thread = threading.Thread(target=lambda: results.append(saga.run({}, durable=False)))
    thread.start()
    thread.join()
    assert results[0].state == "completed"


def test_a_retry_has_the_same_key_and_none_of_the_failed_attempts_changes(run):
    saga = run(declare(Scripted("A"), retry=Retry(delay=0.01)), A="raise again ok")
    assert [(call["attempt"], call["done"]) for call in calls("k")] == [(1, []), (2, []), (3, [])]
    assert len({call["idempotency_key"] for call in calls("k")}) == 1
    assert (saga.state, saga.last_error) == ("completed", "")
    assert "ValueError: A broke" in saga.history.all()[0].traceback


@pytest.mark.parametrize(
    ("policy", "word", "attempts"),
    [
        (None, "raise", 2),
        (None, "fail", 1),
        (None, "false", 1),
        (Retry(attempts=1), "again", 1),
        (Retry(delay=0, on=(OSError,)), "raise", 1),
        (Retry(delay=0, on=lambda error: "broke" in str(error)), "raise", 3),
        (Retry(delay=0, on=lambda error: 1 / 0), "raise", 1),
    ],
)
def test_which_failures_are_retried(run, policy, word, attempts):
    assert run(declare(Final("A", retry=policy), retry=TWICE), A=word).state == "compensated"
    assert len(ran("k")) == attempts


def test_skipped_steps_and_steps_with_no_undo_are_passed_over(run):
    saga = run(declare(Conditional("A"), Conditional("B"), Final("C"), Scripted("D")), applies_B="false", D="fail")
    assert ran("k") == ["applies A", "A", "applies B", "C", "D", "undo A"]
    assert outcomes(saga, "B") == ["skipped"]
    assert "applies A" not in saga.context.done


def test_applies_is_not_asked_again_for_a_retry(run):
    run(declare(Conditional("A", retry=TWICE)), applies_A="ok false", A="reset ok")
    assert ran("k") == ["applies A", "A", "A"]


@pytest.mark.without_defaults
def test_an_applies_that_raises_fails_its_step_with_no_doubt(run):
    run(declare(Scripted("A"), Conditional("B")), applies_B="reset")
    assert ran("k") == ["A", "applies B", "undo A"]


def test_a_failed_undo_stops_the_unwinding(run):
    saga = run(Plain, C="fail", undo_B="raise")
    assert ran("k") == ["A", "B", "C", "undo B", "undo B", "undo B"]
    assert (saga.state, saga.current_step, saga.attempt) == ("failed", "B", 3)
    assert (saga.original_error, saga.last_error) == ("C says no", "ValueError: B broke")


def test_a_retry_runs_only_what_is_still_owed(durably):
    saga = durably(
        declare(*map(Scripted, "ABCD"), continue_compensating=True), D="fail", undo_C="fail ok", undo_A="fail ok"
    )
    assert (saga.state, saga.current_step, ran("k")[4:]) == ("failed", "C", ["undo C", "undo B", "undo A"])
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, ran("k")[7:]) == ("compensated", ["undo C", "undo A"])


def test_async_steps_and_their_timeouts(run):
    class Async(Step[Script]):
        timeout = 0.2

        async def applies(self, ctx):
            return True

        async def execute(self, ctx):
            ctx.done.append(self.name)
            if self.name == "B":
                try:
                    await asyncio.sleep(60)
                except Exception:
                    return

        async def compensate(self, ctx):
            ctx.done.append(f"undo {self.name}")

    saga = run(declare(Async(name="A"), Async(name="B")))
    assert (saga.context.done, outcomes(saga, "B")[0]) == (["A", "undo B", "undo A"], "timed_out")


def test_an_async_atomic_step_shares_the_transaction(durably):
    class Async(Step[Script]):
        atomic = True

        async def execute(self, ctx):
            await Write.objects.acreate(key="k", action=self.name)
            return Result.failure("no") if self.name == "B" else None

    durably(declare(Async(name="A"), Async(name="B")))
    assert writes("k") == ["A"]


def test_astart(db):
    assert async_to_sync(Plain.astart)({}, key="k") == SagaInstance.objects.get()


@pytest.mark.without_defaults
def test_middleware_wraps_each_attempt_outermost_first(run, configure):
    seen = []

    def layer(name):
        def middleware(call, proceed):
            seen.append((name, call.step.name, call.direction, call.context.saga.attempt))
            return proceed()

        return middleware

    configure(MIDDLEWARE=[layer("setting")])
    run(declare(Scripted("A"), middleware=[layer("own")]), A="reset")
    assert seen == [(name, "A", direction, 1) for direction in ("execute", "compensate") for name in ("setting", "own")]


def hide_error(call, proceed):
    try:
        return proceed()
    except OSError:
        return Result.failure("hidden")


def veto_afterwards(call, proceed):
    result = proceed()
    return Result.failure("vetoed") if call.direction == "execute" else result


def forget_to_return(call, proceed):
    result = proceed()
    return None if call.direction == "execute" else result


@pytest.mark.parametrize(
    ("middleware", "word"), [(hide_error, "reset"), (veto_afterwards, "ok"), (forget_to_return, "ok")]
)
def test_middleware_cannot_hide_an_effect(run, middleware, word):
    assert run(declare(Scripted("A"), middleware=[middleware]), A=word).state == "compensated"
    assert ran("k") == ["A", "undo A"]


@pytest.mark.parametrize(
    ("script", "hook"),
    [({}, "on_completed"), ({"B": "fail"}, "on_compensated"), ({"B": "fail", "undo_A": "fail"}, "on_failed")],
)
def test_the_hook_is_named_for_the_state_reached(run, script, hook):
    saga = run(Hooked, **script)
    assert [action for action in ran("k") if action.startswith("on_")] == [f"on_{saga.state}"] == [hook]
    assert hook not in saga.context.done
    assert saga.due_at is None


@pytest.mark.parametrize(("operation", "runs"), [(operations.retry, 4), (operations.mark_done, 3)])
def test_a_hook_that_keeps_failing_needs_attention_and_changes_no_outcome(durably, operation, runs):
    saga = durably(Hooked, on_completed="raise raise raise ok")
    assert (saga.state, saga.last_error) == ("completed", "")
    assert list(SagaInstance.objects.needs_attention()) == [saga]
    operation(saga)
    drain()
    assert (fresh(saga).state, len(calls("k", "on_completed"))) == ("completed", runs)
    assert not SagaInstance.objects.needs_attention().exists()


def test_what_an_undo_can_see(run):
    seen = []

    class Looks(Scripted):
        def compensate(self, ctx):
            seen.append(ctx.saga)

    saga = run(declare(Looks("A"), Scripted("B")), B="fail")
    (info,) = seen
    assert (info.id, info.key, info.state, info.step, info.attempt) == (saga.id, "k", "compensating", "A", 1)
    assert (info.reason, info.original_error, info.started_at) == ("step_failed", "B says no", saga.started_at)


@pytest.mark.parametrize("word", ["fail", "raise", "reset", "false", "swallow"])
@pytest.mark.without_defaults
def test_an_atomic_step_that_does_not_succeed_leaves_no_write_and_no_doubt(durably, word):
    saga = durably(declare(Scripted("A", atomic=True), Scripted("B", atomic=True, timeout=0.2)), B=word)
    assert (saga.state, writes("k"), ran("k")) == ("compensated", ["A", "undo A"], ["A", "B", "undo A"])


def test_an_atomic_undo_applies_once(durably):
    durably(declare(Scripted("A", atomic=True), Scripted("B")), B="fail", undo_A="raise ok")
    assert writes("k") == ["A", "undo A"]


def test_a_cancel_lets_the_attempt_settle_and_then_unwinds(durably):
    class Polls(Scripted):
        def execute(self, ctx):
            assert not ctx.saga.cancel_requested
            super().execute(ctx)
            assert ctx.saga.cancel_requested

    saga = durably(declare(Scripted("A"), Polls("B"), Scripted("C")), B="cancel")
    assert (saga.state, saga.reason, ran("k")) == ("compensated", "cancelled", ["A", "B", "undo B", "undo A"])


@pytest.mark.without_defaults
def test_expiry_cuts_a_backoff_short_but_never_an_unwinding(db):
    slowly = Retry(delay=1000, max_delay=1000, jitter=False)
    declared = declare(Scripted("A"), Scripted("B"), timeout=100, retry=slowly, compensation_retry=slowly)
    saga = declared.start(scripted(B="raise", undo_A="raise ok"), key="k", delay=50)
    drain(advance=130)
    assert fresh(saga).state == "running"
    drain(advance=21)
    assert (fresh(saga).state, fresh(saga).reason) == ("compensating", "expired")
    drain(advance=1000)
    assert (fresh(saga).state, ran("k")) == ("compensated", ["A", "B", "undo A", "undo A"])


@pytest.fixture
def one_way():
    return declare(Scripted("A"), Final("B", irreversible=True), Final("C"), timeout=1000)


def test_an_irreversible_step_that_fails_cleanly_unwinds(run, one_way):
    assert (run(one_way, B="fail").state, ran("k")) == ("compensated", ["A", "B", "undo A"])


@pytest.mark.parametrize(("script", "again"), [({"C": "fail ok"}, ["C"]), ({"B": "reset ok"}, ["B", "C"])])
@pytest.mark.without_defaults
def test_past_the_point_of_no_return_a_retry_goes_forward(durably, one_way, script, again):
    saga = durably(one_way, **script)
    assert (saga.state, saga.reason) == ("failed", None)
    before = ran("k")
    drain(advance=timedelta(days=1))
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, ran("k")) == ("completed", before + again)


def test_a_cancel_that_races_an_irreversible_step_is_too_late(durably, one_way):
    saga = durably(one_way, B="cancel")
    assert saga.state == "completed"
    assert outcomes(saga, "B") == ["cancel", "succeeded", "cancel_too_late"]


def test_a_cancel_after_an_irreversible_step_is_refused(durably, one_way):
    with pytest.raises(NotApplicable, match="its step B cannot be undone"):
        operations.cancel(durably(one_way, C="fail"), note="please")


@pytest.mark.without_defaults
def test_an_operator_can_rule_that_an_irreversible_step_in_doubt_never_happened(durably, one_way):
    saga = durably(one_way, B="reset")
    with pytest.raises(ValueError, match="with a note"):
        operations.cancel(saga)
    operations.cancel(saga, note="The bank has no such transfer.")
    drain()
    assert (fresh(saga).state, ran("k")) == ("compensated", ["A", "B", "undo A"])


def test_any_error_text_can_be_stored(durably, caplog):
    caplog.set_level(logging.CRITICAL, "sagas")  # pytest-xdist cannot pass a lone surrogate on.
    saga = durably(Plain, B="garbage")
    assert saga.state == "compensated"
    assert saga.last_error.startswith("ValueError: nul \\x00 half \\ud800 emoji \U0001f4b3 xxx")
    assert len(saga.last_error) == 4000


def test_each_change_of_state_is_signalled_and_a_receiver_harms_nothing(transactional_db):
    seen = []

    def receiver(sender, instance, previous, state, **kwargs):
        seen.append((sender, instance.key, previous, state))
        instance.version = -1
        raise RuntimeError

    saga_state_changed.connect(receiver)
    try:
        saga = Plain.start(scripted(B="fail"), key="k")
        drain()
    finally:
        saga_state_changed.disconnect(receiver)
    states = [None, "pending", "running", "compensating", "compensated"]
    assert seen == [(Plain, "k", *pair) for pair in pairwise(states)]
    assert fresh(saga).state == "compensated"


def test_logs_name_the_attempt_and_carry_the_traceback_but_no_context(durably, caplog):
    caplog.set_level(logging.DEBUG, "sagas")
    saga = durably(declare(Scripted("A"), bases=(Hooks,)), A="raise", unlogged_value="ok")
    (record,) = [record for record in caplog.records if record.exc_info]
    assert (record.name, record.levelname, record.exc_info[0]) == ("sagas", "ERROR", ValueError)
    assert (record.saga_id, record.saga_type, record.saga_key) == (str(saga.id), "test.saga", "k")
    assert (record.saga_step, record.saga_attempt) == ("A", 1)
    assert "unlogged" not in str([vars(record) for record in caplog.records])


def test_a_saga_that_must_wait_is_refused_before_anything_runs_without_storage():
    with pytest.raises(DefinitionError, match="waits at Await"):
        Waits.run({}, key="k", durable=False)
    assert ran("k") == []
