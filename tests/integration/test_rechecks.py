"""A recheck compares finished steps with the provider."""

import json
from datetime import timedelta

import pytest
from django.db import transaction

from sagas import Event, Gate, Parallel, Retry, StateMachine, SubSaga, Transition, WaitFor, _clock, operations, publish
from sagas.errors import InvalidArgument, NotApplicable, StaleVersion
from sagas.models import SagaEvent, SagaInstance
from sagas.models.recheck import Recheck
from sagas.store import purge
from sagas.testing import drain, explore
from tests.lab.provider import Order, Pay, Provider, Refuses
from tests.lab.sagas import Go
from tests.support.sagas import declare, fresh

pytestmark = pytest.mark.django_db
DAY = 86_400


class Waits(WaitFor[Order, Go]):
    pass


class Landed(Event):
    must_be_handled = True


class WaitsForPayment(WaitFor[Order, Landed]):
    pass


@pytest.fixture
def bank():
    return Provider()


def start(*steps, **attributes):
    saga = declare(*steps, context=Order, **{"recheck_after": [], **attributes}).start({}, key="k")
    drain(advance=61)
    return fresh(saga)


def recheck(saga, advance=6):
    operations.recheck(saga)
    drain(advance)
    return fresh(saga)


def needs_attention(saga):
    return SagaInstance.objects.needs_attention().filter(pk=saga.pk).exists()


def child(*steps, **options):
    class Child(SubSaga[Order, Order]):
        saga = declare(*steps, context=Order, name="test.child", recheck_after=[])

        def context_for(self, ctx):
            return Order()

    vars(step := Child()).update(options)
    return step


SHAPES = {
    "plain": lambda pay: [pay, Refuses()],
    "branch": lambda pay: [Parallel(pay), Refuses()],
    "child": lambda pay: [child(pay), Refuses()],
    "gate": lambda pay: [vars(pay).update(gate=Gate("pay", rate="1/s", per=lambda ctx: "a")) or pay, Refuses()],
    "optional child of a completed saga": lambda pay: [child(pay, Refuses(), optional=True)],
    "optional step of a completed saga": lambda pay: [vars(pay).update(optional=True, retry=Retry(attempts=1)) or pay],
}


