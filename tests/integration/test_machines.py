import enum
import json

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext

from sagas import Event, SagaState, StateMachine, Transition, operations
from sagas.definition import shape
from sagas.models import SagaEvent, SagaInstance
from sagas.testing import drain
from tests.lab.journal import calls, note, ran
from tests.lab.sagas import Await, Go
from tests.lab.script import Final, Script, Scripted, perform
from tests.support.sagas import fresh, outcomes, scripted

pytestmark = pytest.mark.django_db


class Phase(enum.Enum):
    NEW = enum.auto()
    OPEN = enum.auto()
    CLOSED = enum.auto()


class Opened(Event):
    pass


class Closed(Event):
    pass


class Aborted(Event):
    pass


class Paid(Event):
    pass


class Again(Await):
    def compensate(self, ctx):
        perform(ctx, "undo again")


def is_known(ctx, event):
    return 1 / 0 if event.by == "broken" and not calls("k", "mended") else event.by != "stranger"


@pytest.fixture
def machine():
    class Machine(StateMachine[Script]):
        name = "test.machine"
        phases, initial, final = Phase, Phase.NEW, [Phase.CLOSED]
        starts_on = Opened
        deferred = [Closed]
        transitions = [
            Transition(Phase.NEW, on=Opened, to=Phase.OPEN, step=Scripted("open")),
            Transition(Phase.NEW, after=1000, to=SagaState.FAILED),
            Transition(Phase.OPEN, on=Go, guard=is_known, to=Phase.OPEN, step=Again()),
            Transition(Phase.OPEN, on=Paid, to=Phase.OPEN, step=Final("pay", irreversible=True)),
            Transition(Phase.OPEN, on=Closed, to=Phase.CLOSED, step=Scripted("close")),
            Transition(Phase.OPEN, after=100, guard=lambda ctx: "eager" in ctx.script, to=Phase.CLOSED),
            Transition(Phase.OPEN, after=500, to=SagaState.COMPENSATING),
            Transition([Phase.NEW, Phase.OPEN], on=Aborted, to=SagaState.COMPENSATING),
        ]

        def context_from(self, event):
            return Script()

    return Machine


@pytest.fixture
def play(machine):
    def play(*events, advance=None, **script):
        saga = machine.start(scripted(**script), key="k")
        for event in events:
            machine.send("k", event)
        drain(advance)
        return fresh(saga)

    return play


def test_events_move_it_through_its_phases(play):
    saga = play(Opened(), Go(by="ann"))
    assert (saga.state, saga.phase, ran("k")) == ("waiting", "OPEN", ["open", "receive ann"])
    saga = play(Closed())
    assert (saga.state, saga.phase) == ("completed", "CLOSED")
    assert [entry.detail for entry in saga.history.filter(outcome="phase")] == ["OPEN", "OPEN", "CLOSED"]


def test_an_event_starts_it_once(machine):
    machine.send("k", Opened())
    machine.send("k", Opened())
    drain()
    assert (SagaInstance.objects.get().phase, ran("k")) == ("OPEN", ["open"])
    assert [event.state for event in SagaEvent.objects.all()] == ["consumed", "ignored"]


def test_an_event_out_of_place_is_ignored_unless_deferred(play):
    saga = play(Go(), Closed(), Opened())
    assert (saga.state, ran("k"), outcomes(saga)[0]) == ("completed", ["open", "close"], "ignored")
    assert saga.events.get(state="ignored").reason == "The phase 'NEW' does not permit it."


def test_an_event_that_no_guard_accepts_is_ignored(play):
    saga = play(Opened(), Go(by="stranger"))
    assert saga.events.get(state="ignored").reason == "No guard in the phase 'OPEN' accepted it."


