"""Gates, on saga time."""

import logging
from datetime import timedelta
from itertools import pairwise
from types import SimpleNamespace

import pytest

from sagas import Gate, Result, Retry, Sleep, _clock, operations
from sagas.errors import DefinitionError, StepTimeout
from sagas.models import SagaInstance
from sagas.models.limits import Barrier, Lane
from sagas.reporting import holds
from sagas.runtime.attempts.attempt import Crash
from sagas.signals import gate_state_changed
from sagas.store.purge import purge_records
from sagas.testing import drain, explore
from sagas.testing._time import move_on
from tests.integration.test_trees import child
from tests.lab.journal import ran
from tests.lab.script import Script
from tests.lab.trees import Act, Each, Undoable
from tests.support.pages import LIST, listed, text, url
from tests.support.sagas import declare, fresh, outcomes, scripted

pytestmark = pytest.mark.django_db


class Provider(Undoable):
    """`answer` is given each call's key."""

    def __init__(self, gate, name="Pay", **options):
        super().__init__(name, gate=gate, **options)
        self.calls, self.times, self.answer = [], [], lambda key: None

    def execute(self, ctx):
        self.calls.append(ctx.saga.key)
        self.times.append(_clock.now())
        return self.answer(ctx.saga.key)


def raising(error):
    def answer(key):
        raise error

    return answer


down = raising(ConnectionRefusedError("refused"))


def http(status):
    error = type("HTTPError", (Exception,), {})(f"answered {status}")
    error.response = SimpleNamespace(status_code=status)
    return error


def start(declared, keys):
    return [declared.start({}, key=key) for key in keys]


def states(sagas):
    return [fresh(saga).state for saga in sagas]


def held():
    return list(SagaInstance.objects.filter(place=0).order_by("key").values_list("key", flat=True))


def closed(**options):
    """Its first saga, a, has closed the gate and waits to try again."""
    pay = Provider(Gate("pay", trip_after=1, **options), retry=Retry(attempts=3, delay=1, jitter=False))
    pay.answer, declared = down, declare(pay)
    start(declared, "a")
    drain(1)
    return pay, declared


@pytest.mark.parametrize(
    "rate", ["100", "0/s", "-1/s", "1.5/s", "5/d", "5/S", " 5/s", "5/s\n", "10001/s", 5, "\u0665/s"]
)
def test_a_bad_rate_is_named(rate):
    with pytest.raises(DefinitionError, match=r"The gate 'pay': `rate` must be a count"):
        Gate("pay", rate=rate)


@pytest.mark.parametrize(
    "options", [{"concurrency": 0}, {"concurrency": True}, {"trip_after": 1.5}, {"per": "tenant"}, {"probe_every": 0}]
)
def test_so_are_the_other_options(options):
    with pytest.raises(DefinitionError, match=f"`{next(iter(options))}` must be"):
        Gate("pay", **options)


def test_two_different_gates_cannot_share_a_name():
    declare(Act("A", gate=Gate("pay", rate="1/s")), Act("B", gate=Gate("pay", rate="1/s")))
    with pytest.raises(DefinitionError, match=r"named 'pay': those of test\.saga, step A and of test\.other, step C"):
        declare(Act("C", gate=Gate("pay", rate="2/s")), name="test.other")


def test_only_a_step_that_calls_takes_a_gate():
    pause = Sleep(1)
    pause.gate = Gate("pay")
    with pytest.raises(DefinitionError, match="cannot set `gate`"):
        declare(pause)


def test_an_attribute_of_that_name_that_is_no_gate_is_left_alone():
    assert declare(Act("A", gate="B12")).run({}, durable=False).state == "completed"


def test_a_rate_spaces_attempts_in_order_across_types():
    pay = Provider(Gate("pay", rate="6/m"))
    types = declare(pay), declare(pay, name="test.other")
    sagas = [types[number % 2].start({}, key=key) for number, key in enumerate("abcd")]
    drain(25)
    assert (pay.calls, held()) == (list("abc"), ["d"])
    assert not SagaInstance.objects.needs_attention().exists()
    drain(10)
    assert states(sagas) == ["completed"] * 4
    assert all(9.9 < (later - earlier).total_seconds() < 10.5 for earlier, later in pairwise(pay.times))


def test_an_undo_takes_a_turn_too():
    saga = declare(Undoable("A", gate=Gate("pay", rate="1/m")), Act("B")).start(scripted(B="fail"), key="k")
    drain(50)
    assert (fresh(saga).state, ran("k")) == ("compensating", ["A", "B"])
    drain(10)
    assert fresh(saga).state == "compensated"


