"""Machines with commits, dates and failure transitions, and the guide's subscription."""

import enum
from collections import Counter
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest
import time_machine
from django.core import checks

from sagas import Event, If, Parallel, Retry, SagaState, StateMachine, Transition, _clock, operations
from sagas.definition import registry
from sagas.engine.actions import Succeeded
from sagas.errors import DefinitionError, NotApplicable
from sagas.models import SagaInstance
from sagas.models.progress import progress_of
from sagas.runtime.attempts.records import AttemptResult
from sagas.runtime.trees import late_results
from sagas.testing import drain, explore, fail_step
from tests.lab.journal import calls, ran
from tests.lab.provider import Order, Pay, Provider
from tests.lab.sagas import Go
from tests.lab.script import Hooks, Script
from tests.lab.trees import Act, Each, Item, Sub, Undoable
from tests.support.manual import DOCS, run_examples
from tests.support.sagas import declare, fresh, outcomes, scripted

pytestmark = pytest.mark.django_db
DAY = 86_400


class Phase(enum.StrEnum):
    ON, OWING, OFF = "on", "owing", "off"


class Stop(Event):
    event_name = "long.Stop"


def machine(*transitions, name="test.machine", context=Script, **attributes):
    registry.blueprints.pop(name, None)

    class Base(StateMachine[context]):
        pass

    others = [
        Transition(Phase.ON, after=10_000 * DAY, to=Phase.OWING),
        Transition(list(Phase)[:2], on=Stop, to=Phase.OFF),
    ]
    options = {"phases": Phase, "initial": Phase.ON, "final": Phase.OFF, "transitions": [*transitions, *others]}
    return type("Machine", (Base,), {"name": name, **options, **attributes})


def looping(step, **options):
    return machine(Transition(Phase.ON, on=Go, step=step, to=Phase.ON, commit=True, **options))


def go(declared, times=1, key="k"):
    for _ in range(times):
        declared.send(key, Go())
        drain()
    return declared.find(key)


def started(declared, **script):
    declared.start(scripted(**script), key="k")
    return declared


@pytest.mark.parametrize("shape", ["plain", "branch", "each"])
@pytest.mark.without_defaults
def test_a_failure_undoes_nothing_that_is_committed_and_keys_never_repeat(shape):
    child = declare(Undoable("A"), name="test.child", context=Item)
    step = {"plain": Undoable("A"), "branch": Parallel(Undoable("A")), "each": Each(child, count=1)}[shape]
    name = "A1" if shape == "each" else "A"
    saga = go(started(looping(step), **{name: "ok ok reset"}), 3)
    assert (saga.state, ran("k")) == ("compensated", [name] * 3 + [f"undo {name}"])
    keys = [call["idempotency_key"] for call in calls("k", name)]
    assert (len(set(keys)), calls("k", f"undo {name}")[0]["execute_key"]) == (3, keys[2])
    assert (len(saga.progress()["committed"]), outcomes(saga).count("committed")) == (1, 2)
    with pytest.raises(NotApplicable, match="still stands"):
        operations.restart(saga)


@pytest.mark.parametrize("irreversible", [False, True])
def test_a_cancel_during_the_step_ends_the_machine_after_its_commit(irreversible):
    saga = go(started(looping(Undoable("A", irreversible=irreversible)), A="ok cancel"), 2)
    assert (saga.state, ran("k")) == ("compensated", ["A", "A"])


def test_a_commit_lets_the_hooks_of_its_children_run():
    child = declare(Undoable("A"), name="test.child", context=Item, bases=[Hooks])
    saga = go(started(looping(Sub(child))))
    assert "on_completed" in ran(saga.children.get().key)


def child_machine():
    class Keyed(Sub):
        def key_for(self, ctx, child):
            return "child"

    way = Transition(Phase.ON, on=Go, step=Undoable("A"), to=Phase.ON, commit=True)
    child = machine(way, name="test.child", context=Item)
    return child, declare(Undoable("P"), Keyed(child))