def test_a_broken_guard_undoes_nothing_and_keeps_the_event(play):
    saga = play(Opened(), Go(by="broken"))
    assert (saga.state, saga.last_error) == ("failed", "ZeroDivisionError: division by zero")
    note("k", "mended")
    operations.retry(saga)
    drain()
    assert ran("k") == ["open", "mended", "receive broken"]


def test_an_operator_can_set_aside_the_event_that_breaks_a_guard(play):
    saga = play(Opened(), Go(by="broken"), Closed())
    operations.mark_done(saga)
    drain()
    assert (fresh(saga).state, saga.events.get(state="ignored").name) == ("completed", "lab.Go")


@pytest.mark.parametrize(("last", "reason"), [(Aborted(), "cancelled"), (Closed(), "step_failed"), (None, "cancelled")])
def test_compensation_unwinds_each_visit_of_a_loop_under_its_own_key(play, last, reason):
    saga = play(Opened(), Go(), Go(), *filter(None, [last]), close="fail")
    if last is None:
        operations.cancel(saga)
        drain()
    assert (fresh(saga).state, fresh(saga).reason) == ("compensated", reason)
    assert ran("k")[-3:] == ["undo again", "undo again", "undo open"]
    keys = [call["idempotency_key"] for call in calls("k", "receive")]
    assert [call["execute_key"] for call in calls("k", "undo again")] == keys[::-1]
    assert keys[0] != keys[1]


@pytest.mark.without_defaults
def test_a_guarded_timer(play):
    assert play(Opened(), advance=80, eager="ok").state == "waiting"
    assert play(advance=21).state == "completed"


def test_an_ignored_event_does_not_put_a_timer_back_but_a_transition_does(play):
    play(Opened(), advance=400)
    assert play(Go(), advance=400).state == "waiting"
    saga = play(Go(by="stranger"), advance=101)
    assert (saga.state, saga.reason, saga.original_error) == ("compensated", "expired", "The phase 'OPEN' timed out.")


def test_after_a_transition_into_failed_a_retry_waits_anew(play):
    saga = play(advance=1001)
    assert (saga.state, saga.phase) == ("failed", "NEW")
    operations.retry(saga)
    assert play(advance=900).state == "waiting"
    assert play(Opened(), Closed()).state == "completed"


def test_it_cannot_turn_back_past_an_irreversible_step(play):
    saga = play(Opened(), Paid(), Aborted())
    assert (saga.state, ran("k")) == ("failed", ["open", "pay"])
    assert "pay cannot be undone" in saga.last_error


def test_an_event_that_only_newer_code_knows_is_left_for_a_while(play):
    saga = play(Opened(), Go())
    SagaEvent.objects.create(
        saga_type="test.machine",
        key="k",
        name="new.Event",
        created_at=saga.created_at,
        due_at=saga.created_at,
        queue="default",
        payload_json="{}",
    )
    drain(advance=10)
    assert SagaEvent.objects.last().state == "pending"
    drain(advance=600)
    assert (SagaEvent.objects.last().state, fresh(saga).reason) == ("ignored", "expired")


def subscription(passes_on=None, cancel_guard=None):
    """After each charge it passes through the phase NEW, which does not permit `Aborted` unless a guard is given."""

    class Charge(Final):
        def execute(self, ctx):
            if not calls("k"):
                Subscription.send("k", Aborted())
            return super().execute(ctx)

    class Subscription(StateMachine[Script]):
        name, phases, initial, final = "test.subscription", Phase, Phase.OPEN, Phase.CLOSED
        transitions = [
            Transition(Phase.OPEN, after=100, to=Phase.NEW, step=Charge("charge")),
            Transition(Phase.OPEN, on=Aborted, to=Phase.CLOSED),
            Transition(Phase.NEW, after=0, guard=passes_on, to=Phase.OPEN),
            Transition(Phase.NEW, on=Paid, to=Phase.OPEN),
            *[Transition(Phase.NEW, on=Aborted, guard=cancel_guard, to=Phase.CLOSED)] * bool(cancel_guard),
        ]

    saga = Subscription.start({}, key="k")
    drain(1000)
    return fresh(saga), SagaEvent.objects.get()