def test_each_value_of_per_has_its_own_limits():
    pay = Provider(Gate("pay", rate="1/m", per=lambda ctx: ctx.saga.key[0]))
    start(declare(pay), ["x1", "x2", "x3", "y1", "y2"])
    drain()
    assert pay.calls == ["x1", "y1"]
    drain(61)
    assert (pay.calls[2:], held()) == (["x2", "y2"], ["x3"])
    purge_records(_clock.now() + timedelta(hours=1))
    assert list(Lane.objects.values_list("name", flat=True)) == ["x"]


@pytest.mark.parametrize(
    ("per", "error"),
    [(lambda ctx: 1 / 0, "ZeroDivisionError"), (lambda ctx: None, "not NoneType"), (lambda ctx: "x" * 256, "has 256")],
)
def test_a_per_that_gives_no_value_stops_the_saga_with_nothing_undone(per, error):
    saga = declare(Undoable("A"), Act("B", gate=Gate("pay", per=per))).start({}, key="k")
    drain()
    assert (fresh(saga).state, ran("k")) == ("failed", ["A"])
    assert "per() failed" in fresh(saga).last_error
    assert error in fresh(saga).last_error
    declare(Undoable("A"), Act("B", gate=Gate("pay", per=lambda ctx: 7)))
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, ran("k")) == ("completed", ["A", "B"])


@pytest.mark.parametrize("atomic", [False, True])
def test_a_slot_is_held_for_one_attempt(atomic):
    pay = Provider(Gate("pay", concurrency=2), atomic=atomic)
    inside = []

    def answer(key):
        inside.append(SagaInstance.objects.filter(place=1).count())
        drain()

    pay.answer = answer
    sagas = start(declare(pay), "abcd")
    drain()
    assert (pay.calls, max(inside), states(sagas)) == (list("abcd"), 2, ["completed"] * 4)
    assert not SagaInstance.objects.exclude(barrier=None, place=None, queued_at=None).exists()


def test_a_saga_that_waits_for_its_turn_has_no_slot():
    pay = Provider(Gate("pay", concurrency=1, rate="1/m"), retry=Retry(attempts=2, delay=3600, jitter=False))
    pay.answer = lambda key: Result.failure("later", retry=True) if key == "a" else None
    start(declare(pay), "abc")
    drain(125)
    assert pay.calls == list("abc")


def test_a_dead_workers_slot_is_freed_with_its_lease_and_not_before():
    pay = Provider(Gate("pay", concurrency=1))
    pay.answer = raising(Crash())
    sagas = start(declare(pay), "ab")
    with pytest.raises(Crash):
        drain()
    pay.answer = lambda key: None
    drain(29)
    assert (pay.calls, held()) == (["a"], ["b"])
    drain(2)
    assert (pay.calls, states(sagas)) == (list("aba"), ["completed"] * 2)


@pytest.mark.parametrize(
    ("error", "is_outage"),
    [
        (StepTimeout("slow"), True),
        (ConnectionResetError(), True),
        (http(429), True),
        (http(503), True),
        (http(408), False),
        (http(409), False),
        (http(402), False),
        (ValueError(), False),
    ],
)
def test_what_counts_as_an_outage(error, is_outage):
    pay = Provider(Gate("pay", trip_after=2))
    pay.answer, pay.in_doubt_on = raising(error), ()
    pay.compensate = lambda ctx: pay.answer("")
    start(declare(pay, compensation_retry=Retry(attempts=1)), "abc")
    drain()
    assert ("c" in held()) == is_outage


def test_an_answer_resets_the_count():
    pay = Provider(Gate("pay", trip_after=2), in_doubt_on=())
    pay.answer = lambda key: down(key) if key in "ace" else Result.failure("declined")
    start(declare(pay), "abcde")
    drain()
    assert (pay.calls, held()) == (list("abcde"), [])


def test_an_outage_needs_no_repairs():
    pay, declared = closed()
    sagas = [SagaInstance.objects.get(), *start(declared, "bc")]
    drain(130)
    assert pay.calls == list("aabca")
    assert [fresh(saga).attempt for saga in sagas] == [2, 1, 1]
    assert outcomes(sagas[1]) == ["in_doubt"]
    assert not SagaInstance.objects.needs_attention().exists()
    pay.answer = lambda key: None
    drain(30)
    assert (pay.calls[5:], states(sagas)) == (list("bac"), ["completed"] * 3)


def test_a_probe_that_is_refused_opens_the_gate_and_counts_for_its_saga():
    pay, declared = closed()
    sagas = [SagaInstance.objects.get(), *start(declared, "b")]
    pay.answer = lambda key: Result.failure("declined") if key == "a" else None
    drain(30)
    assert states(sagas) == ["compensated", "completed"]