def test_a_commit_in_a_child_seals_its_ancestors_and_the_child_is_never_replaced():
    child, parent = child_machine()
    saga = parent.start(scripted(A="ok fail"), key="k")
    drain()
    go(child, key="child")
    with pytest.raises(NotApplicable, match="cannot be undone"):
        operations.cancel(saga)
    go(child, key="child")
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, ran("k"), saga.children.count()) == ("failed", ["P", "A", "A"], 1)


def test_a_child_does_not_commit_once_its_root_is_cancelled(monkeypatch):
    child, parent = child_machine()
    saga = parent.start({}, key="k")
    drain()
    execute = Act.execute
    monkeypatch.setattr(Act, "execute", lambda self, ctx: operations.cancel(saga) and execute(self, ctx))
    go(child, key="child")
    assert (fresh(saga).state, ran("k")) == ("compensated", ["P", "A", "undo A", "undo P"])


def test_a_late_result_of_a_committed_visit_needs_attention_and_undoes_nothing(monkeypatch):
    declared, seen = started(looping(Undoable("A"))), []
    monkeypatch.setattr(Act, "execute", lambda self, ctx: seen.append(progress_of(declared.find("k"))))
    saga = go(declared, 2)
    entry = {"kind": "attempt", "outcome": "succeeded", "step": "A", "started_at": _clock.now()}
    late_results.record(saga, registry.lookup(saga.saga_type).rules, seen[0], AttemptResult(Succeeded(), entry))
    drain()
    assert (list(SagaInstance.objects.needs_attention()), ran("k")) == ([saga], [])
    operations.dismiss(saga, note="It was the same key.")
    assert not SagaInstance.objects.needs_attention().exists()


def test_a_clean_up_outlasts_commits():
    scaffold = Transition(Phase.ON, on=Go, step=Undoable("S", always_undo=True), to=Phase.OWING, commit=True)
    declared = started(
        machine(scaffold, Transition(Phase.OWING, on=Go, step=Undoable("A"), to=Phase.OWING, commit=True))
    )
    go(declared, 3)
    declared.send("k", Stop())
    drain()
    assert (declared.find("k").state, ran("k")) == ("completed", ["S", "A", "A", "undo S"])
    assert calls("k", "undo S")[0]["execute_key"] == calls("k", "S")[0]["idempotency_key"]


@pytest.mark.parametrize(
    ("step", "script", "state", "expected"),
    [
        (Undoable("A"), {"A": "fail"}, "waiting", ["A"]),
        (Undoable("A"), {"A": "reset"}, "waiting", ["A", "undo A"]),
        (Undoable("A"), {"A": "reset", "undo_A": "fail"}, "failed", ["A", "undo A"]),
        (Act("A"), {"A": "reset"}, "failed", ["A"]),
        (Act("A", irreversible=True), {"A": "reset"}, "failed", ["A"]),
        (Act("A", irreversible=True), {"A": "fail"}, "waiting", ["A"]),
        (Parallel([Undoable("B"), Undoable("A")]), {"A": "fail"}, "waiting", ["B", "A", "undo B"]),
        (If(bool, then=[Undoable("B"), Undoable("A"), Act("C")]), {"A": "fail"}, "waiting", ["B", "A", "undo B"]),
    ],
)
@pytest.mark.parametrize("after_irreversible", [False, True])
def test_on_failure_undoes_only_its_own_transition(step, script, state, expected, after_irreversible):
    first = Transition(Phase.ON, on=Go, step=Undoable("Z", irreversible=after_irreversible), to=Phase.OWING)
    second = Transition(Phase.OWING, on=Go, step=step, to=Phase.OFF, on_failure=Phase.ON, commit=True)
    saga = go(started(machine(first, second, retry=Retry(attempts=1)), **script), 2)
    assert (saga.state, saga.phase, ran("k")) == (state, "on" if state == "waiting" else "owing", ["Z", *expected])
    assert "committed" not in outcomes(saga)