@pytest.mark.parametrize("locks", [None, lambda self, ctx: ["stock"]], ids=["", "locked"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_refund_that_bounces_is_made_again_under_a_new_key_and_then_needs_an_operator(bank, shape, locks):
    if shape == "optional step of a completed saga":
        bank.will(execute="lose_reply", verify_execute="raise")
    saga = start(*SHAPES[shape](Pay(bank)), locks=locks)
    ended, keys = saga.state, set()
    for _ in range(2):
        keys.add(bank.refunds[0][1])
        assert (recheck(saga, advance=61).state, bank.standing(), needs_attention(saga)) == (ended, 0, False)
        bank.bounce()
        recheck(saga)
    assert (needs_attention(saga), bank.standing()) == (True, 1)
    operations.retry(saga)
    drain(advance=61)
    assert (fresh(saga).state, bank.standing(), len(keys | {bank.refunds[0][1]})) == (ended, 0, 3)


def test_undone_steps_are_asked_about_by_themselves_and_purge_waits_for_that(bank):
    saga = declare(Pay(bank), Refuses(), context=Order).start({})
    drain(advance=601)
    assert (bank.calls[2:], purge.purgeable_sagas(_clock.now()).count()) == (["verify_compensate"], 0)
    bank.bounce()
    drain(advance=3 * DAY)
    assert (fresh(saga).state, bank.standing(), Recheck.objects.count()) == ("compensated", 0, 0)
    assert sum(batch.deleted for batch in purge.purge_sagas(_clock.now())) == 1


def test_a_false_soon_after_the_undo_refunds_nothing(bank):
    saga = declare(Pay(bank), Refuses(), context=Order).start({})
    drain()
    bank.will(verify_compensate=[False] * 3)
    assert (recheck(saga, advance=100).state, bank.calls.count("compensate")) == ("compensated", 1)


def test_a_chargeback_runs_nothing_and_can_be_dismissed_once(bank):
    saga = start(Pay(bank))
    charge = bank.charges.pop()
    assert (recheck(saga).state, needs_attention(saga), "compensate" in bank.calls) == ("completed", True, False)
    assert not purge.purgeable_sagas(_clock.now()).exists()
    with pytest.raises(InvalidArgument, match="needs a note"):
        operations.dismiss(saga)
    operations.dismiss(saga, note="Disputed.")
    assert not needs_attention(recheck(saga))
    bank.charges.append(charge)
    recheck(saga)
    bank.charges.pop()
    assert needs_attention(recheck(saga))
    bank.charges.append(charge)
    assert not needs_attention(recheck(saga))
    with pytest.raises(NotApplicable, match="nothing that can be dismissed"):
        operations.dismiss(saga, note="Again.")


@pytest.mark.parametrize("shape", ["plain", "branch", "child"])
@pytest.mark.parametrize("restarts", ["before", "during"])
def test_what_stands_after_a_restart_is_left_to_an_operator(bank, shape, restarts):
    saga = start(*SHAPES[shape](Pay(bank)))
    if restarts == "before":
        operations.restart(saga)
        drain()
    bank.will(verify_compensate=[lambda: restarts == "during" and operations.restart(saga) is None])
    assert (recheck(saga).state, needs_attention(saga), bank.calls.count("compensate")) == ("compensated", True, 2)
    operations.dismiss(saga, note="It is the new saga's.")
    assert not needs_attention(saga)


def test_a_payment_that_lands_after_a_definite_no_needs_attention(bank):
    bank.will(execute="refuse", verify_compensate=[False])
    saga = recheck(start(Pay(bank)))
    assert (needs_attention(saga), "compensate" in bank.calls) == (True, False)


def test_an_undo_that_was_done_by_hand_is_never_asked_about(bank):
    bank.will(compensate="refuse")
    operations.mark_done(saga := start(Pay(bank), Refuses()))
    drain(advance=61)
    assert (recheck(saga).state, bank.calls) == ("compensated", ["execute", "compensate"])


@pytest.mark.parametrize("in_child", [False, True])
@pytest.mark.parametrize(("method", "state"), [("execute", "completed"), ("compensate", "compensated")])
def test_a_true_lets_a_stuck_saga_go_on_and_a_false_leaves_confirmations_valid(bank, in_child, method, state):
    bank.will(**{method: "lose_reply", f"verify_{method}": ["raise", "raise", False, False]})
    steps = [Pay(bank, irreversible=True)] if method == "execute" else [Pay(bank), Refuses()]
    saga = start(*([child(*steps)] if in_child else steps))
    for _ in range(2):
        assert recheck(saga).state == "failed"
    with transaction.atomic():
        operations.escalate(saga, expected_version=saga.version)
        with pytest.raises(StaleVersion):
            operations.retry(saga, expected_version=saga.version)
        transaction.set_rollback(True)
    assert (recheck(saga).state, bank.calls.count(method)) == (state, 1)


def test_no_answer_needs_attention_in_the_end_and_holds_up_no_other_step(bank):
    silent = Provider()
    saga = start(Pay(silent, "First", verify_timeout=100), Pay(bank), Refuses())
    silent.will(verify_compensate=[None, "raise"] * 9)
    bank.bounce()
    assert (needs_attention(recheck(saga)), bank.standing()) == (False, 0)
    drain(advance=100)
    assert (needs_attention(saga), needs_attention(recheck(saga, advance=0))) == (True, True)
    silent.script["verify_compensate"].clear()
    assert not needs_attention(recheck(saga, advance=10))


@pytest.mark.parametrize("question", [True, None])
def test_a_webhook_wakes_a_poll_even_while_its_attempt_is_under_way(bank, question):
    def pending_with_webhook():
        operations.recheck(saga)
        drain(advance=5)
        return bank.will(execute="pending") or pay._call("execute", None)

    pay = Pay(bank, **({} if question else {"verify_execute": None, "verify_compensate": None}))
    bank.will(execute=["pending", pending_with_webhook])
    saga = start(pay)
    assert (recheck(saga, advance=0).state, bank.standing()) == ("completed", 1)


def test_calls_collapse_and_the_last_one_is_always_followed_by_a_recheck(bank):
    saga = start(Pay(bank))
    for count in 1, 1:
        for _ in range(20):
            operations.recheck(saga)
        drain()
        assert bank.calls.count("verify_execute") == count
    drain(advance=60)
    assert (bank.calls.count("verify_execute"), Recheck.objects.count()) == (2, 0)


def test_a_waiting_saga_is_asked_about_and_still_gets_its_event(bank):
    saga = recheck(start(Pay(bank), Waits()))
    assert (saga.state, saga.due_at, bank.calls[-1]) == ("waiting", None, "verify_execute")
    bank.will(verify_execute=[None] * 5)
    recheck(saga, advance=0)
    publish(Go(), key="k")
    drain()
    assert fresh(saga).state == "completed"


def test_a_recheck_that_a_released_worker_has_let_go_is_taken_up_again(bank):
    saga = start(Pay(bank))
    bank.will(verify_execute=[None])
    recheck(saga, advance=0)
    SagaInstance.objects.update(due_at=None)
    drain(advance=6)
    assert bank.calls.count("verify_execute") == 2


def test_an_event_for_an_ended_saga_causes_a_recheck(bank):
    saga = start(Pay(bank), Refuses(), Waits())
    bank.bounce()
    publish(Go(), key="k")
    drain()
    assert (SagaEvent.objects.get(saga=saga).state, bank.standing()) == ("dead", 0)


@pytest.mark.parametrize("how", ["dead", "ignored", "no saga"])
def test_an_event_that_must_be_handled_needs_attention_if_it_is_not(how):
    from enum import Enum

    phase = Enum("Phase", "OPEN PAID DONE")
    transitions = [Transition(phase.OPEN, on=Go, to=phase.PAID), Transition(phase.PAID, on=Landed, to=phase.DONE)]

    class Machine(StateMachine[Order]):
        name, phases, initial, final = "test.machine", phase, phase.OPEN, phase.DONE
        vars()["transitions"] = transitions

    saga = None if how == "no saga" else Machine.start({}, key="k")
    if how == "dead":
        operations.cancel(saga)
    drain()
    event = Machine.send("k", Landed())
    drain(advance=timedelta(days=8) if saga is None else None)
    assert (list(SagaEvent.objects.unhandled()), purge.purgeable_events(_clock.now()).count()) == ([event], 0)
    assert saga is None or needs_attention(saga)
    operations.dismiss(saga or event, note="Refunded by hand.")
    assert not SagaEvent.objects.unhandled().exists()
    assert not SagaInstance.objects.needs_attention().exists()


def test_an_audit_counts_its_results(bank, command, admin_client):
    declared = declare(Pay(bank), Waits(), context=Order, recheck_after=[])
    sagas = [declared.start({}) for _ in range(4)]
    drain()
    operations.cancel(sagas[1])
    drain(advance=61)
    bank.bounce()
    bank.will(verify_execute=[True, False, None, None])
    answer = json.loads(command("recheck", "--type=test.saga", "--since=1d", "--json"))
    drain(advance=2)
    counts = admin_client.get(answer["url"]).context["results"]
    assert {str(row["label"]): row["count"] for row in counts} == {
        "agreed": 1,
        "mended": 1,
        "flagged": 1,
        "unanswered": 1,
    }
    flagged = admin_client.get(f"/admin/sagas/sagainstance/?audit={answer['audit']}.3").context["cl"].result_list
    assert [needs_attention(saga) for saga in flagged] == [True]


@pytest.mark.parametrize(
    ("lie", "found"),
    [
        ({}, None),
        ({"verify_compensate": lambda ctx: True}, "invariant"),
        ({"verify_execute": lambda ctx: False}, "recheck"),
    ],
)
@pytest.mark.slow
def test_explore_finds_a_question_that_lies(bank, lie, found):
    def make_context():
        bank.__init__()
        return Order()

    def invariant(saga):
        return bank.standing() == (saga.state == "completed")

    declared = declare(Pay(bank, **lie), Waits(), context=Order)
    if found:
        with pytest.raises(AssertionError, match=found):
            explore(declared, make_context, invariant, events=[Go()])
    else:
        cases = " ".join(explore(declared, make_context, invariant, events=[Go()]))
        assert all(words in cases for words in ("answer lags", "arrives after its undo", "a recheck arrives"))