def test_a_probe_is_owed_its_undo():
    pay, declared = closed()
    (saga,) = start(declared, "b")
    drain(61)
    operations.cancel(saga)
    pay.answer = lambda key: None
    drain(31)
    assert (fresh(saga).state, ran("b")) == ("compensated", ["undo Pay"])


def test_lanes_take_turns_to_probe_and_all_go_on_when_it_opens():
    pay, declared = closed(per=lambda ctx: ctx.saga.key[0], concurrency=1)
    sagas = start(declared, ["a2", "a3", "b1"])
    pay.answer = lambda key: down(key) if key[0] == "a" else None
    drain(61)
    assert fresh(sagas[2]).state == "completed"
    pay.answer = lambda key: None
    drain(61)
    assert set(states(sagas)) == {"completed"}


def test_a_held_saga_can_be_cancelled_and_expires_on_time():
    pay, declared = closed(probe_every=3600)
    cancelled, expiring = declared.start({}, key="b"), declare(pay, name="test.brief", timeout=20).start({}, key="c")
    drain()
    operations.cancel(cancelled)
    drain(19)
    assert (states([cancelled, expiring]), held()) == (["compensated", "running"], ["a", "c"])
    drain(2)
    assert (fresh(expiring).reason, fresh(expiring).state, pay.calls) == ("expired", "compensated", ["a"])


def test_the_line_goes_on_when_the_saga_that_was_called_is_cancelled():
    pay = Provider(Gate("pay", rate="1/m"))
    sagas = start(declare(pay), "abc")
    drain()
    operations.cancel(sagas[1])
    drain(61)
    assert pay.calls == list("ac")


def test_it_says_when_it_closes_and_opens_and_mails_once_an_hour(
    configure, mailoutbox, caplog, django_capture_on_commit_callbacks
):
    configure(ESCALATION_EMAILS=["ops@example.com"], ALERTS=[])
    heard = []

    def receiver(gate, state, error, **kwargs):
        heard.append((gate.name, state, error))

    gate_state_changed.connect(receiver)
    pay, declared = closed()
    for key in "bc":
        pay.answer = lambda key: None
        drain(31 if key == "b" else 3600)
        pay.answer = down
        start(declared, key)
        drain()
        assert len(mailoutbox) == (1 if key == "b" else 2)
    assert heard[:2] == [("pay", "closed", "ConnectionRefusedError: refused"), ("pay", "open", "")]
    assert (mailoutbox[0].subject, mailoutbox[0].to) == ("Gate tripped: pay", ["ops@example.com"])
    assert "refused" in mailoutbox[0].body
    assert ("sagas", logging.WARNING, "The gate 'pay' is open.") in caplog.record_tuples


@pytest.mark.parametrize("deploy", ["no gate", "another gate", "kept elsewhere", "no breaker"])
def test_a_deploy_strands_nobody(deploy):
    pay, declared = closed(probe_every=3600)
    start(declared, "bc")
    drain()
    gate = {"another gate": Gate("new"), "no breaker": Gate("pay")}.get(deploy)
    declare(Provider(gate))
    if deploy == "kept elsewhere":
        declare(pay, name="test.other")
    drain()
    assert set(states(SagaInstance.objects.all())) == {"completed"}


def test_a_raised_rate_applies_at_once():
    start(declare(Provider(Gate("pay", rate="1/h"))), "abc")
    drain()
    declare(Provider(Gate("pay", rate="1/s")))
    drain(3)
    assert held() == []


def test_run_hands_over_when_it_is_held():
    declared = declare(Undoable("A"), Act("B", gate=Gate("pay", rate="1/m")))
    first, second = declared.run({}), declared.run({}, key="k")
    assert (first.state, second.state, second.token, ran("k")) == ("completed", "running", None, ["A"])
    drain(61)
    assert fresh(second).state == "completed"


def test_a_run_that_stores_nothing_refuses_a_gate_even_in_a_child():
    with pytest.raises(DefinitionError, match=r"test\.child has a gate at R, which cannot"):
        declare(Each(child(Act("R", gate=Gate("pay"))))).run({}, durable=False)


@pytest.mark.parametrize("per", [None, lambda ctx: "one"])
def test_a_child_waits_without_a_pledge_so_that_its_tree_can_turn_back(per):
    gate = Gate("pay", rate="1/h", per=per)
    declare(Act("X", gate=gate), name="test.other").run({})
    declared = declare(Undoable("A"), Each(child(Act("Pay", gate=gate, irreversible=True)), count=2, concurrency=2))
    cancelled, kept = declared.start({}, key="k"), declared.start({}, key="j")
    drain()
    operations.cancel(cancelled)
    drain(7300)
    assert (ran("k"), ran("j"), fresh(kept).state) == (["A", "undo A"], ["A", "Pay1", "Pay2"], "completed")