def test_a_refund_that_bounces_is_made_again_while_the_machine_waits():
    bank = Provider()
    bank.will(execute="lose_reply", verify_execute="raise")
    pay = Transition(Phase.ON, on=Go, step=Pay(bank, retry=Retry(attempts=1)), to=Phase.OFF, on_failure=Phase.OWING)
    declared = machine(pay, Transition(Phase.OWING, after=DAY, to=Phase.OFF), context=Order)
    declared.start({}, key="k")
    saga = go(declared)
    bank.bounce()
    operations.recheck(saga)
    drain(advance=DAY - 1)
    assert (fresh(saga).phase, bank.standing(), bank.calls.count("compensate")) == ("owing", 0, 2)
    drain(advance=2)
    assert fresh(saga).state == "completed"


@pytest.mark.parametrize(
    ("at", "error"),
    [
        (lambda ctx: ctx.saga.started_at, "has fired for that date already"),
        (lambda ctx: datetime(2030, 1, 1) if ctx.done else ctx.saga.started_at, "a time with no time zone"),  # noqa: DTZ001
        (lambda ctx: None if ctx.done else ctx.saga.started_at, "gave a NoneType"),
        (lambda ctx: 1 / 0 if ctx.done else ctx.saga.started_at, "ZeroDivisionError"),
    ],
)
def test_a_bad_date_fails_the_machine_and_undoes_nothing(at, error):
    saga = machine(Transition(Phase.ON, at=at, step=Undoable("A"), to=Phase.ON)).start({}, key="k")
    drain(advance=DAY)
    assert (fresh(saga).state, ran("k"), error in fresh(saga).last_error) == ("failed", ["A"], True)


def test_an_ignored_event_does_not_work_the_date_out_again():
    dated = Transition(Phase.ON, at=lambda ctx: _clock.now() + timedelta(days=1), to=Phase.OFF)
    declared = started(machine(dated, Transition(Phase.OWING, on=Go, to=Phase.OFF)))
    drain(advance=DAY / 2)
    saga = go(declared)
    assert datetime.fromisoformat(saga.progress()["next_date"]) == saga.due_at
    drain(advance=DAY / 2 + 1)
    assert fresh(saga).state == "completed"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": datetime.now(UTC)}, "must be a function"),
        ({"at": bool, "after": 1}, "needs one of"),
        ({"after": 1, "commit": "yes"}, "True or False"),
        ({"after": 1, "on_failure": Phase.ON}, "no step that can fail"),
        ({"on": Go, "step": Act("A"), "on_failure": SagaState.FAILED}, "not in Phase"),
        ({"on": Go, "step": Parallel(Act("A", irreversible=True)), "on_failure": Phase.ON}, "irreversible step A"),
        ({"on": Go, "step": Parallel(Undoable("A", always_undo=True)), "commit": True}, "cannot hold an `always_undo`"),
    ],
)
def test_mistakes_are_refused_at_start_up(options, message):
    with pytest.raises(DefinitionError, match=message):
        machine(Transition(Phase.ON, to=Phase.ON, **options))


@pytest.mark.parametrize(("commit", "step", "count"), [(False, Undoable, 1), (True, Undoable, 0), (False, Act, 0)])
def test_a_check_finds_a_loop_with_undos_and_no_commit(commit, step, count):
    there = Transition(Phase.ON, on=Go, step=step("A"), to=Phase.OWING)
    machine(there, Transition(Phase.OWING, on=Go, to=Phase.ON, commit=commit))
    assert sum(each.id.endswith("016") and each.obj == "test.machine" for each in checks.run_checks()) == count


class Card:
    """It honours idempotency keys, and a refund voids its key."""

    def __init__(self):
        self.charges, self.refunded, self.declines = {}, set(), lambda: False

    def charge(self, amount, key):
        if not (declined := key not in self.charges and self.declines()) and key not in self.refunded:
            self.charges.setdefault(key, (_clock.now(), amount))
        return SimpleNamespace(declined=declined)

    def refund(self, charge_key, key):
        self.refunded.add(charge_key)

    def standing(self):
        return [charge for key, charge in self.charges.items() if key not in self.refunded]


@pytest.fixture
def guide(configure, monkeypatch):
    configure(DEFAULTS="0.3", ALERTS=[])
    module = run_examples(monkeypatch, DOCS / "guides/subscriptions.md")
    drain()
    module.payments = Card()
    module.plan = {"price": "9.00", "time_zone": "Europe/Amsterdam"}
    return module


