"""Questions and rechecks where they meet late results, trees, gates, operators and released workers."""

import json
from datetime import timedelta
from enum import Enum

import pytest

from sagas import (
    ForEach,
    Gate,
    Parallel,
    Result,
    Retry,
    Sleep,
    StateMachine,
    Step,
    Transition,
    _clock,
    operations,
    publish,
)
from sagas.errors import NotApplicable
from sagas.models import SagaInstance
from sagas.runtime.attempts.attempt import Crash
from sagas.runtime.executor import executor
from sagas.testing import drain
from sagas.testing._time import move_on
from tests.integration.test_rechecks import Waits, child, needs_attention, recheck, start
from tests.lab.provider import Order, Pay, Provider, Refuses
from tests.lab.sagas import Go
from tests.support.sagas import declare, fresh

pytestmark = pytest.mark.django_db
ONCE = Retry(attempts=1)
#: This is within the default `settle_time` of a minute.
LAG = timedelta(seconds=50)


@pytest.fixture
def bank():
    return Provider()


@pytest.fixture(autouse=True)
def _few_commits(monkeypatch):
    """Fails a test whose saga spins, which would otherwise never end."""
    build, left = executor.build_checkpoint, iter(range(100))

    def counted(*args, **options):
        assert next(left, None) is not None, "The saga spins."
        return build(*args, **options)

    monkeypatch.setattr(executor, "build_checkpoint", counted)


class Lagging(Pay):
    """Its provider's search shows a refund only after `LAG`. Its undo refunds whatever that search shows as standing.

    `during` has a function to call before the effect of each call, in turn, and `after` one to call after it.
    """

    def __init__(self, during=(), after=(), **options):
        super().__init__(None, **options)
        self.during, self.after, self.charges, self.refunds = list(during), list(after), [], []

    def _effect(self, ledger):
        before, after = (turns.pop(0) if turns else None for turns in (self.during, self.after))
        if before:
            before()
        ledger.append(_clock.now())
        if after:
            after()

    def execute(self, ctx):
        self._effect(self.charges)

    def compensate(self, ctx):
        if not self.verify_compensate(ctx):
            self._effect(self.refunds)

    def verify_execute(self, ctx):
        return bool(self.charges)

    def verify_compensate(self, ctx):
        return len(self.charges) <= sum(moment + LAG <= _clock.now() for moment in self.refunds)


class Asks(Step[Order]):
    def execute(self, ctx):
        return Result.needs_operator("No such address.")


def machine(step):
    phase = Enum("Phase", "OPEN DONE")

    class Machine(StateMachine[Order]):
        name, phases, initial, final, recheck_after = "test.machine", phase, phase.OPEN, phase.DONE, ()
        transitions = [
            Transition(phase.OPEN, on=Go, to=phase.OPEN, step=step),
            Transition(phase.OPEN, after=1e6, to=phase.DONE),
        ]

    return Machine.start({}, key="k")


def send(times=1):
    for _ in range(times):
        publish(Go(), key="k")
    drain()


def test_the_late_result_of_a_charge_that_was_refunded_meanwhile_causes_no_second_refund():
    pay = Lagging(after=[lambda: drain(advance=31)])
    saga = start(pay, Refuses())
    drain(advance=200)
    assert (fresh(saga).state, len(pay.charges), len(pay.refunds)) == ("compensated", 1, 1)


def test_the_settle_time_counts_from_the_late_result_of_an_undo():
    pay = Lagging(during=[None, lambda: drain(advance=80)])
    saga = start(pay, Refuses())
    drain(advance=200)
    assert (fresh(saga).state, len(pay.charges), len(pay.refunds)) == ("compensated", 1, 1)


def test_the_settle_time_counts_from_the_end_of_an_attempt_that_was_stuck(monkeypatch):
    running, run = [], executor.SagaExecutor.run
    monkeypatch.setattr(executor.SagaExecutor, "run", lambda self: running.append(self) or run(self))

    def get_stuck():
        running[-1].give_up_stuck(running[-1].attempt)  # This is what the watchdog does.
        move_on(timedelta(seconds=20))

    pay = Lagging(during=[None, get_stuck])
    saga = start(pay, Refuses())
    drain(advance=200)
    assert (fresh(saga).state, len(pay.charges), len(pay.refunds)) == ("compensated", 1, 1)


@pytest.mark.parametrize("shape", [lambda pay: pay, Parallel, child], ids=["plain", "branch", "child"])
def test_a_recheck_refunds_nothing_in_a_resolved_tree(bank, shape):
    stock = Provider()
    stock.will(compensate="refuse")
    operations.resolve(saga := start(Pay(stock, "Reserve"), shape(Pay(bank)), Refuses()), note="Paid back in cash.")
    bank.bounce()
    assert (recheck(saga).state, bank.calls.count("compensate"), needs_attention(saga)) == ("resolved", 1, True)


def test_a_saga_is_not_restarted_while_a_tolerated_child_refunds_again(bank):
    class Orders(ForEach[Order, Order]):
        saga = declare(Pay(bank), Refuses(), context=Order, name="test.child", recheck_after=[])
        tolerate_failures = True

        def contexts_for(self, ctx):
            return [Order()]

    saga = start(Orders(), Refuses())
    bank.bounce()
    bank.will(compensate="pending")
    assert recheck(saga).state == "compensated"
    with pytest.raises(NotApplicable, match="descendant"):
        operations.restart(saga)
    drain(advance=600)
    assert operations.restart(saga).restarted_from == saga