def test_a_pause_holds_a_gate_and_resuming_probes_at_once():
    pay, _ = closed(probe_every=600)
    operations.pause(pay.gate)
    move_on(timedelta(seconds=500))
    drain(200)
    assert pay.calls == ["a"]
    pay.answer = lambda key: None
    operations.resume(pay.gate)
    drain()
    assert SagaInstance.objects.get().state == "completed"


@pytest.mark.slow
def test_explore_is_not_held_up_by_a_gate():
    gate = Gate("pay", trip_after=1, rate="1/m")
    declared = declare(Undoable("A", gate=gate), Undoable("B", gate=gate, retry=Retry(attempts=2)))
    ends = set()
    explore(declared, Script, lambda saga: ends.add(saga.state))
    assert ends == {"completed", "compensated"}


def shops(refused, trip_after=3):
    """The first letter of a key is its shop. The provider answers 429 for those in `refused`."""
    gate = Gate("pay", per=lambda ctx: ctx.saga.key[0], trip_after=trip_after, probe_every=30)
    pay = Provider(gate, retry=Retry(attempts=5, delay=1, backoff=1, jitter=False))
    pay.answer = lambda key: raising(http(429))(key) if key[0] in refused else None
    return pay, declare(pay)


@pytest.mark.parametrize("trip_after", [1, 3])
def test_one_value_that_meets_outages_is_held_alone_and_its_sagas_take_turns_to_probe(
    trip_after, configure, mailoutbox
):
    configure(ESCALATION_EMAILS=["ops@example.com"], ALERTS=[])
    pay, declared = shops(refused := {"a"}, trip_after)
    limited = start(declared, ["a1", "a2", "a3", "a4"])
    drain(2)
    healthy = start(declared, ["b1", "c1"])
    drain()
    assert (states(healthy), held(), len(pay.calls)) == (["completed"] * 2, ["a1", "a2", "a3", "a4"], trip_after + 2)
    assert [message.subject for message in mailoutbox] == ["Gate tripped for a: pay"]

    pay.calls.clear()
    drain(8 * 30)
    assert (sorted(pay.calls[:4]), len(pay.calls), Barrier.objects.get().closed_at) == (held(), 8, None)
    refused.clear()
    drain(31)
    assert states(limited) == ["completed"] * 4


def test_a_single_outage_elsewhere_does_not_trip_the_gate_beside_a_value_that_has_tripped():
    _, declared = shops(refused := {"a"})
    start(declared, ["a1", "a2", "a3"])
    drain(100)
    refused.add("b")
    start(declared, ["b1"])
    drain()
    assert Barrier.objects.get().closed_at is None


def test_a_values_mail_does_not_silence_the_one_for_the_whole_gate(configure, mailoutbox):
    configure(ESCALATION_EMAILS=["ops@example.com"], ALERTS=[])
    start(shops(set("abc"), trip_after=1)[1], ["a1", "b1", "c1"])
    drain()
    assert [message.subject for message in mailoutbox] == ["Gate tripped for a: pay", "Gate tripped: pay"]


def test_the_whole_gate_trips_when_the_outages_span_several_values():
    pay, declared = shops(refused := set("abcd"))
    sagas = start(declared, ["a1", "b1", "c1", "d1"])
    drain(2)
    assert (pay.calls, len(held())) == (["a1", "b1", "c1"], 4)
    refused.clear()
    drain(31)
    assert states(sagas) == ["completed"] * 4


def test_a_value_that_has_tripped_is_shown_needs_attention_and_is_probed_on_a_resume(admin_client):
    pay, declared = shops(refused := {"<"}, trip_after=1)
    (saga,) = start(declared, ["<1"])
    drain(400)
    assert "which is tripped for “<” until a probe" in text(admin_client.get(url(saga)))
    assert "pay · < Tripped Needs attention" in text(admin_client.get(LIST + "overview/"))
    (hold,) = holds.needing_attention(SagaInstance.objects.all())
    assert str(hold) == "The gate 'pay' is tripped for '<', and keeps 1 waiting."
    assert listed(admin_client.get(LIST + "?held=g%3Apay&lane=%3C")) == ["<1"]
    refused.clear()
    operations.pause(pay.gate)
    operations.resume(pay.gate)
    drain()
    assert fresh(saga).state == "completed"


def test_a_deploy_that_removes_trip_after_lets_a_tripped_value_go():
    _, declared = shops({"a"}, trip_after=1)
    sagas = start(declared, ["a1", "a2"])
    drain(2)
    shops(set(), trip_after=None)
    drain()
    assert states(sagas) == ["completed"] * 2