@pytest.mark.parametrize("guards", [{}, {"passes_on": lambda ctx: True}, {"cancel_guard": lambda ctx, event: False}])
def test_a_phase_that_is_only_passed_through_ignores_no_event(guards):
    saga, event = subscription(**guards)
    assert (saga.state, event.state, ran("k")) == ("completed", "consumed", ["charge"])


def test_a_phase_whose_guard_refuses_to_pass_on_judges_the_event_itself():
    asked = []
    saga, event = subscription(passes_on=lambda ctx: bool(asked.append(1)))
    assert (saga.state, saga.phase, event.state, asked) == ("waiting", "NEW", "ignored", [1])


class Door(enum.Enum):
    OPEN, CLOSED = 1, 2


def test_a_declined_event_is_read_again_only_after_a_transition():
    asked = []

    def is_ready(ctx, event):
        asked.append(event.by)
        return ctx.done.count("pay") == 2

    class Machine(StateMachine[Script]):
        name, phases, initial, final = "test.machine", Door, Door.OPEN, Door.CLOSED
        deferred = [Go]
        transitions = [
            Transition(Door.OPEN, on=Go, guard=is_ready, to=Door.CLOSED),
            Transition(Door.OPEN, on=Paid, to=Door.OPEN, step=Final("pay")),
        ]

    saga, names = Machine.start({}, key="k"), [str(number) for number in range(30)]
    for name in names:
        Machine.send("k", Go(by=name))
        drain()
    assert asked == names
    Machine.send("k", Paid())
    with CaptureQueriesContext(connection) as queries:
        drain()
    assert (asked, sum("payload_json" in query["sql"] for query in queries) < 6) == (names * 2, True)
    Machine.send("k", Paid())
    drain()
    assert (fresh(saga).state, asked[60:]) == ("completed", ["0"])


def test_an_event_decodes_none_of_the_earlier_visits(monkeypatch):
    class Machine(StateMachine[Script]):
        name, phases, initial, final = "test.machine", Door, Door.OPEN, Door.CLOSED
        transitions = [
            Transition(Door.OPEN, on=Go, to=Door.OPEN, step=Scripted("note", optional=True)),
            Transition(Door.OPEN, on=Closed, to=Door.CLOSED),
        ]

    saga, visits, decoded = Machine.start({}, key="k"), 10_000, []
    SagaInstance.objects.update(
        plan_json=json.dumps(["note"] * visits),
        shape_json=json.dumps({index: {"optional": True} for index in range(visits)}),
        progress_json=json.dumps({"marks": "d" * visits}),
        current_step_index=visits,
    )
    monkeypatch.setattr(shape, "_decode", lambda values, real=shape._decode: decoded.append(1) or real(values))
    Machine.send("k", Go())
    drain()
    assert (ran("k"), fresh(saga).current_step_index, len(decoded) < 5) == (["note"], visits + 1, True)
    assert json.loads(fresh(saga).shape_json) == {str(visits): {"optional": True}}


def test_no_event_overtakes_one_that_is_left_for_the_next_phase():
    class Machine(StateMachine[Script]):
        name, phases, initial, final = "test.machine", Phase, Phase.NEW, Phase.CLOSED
        transitions = [
            Transition(Phase.NEW, after=0, to=Phase.OPEN),
            Transition([Phase.NEW, Phase.OPEN], on=Paid, step=Final("pay"), to=Phase.OPEN),
            Transition(Phase.OPEN, on=Go, step=Final("go"), to=Phase.OPEN),
            Transition(Phase.OPEN, on=Closed, to=Phase.CLOSED),
        ]

    for event in Go(), Paid():
        Machine.send("k", event)
    Machine.start({}, key="k")
    drain()
    assert ran("k") == ["go", "pay"]