@pytest.mark.parametrize("in_child", [False, True])
def test_the_bounced_refund_of_an_optional_step_is_not_hidden_while_its_saga_waits(bank, in_child):
    bank.will(execute="lose_reply", verify_execute="raise")
    saga = start(Pay(bank, optional=True, retry=ONCE), Parallel(Waits()) if in_child else Waits())
    bank.bounce()
    assert recheck(saga, advance=86_400).state == "waiting"
    assert bank.standing() == 0 or needs_attention(saga)
    send()
    assert (fresh(saga).state, bank.standing(), needs_attention(saga)) == ("completed", 0, False)


def test_marking_one_visit_done_does_not_hide_the_other_visits_of_that_step(bank):
    saga = machine(Pay(bank))
    send(times=2)
    bank.will(compensate="refuse")
    operations.cancel(saga)
    drain()
    bank.charges.pop()  # The operator settles the second payment.
    operations.mark_done(saga)
    drain(advance=61)
    bank.bounce()
    assert (recheck(saga).state, bank.standing(), bank.calls.count("verify_compensate")) == ("compensated", 0, 1)


def test_a_question_stays_in_the_line_of_its_steps_gate(bank):
    saga = start(Pay(bank, gate=(gate := Gate("pay"))))
    operations.pause(gate)
    recheck(saga)
    assert bank.calls == ["execute"]
    operations.resume(gate)
    drain()
    assert bank.calls == ["execute", "verify_execute"]


@pytest.mark.parametrize("then", [Waits(), Asks()], ids=["waiting", "needs operator"])
def test_a_question_that_waits_at_a_gate_does_not_keep_its_saga_from_expiring(bank, then):
    saga = start(Pay(bank, gate=(gate := Gate("pay"))), then, timeout=100)
    operations.pause(gate)
    assert recheck(saga, advance=60).state == "compensating"


@pytest.mark.parametrize("in_child", [False, True])
def test_a_question_that_waits_at_a_gate_does_not_hold_up_its_saga(bank, in_child):
    saga = start(Pay(bank, gate=(gate := Gate("pay"))), Parallel(Waits()) if in_child else Waits())
    operations.pause(gate)
    recheck(saga)
    send()
    assert fresh(saga).state == "completed"
    operations.resume(gate)
    drain()
    assert bank.calls == ["execute", "verify_execute"]


def test_a_question_that_waits_at_a_gate_does_not_make_a_sleep_longer(bank):
    saga = start(Pay(bank, gate=(gate := Gate("pay"))), Sleep(100))
    operations.pause(gate)
    assert recheck(saga, advance=60).state == "completed"


def test_a_recheck_does_not_spin_while_a_cancel_waits_for_a_childs_answer(bank):
    courier = Provider()
    courier.will(execute="lose_reply", verify_execute=[None] * 9)
    saga = start(Pay(bank, gate=Gate("pay")), child(Pay(courier, "Ship", irreversible=True, compensate=None)))
    operations.cancel(saga)
    assert recheck(saga, advance=3600).state == "completed"


def test_an_irreversible_payment_that_lands_after_it_was_ruled_out_needs_attention(bank):
    bank.will(execute="lose_request")
    saga = start(Pay(bank, irreversible=True, retry=ONCE, compensate=None, verify_compensate=None))
    assert (saga.state, needs_attention(recheck(saga))) == ("compensated", False)
    bank.will(verify_execute=[True])
    assert needs_attention(recheck(saga))


def test_an_irreversible_payment_that_lands_after_a_cancel_needs_attention(bank):
    bank.will(execute="lose_request")
    saga = start(Pay(bank, irreversible=True, retry=Retry(attempts=2, delay=100, jitter=False), compensate=None))
    operations.cancel(saga)
    bank.will(verify_compensate=[False])
    assert (recheck(saga).state, needs_attention(saga)) == ("compensated", True)


def test_a_late_result_puts_a_step_that_waits_for_an_operator_in_doubt(bank):
    def charge_late():
        drain(advance=100)
        bank.charges.append("late")

    bank.will(execute=[charge_late, lambda: Result.needs_operator("No such account.")], verify_execute=[False] * 7)
    saga = start(Pay(bank, irreversible=True, compensate=None))
    with pytest.raises(NotApplicable, match="in doubt"):
        operations.retry(saga, new_key=True)
    bank.script["verify_execute"] = [True]
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, bank.standing()) == ("completed", 1)


def test_an_undo_whose_lost_worker_released_code_recovered_stays_in_doubt(bank):
    def refund_and_die():
        bank.refunds.append((bank.charges[0], "first"))
        raise Crash

    bank.will(compensate=[refund_and_die], verify_compensate="raise raise raise")
    with pytest.raises(Crash):
        start(Pay(bank), Refuses())
    saga = SagaInstance.objects.get()
    # A released worker counts the loss, finds no such step, and hands the saga back.
    counted = json.dumps(json.loads(saga.progress_json) | {"losses": 1, "recoveries": 1})
    SagaInstance.objects.update(token=None, due_at=_clock.now(), attempt=2, progress_json=counted)
    drain(advance=60)
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, bank.calls.count("compensate")) == ("compensated", 1)


def test_ended_sagas_keep_their_turn_when_their_questions_wait_at_a_gate(bank):
    declared = declare(Pay(bank, gate=(gate := Gate("pay", concurrency=1))), context=Order)
    sagas = [declared.start({}) for _ in range(3)]
    drain()
    operations.pause(gate)
    for saga in sagas:
        recheck(saga, advance=1)
    operations.resume(gate)
    drain()
    assert bank.calls.count("verify_execute") == 3


def test_a_worker_that_lost_its_lease_while_it_named_the_locks_takes_none(bank):
    turns = [lambda: drain(advance=31)]

    def locks(self, ctx):
        if turns:
            turns.pop()()
        return ["stock"]

    saga = start(Pay(bank), Waits(), locks=locks)
    assert (saga.state, bank.calls) == ("waiting", ["execute"])
