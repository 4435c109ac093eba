"""An action that has a question is never repeated blindly."""

import contextlib

import pytest

from sagas import Gate, Parallel, Retry, operations
from sagas.errors import DefinitionError
from sagas.runtime.attempts.attempt import Crash
from sagas.testing import assert_ran, drain
from tests.lab.provider import Order, Pay, Provider, Refuses
from tests.support.sagas import declare, fresh, outcomes

pytestmark = pytest.mark.django_db
ONCE = Retry(attempts=1)


@pytest.fixture
def bank():
    return Provider()


def start(*steps, advance=None, **attributes):
    saga = declare(*steps, context=Order, **attributes).start({})
    drain(advance)
    return fresh(saga)


@pytest.mark.parametrize("where", ["plain", "branch", "gate"])
def test_a_lost_reply_is_settled_by_asking_and_keeps_what_the_question_stored(bank, where):
    bank.will(execute="lose_reply")
    pay = Pay(bank, gate=Gate("pay", concurrency=1, per=lambda ctx: "shop") if where == "gate" else None)
    saga = start(Parallel(pay) if where == "branch" else pay)
    assert (saga.state, saga.context.payment, bank.calls) == ("completed", "found", ["execute", "verify_execute"])


def test_a_false_counts_only_after_the_settle_time_and_stores_nothing(bank):
    bank.will(execute="lose_request")
    saga = start(Pay(bank), advance=59)
    assert (saga.state, saga.context.payment, bank.calls.count("execute")) == ("running", "", 1)
    drain(advance=2)
    assert (fresh(saga).state, bank.standing()) == ("completed", 1)
    assert_ran(saga, ["Pay", "Pay"])
    assert [entry.attempt for entry in saga.history.filter(kind="attempt")] == [1, 2]


def test_an_answer_that_lags_causes_no_second_charge(bank):
    bank.will(execute="lose_reply", verify_execute=[False, None, False])
    assert (start(Pay(bank), advance=30).state, len(bank.charges)) == ("completed", 1)


def test_with_no_attempt_left_a_false_fails_the_step_and_its_undo_still_runs(bank):
    bank.will(execute="lose_request")
    saga = start(Pay(bank, retry=ONCE), advance=61)
    assert (saga.state, bank.calls[-1], "reset by peer" in saga.original_error) == ("compensated", "compensate", True)


@pytest.mark.parametrize("in_branch", [False, True])
@pytest.mark.parametrize(
    ("lost", "state", "standing"), [("lose_request", "compensated", 0), ("lose_reply", "completed", 2)]
)
def test_the_answer_decides_whether_an_irreversible_step_makes_a_cancel_too_late(
    bank, in_branch, lost, state, standing
):
    bank.will(execute=["work", lost], verify_execute=[None])
    ship = Pay(bank, "Ship", irreversible=True, compensate=None)
    saga = start(Pay(bank), Parallel(ship) if in_branch else ship)
    operations.cancel(saga)
    drain()
    assert fresh(saga).reason is None
    drain(advance=61)
    assert (fresh(saga).state, bank.standing(), bank.calls.count("execute")) == (state, standing, 2)


def test_a_cancel_and_a_timeout_do_not_wait_for_an_answer(bank):
    for options in {}, {"timeout": 5}:
        bank.will(execute="lose_reply", verify_execute=[None] * 3)
        saga = start(Pay(bank), **options)
        if not options:
            operations.cancel(saga)
        drain(advance=6)
        assert (fresh(saga).state, bank.standing()) == ("compensated", 0)
        bank.script["verify_execute"].clear()


@pytest.mark.parametrize(("irreversible", "state"), [(False, "compensated"), (True, "failed")])
def test_with_no_answer_in_the_end_the_step_stays_in_doubt(bank, irreversible, state):
    bank.will(execute="lose_reply", verify_execute=[None] * 99)
    saga = start(Pay(bank, irreversible=irreversible, verify_timeout=100), advance=101)
    assert (saga.state, bank.calls.count("execute"), bank.calls.count("verify_execute")) == (state, 1, 8)
    assert "gave no answer within 0:01:40" in saga.last_error


def test_an_operators_retry_asks_first(bank):
    bank.will(execute="lose_reply", verify_execute="raise raise")
    saga = start(Pay(bank, irreversible=True), advance=10)
    assert (saga.state, "The search is down" in saga.last_error) == ("failed", True)
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, len(bank.charges)) == ("completed", 1)


@pytest.mark.parametrize("answer", [[], ["ch_1"], 0, "yes"])
def test_anything_but_true_false_or_none_is_no_answer(bank, answer):
    bank.will(execute="lose_reply", verify_execute=[lambda: answer] * 2)
    saga = start(Pay(bank, irreversible=True), advance=100)
    assert (saga.state, len(bank.charges)) == ("failed", 1)
    assert f"Pay.verify_execute returned a {type(answer).__name__}. Return True, False or None." in saga.last_error


@pytest.mark.parametrize("method", ["execute", "compensate"])
def test_a_lost_workers_action_is_asked_about(bank, method):
    def act_and_die():
        raise Crash

    bank.will(**{method: [act_and_die]}, **{f"verify_{method}": [True]})
    saga = declare(Pay(bank), Refuses(), context=Order).start({})
    with contextlib.suppress(Crash):
        drain()
    drain(advance=31)
    assert (fresh(saga).state, bank.calls.count(method)) == ("compensated", 1)


@pytest.mark.parametrize(("lost", "calls"), [("lose_reply", 1), ("lose_request", 2)])
def test_an_undo_is_asked_about_too(bank, lost, calls):
    bank.will(compensate=lost)
    saga = start(Pay(bank), Refuses(), advance=61)
    assert (saga.state, bank.standing(), bank.calls.count("compensate")) == ("compensated", 0, calls)


def test_a_refusal_and_a_poll_are_not_asked_about(bank):
    bank.will(execute="pending lose_request refuse")
    saga = start(Pay(bank, verify_compensate=None), advance=700)
    assert (saga.state, "verify_execute" in bank.calls) == ("compensated", False)


def test_questions_may_be_async_and_pass_no_middleware(bank):
    class AsyncPay(Pay):
        async def verify_execute(self, ctx):
            return super().verify_execute(ctx)

    wrapped = []
    bank.will(execute="lose_reply")
    saga = start(AsyncPay(bank), middleware=[lambda call, proceed: wrapped.append(call.direction) or proceed()])
    assert (outcomes(saga), wrapped) == (["in_doubt", "confirmed"], ["execute"])


def test_they_are_asked_without_storage_too(bank):
    bank.will(execute="lose_reply")
    assert declare(Pay(bank), context=Order).run({}, durable=False).state == "completed"


def test_an_attribute_that_only_shares_the_name_changes_nothing(bank):
    bank.will(execute="lose_request")
    pay = Pay(bank, verify_execute=True, verify_compensate=lambda: 1, settle_time="soon")
    saga = start(pay, advance=2, search_fields="name", recheck_after=None)
    assert (saga.state, bank.calls, saga.extension_json) == ("completed", ["execute"] * 2, None)


@pytest.mark.parametrize(
    ("options", "message"), [({"settle_time": "1m"}, "`settle_time`"), ({"verify_timeout": 5}, "shorter than")]
)
def test_bad_times_are_refused(bank, options, message):
    with pytest.raises(DefinitionError, match=message):
        declare(Pay(bank, **options), context=Order)