def size_of(saga):
    return sum(len(value) for value in vars(fresh(saga)).values() if isinstance(value, str))


@pytest.mark.slow
@time_machine.travel(datetime(2027, 1, 16, 23, 30, 0, 123_457, tzinfo=UTC), tick=False)
def test_ten_years_of_the_guides_subscription(guide):
    card, saga = guide.payments, guide.Subscription.start(guide.plan, key="k")
    drain(advance=330 * DAY)
    guide.Subscription.send("k", guide.PriceChanged(price=Decimal("9.50")))
    drain(advance=35 * DAY)
    after_a_year = size_of(saga)
    with fail_step("Charge", error=ConnectionError, times=7):  # The outage outlasts one round of attempts.
        drain(advance=365 * DAY)
    declines = iter([True] * 3)
    card.declines = lambda: next(declines, False)
    drain(advance=(8 * 365 + 3) * DAY)

    dates = [moment.astimezone(ZoneInfo("Europe/Amsterdam")) for moment, _ in card.standing()]
    assert (len(dates), len(card.charges), fresh(saga).context.months_paid) == (120, 120, 120)
    assert [(each.month, each.day) for each in dates[:3]] == [(1, 31), (2, 28), (3, 31)]
    on_time = [(each + timedelta(days=1)).day == 1 and (each.hour, each.minute) == (0, 30) for each in dates]
    assert Counter(on_time) == {True: 118, False: 2}
    assert Counter(price for _, price in card.standing()) == {Decimal("9.00"): 11, Decimal("9.50"): 109}
    # Two counts have gained a digit: the months in the context, and the visits that were dropped.
    assert size_of(saga) <= after_a_year + 2
    operations.cancel(saga)
    drain()
    assert (fresh(saga).state, len(card.standing())) == ("compensated", 120)


def test_the_guides_subscription_ends_after_three_more_declines(guide):
    saga = guide.Subscription.start(guide.plan)
    drain(advance=20 * DAY)
    guide.payments.declines = lambda: True
    drain(advance=60 * DAY)
    assert (fresh(saga).state, fresh(saga).context.declines, len(guide.payments.standing())) == ("completed", 4, 1)


@pytest.mark.slow
@pytest.mark.parametrize("events", [["PriceChanged"], ["Cancelled"]])
def test_the_guides_subscription_passes_explore(guide, events):
    def make_context():
        guide.payments = Card()
        return guide.plan

    def invariant(saga):
        assert len(guide.payments.standing()) == saga.context.months_paid

    given = {"PriceChanged": guide.PriceChanged(price=5), "Cancelled": guide.Cancelled()}
    sent = [given[name] for name in events]
    cases = explore(guide.Subscription, make_context, invariant, events=sent, thorough=True, rounds=2)
    assert cases.count("Charge fails") == (0 if "Cancelled" in events else 3)


def test_explore_finds_a_loop_that_refunds_its_past_and_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr("sagas.testing._exploring._QUIET_SECONDS", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    declared = machine(Transition(Phase.OWING, after=DAY, step=Undoable("A"), to=Phase.OWING))
    with pytest.raises(AssertionError, match="Case: no fault"):
        explore(declared, dict, lambda saga: "undo A" not in ran(saga.key), rounds=2)
    assert "Exploring test.machine: 1 cases" in capsys.readouterr().err


def test_a_refund_that_bounces_after_later_commits_is_found_without_a_webhook():
    bank = Provider()
    bank.will(execute="lose_reply", verify_execute="raise")
    step = Pay(bank, retry=Retry(attempts=1))
    declared = machine(
        Transition(Phase.ON, on=Go, step=step, to=Phase.ON, on_failure=Phase.ON, commit=True), context=Order
    )
    declared.start({}, key="k")
    saga = go(declared, 3)
    ((refunded, _),) = bank.refunds
    bank.bounce()
    drain(advance=601)
    assert (bank.standing(), bank.standing(refunded), fresh(saga).state) == (2, 0, "waiting")
    bank.bounce()
    drain(advance=DAY)
    assert (bank.standing(refunded), list(SagaInstance.objects.needs_attention())) == (1, [saga])
