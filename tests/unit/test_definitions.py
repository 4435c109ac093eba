import enum
import uuid
from datetime import timedelta
from typing import TypeVar

import pytest
from django.core import checks

import sagas
from sagas import (
    Event,
    If,
    Parallel,
    Retry,
    Saga,
    SagaContext,
    SagaState,
    Sleep,
    StateMachine,
    Step,
    Transition,
    WaitFor,
)
from sagas._text import error_signature, printable
from sagas.definition import registry
from sagas.definition.context import SagaInfo
from sagas.definition.retry import pause
from sagas.errors import DefinitionError, UnknownSagaType
from tests.lab.sagas import Await, AwaitBriefly, Go, Plain
from tests.lab.script import Script, Scripted
from tests.lab.trees import Act, Each, Item, Undoable
from tests.support.sagas import declare


class Other(SagaContext):
    pass


class Empty(Step[Script]):
    pass


class Vague(WaitFor):
    pass


def test_the_public_names():
    assert set(sagas.__all__) == {
        *("Saga", "SagaContext", "SagaState", "Step", "Result", "Retry", "WaitFor", "Sleep", "Event"),
        *("StateMachine", "Transition", "publish", "apublish", "SagaError"),
        *("SubSaga", "ForEach", "Parallel", "If", "Gate"),
    }


@pytest.mark.parametrize(
    ("steps", "attributes", "message"),
    [
        ([Scripted("A"), Scripted("A")], {}, "two steps named 'A'"),
        ([Scripted("A")], {"retired_steps": [Scripted("A")]}, "two steps named 'A'"),
        ([Empty], {}, r"write Empty\(\)"),
        ([print], {}, "is not a Step"),
        ([Empty()], {}, "step Empty has no `execute`"),
        ([Vague()], {}, "does not name its event"),
        ([Scripted("A")], {"context": Other}, "written for Script, but the saga's context is Other"),
        ([], {"context": dict}, "does not name its context"),
        ([Scripted("A", retry=3)], {}, "step A: `retry` must be a Retry"),
        ([Scripted("A", timeout="30")], {}, "`timeout` must be a timedelta or a number"),
        ([Scripted("A", in_doubt_on=[OSError])], {}, "`in_doubt_on` must be a tuple"),
        ([], {"timeout": 0}, "more than zero"),
        ([], {"timeout": float("nan")}, "more than zero"),
        ([], {"middleware": ["a.b"]}, "must list functions"),
        ([], {"name": "x" * 101}, "1 to 100 printable"),
        ([], {"starts_on": Go}, "needs a method context_from"),
        ([Scripted(str(n)) for n in range(1001)], {}, "at most 1,000"),
    ],
)
def test_a_mistake_in_a_saga_is_named_and_registers_nothing(steps, attributes, message):
    with pytest.raises(DefinitionError, match=message):
        declare(*steps, **attributes)
    assert "test.saga" not in registry.blueprints


def test_two_sagas_cannot_share_a_name():
    with pytest.raises(DefinitionError, match=r"Two sagas are named 'lab.plain': tests.lab.sagas.Plain and .*Copy"):

        class Copy(Plain):
            name = "lab.plain"


def test_an_unknown_name_gets_a_suggestion():
    with pytest.raises(UnknownSagaType, match=r"Did you mean 'shop\.order'"):
        registry.lookup("shop.ordr")


def test_a_subclass_with_no_name_is_abstract():
    C = TypeVar("C", bound=SagaContext)

    class Base(Saga[C]):
        steps = []

    class Concrete(Base[Other]):
        name = "test.concrete"

    class Unnamed(Concrete):
        pass

    assert Concrete.run({}, durable=False).context == Other()
    with pytest.raises(DefinitionError, match="abstract base"):
        Unnamed.start({})


def test_a_context_cannot_hide_its_saga():
    with pytest.raises(DefinitionError, match="field named 'saga'"):

        class Hiding(SagaContext):
            saga: str


def test_a_context_made_by_hand_has_a_usable_saga():
    one, other = Script(), Script()
    assert one.saga.idempotency_key == one.saga.execute_key != other.saga.idempotency_key
    assert (one.saga.attempt, one.saga.cancel_requested, one == other) == (1, False, True)
    with pytest.raises(AttributeError):
        one.saga.attempt = 2


def test_the_recipe_of_idempotency_keys_is_fixed():
    info = SagaInfo(id=uuid.UUID(int=1), key="k", started_at=None, step="Charge", _index=2)
    assert info.idempotency_key == str(uuid.uuid5(uuid.UUID(int=1), "2:Charge:execute:0"))


def test_event_names():
    class Named(Event):
        event_name = "payment.paid"

    class Child(Named):
        pass

    assert (Go.event_name, Named().event_name, Child.event_name) == ("lab.Go", "payment.paid", "tests.Child")


@pytest.mark.parametrize("options", [{"attempts": 0}, {"delay": -1}, {"backoff": 0.5}, {"on": [OSError]}, {"on": int}])
def test_a_bad_retry_policy_names_its_option(options):
    with pytest.raises(DefinitionError, match=next(iter(options))):
        Retry(**options)


def test_pauses_grow_to_their_bound():
    policy = Retry(delay=timedelta(seconds=2), backoff=3, max_delay=20)
    assert [pause(policy, n, 0).total_seconds() for n in (1, 2, 3, 4, 5000)] == [2, 6, 18, 20, 20]
    assert pause(policy, 1, 1).total_seconds() == 1.5
    assert pause(Retry(delay=2, jitter=False), 1, 1).total_seconds() == 2


P = enum.Enum("P", "A B END")
A_TO_B, B_TO_END = Transition(P.A, on=Go, to=P.B), Transition(P.B, on=Go, to=P.END)


class Stop(Event):
    pass


@pytest.mark.parametrize(
    ("ways", "message"),
    [
        ([Transition(P.A, on=Go, to=P.END), B_TO_END], "phase 'B' cannot be reached"),
        ([A_TO_B, Transition(P.A, on=Stop, to=P.END)], "phase 'B' has no way out"),
        ([A_TO_B, Transition(P.B, after=1, to=P.END, guard=bool)], "phase 'B' has no way out"),
        ([A_TO_B, Transition(P.A, on=Stop, to=P.END), Transition(P.B, on=Go, to=P.B)], "'B' has no way out to a final"),
        ([A_TO_B, A_TO_B, B_TO_END], "phase 'A' has 2 unguarded transitions on Go"),
        ([A_TO_B, B_TO_END, Transition(P.END, on=Go, to=P.A)], "phase 'END' is final"),
        ([A_TO_B, Transition(P.B, on=Go, to=SagaState.COMPLETED)], "which is not in P"),
        ([A_TO_B, Transition(P.B, on=Stop, to=P.END, step=Await())], "step Await, which takes a Go"),
        ([A_TO_B, Transition(P.B, on=Go, to=P.END, step=AwaitBriefly())], "sets `wait_timeout`"),
        ([A_TO_B, Transition(P.B, on=Go, to=P.END, step=Sleep(1))], "has a Sleep"),
    ],
)
def test_a_mistake_in_a_machine_is_named(ways, message):
    with pytest.raises(DefinitionError, match=f"^test.machine: .*{message}"):

        class Machine(StateMachine[Script]):
            name = "test.machine"
            phases, initial, final, transitions = P, P.A, P.END, ways


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Order 17 owes 19.90", "Order 20456 owes 5"),
        ("No charge ch_3Nx9aBcd12", "No charge ch_9ZZtop77ab"),
        ("Lost 0b9e7a52-aaaa-4bbb-8ccc-ddddeeeeffff", "Lost abcdefab-1234-4bbb-8ccc-ddddeeeeffff"),
        ("<Connection at 0x7f3a> to 10.0.0.1:443\nmore", "<Connection at 0x1b> to 10.9.9.9:443"),
    ],
)
def test_errors_that_differ_in_ids_fold_together(one, other):
    assert error_signature(one) == error_signature(other) != error_signature("Card declined")


def test_control_characters_never_reach_a_terminal():
    assert printable("é\x1b[2J\r\n\u202e") == "é\\x1b[2J\\r\\n\\u202e"


def a_child(*steps):
    return declare(*steps, name="test.child", context=Item)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Parallel(Act("A"), [Act("B"), Act("A")]), "two steps named 'A'"),
        (lambda: If(bool, then=[Act("A")], otherwise=[Act("A")]), "two steps named 'A'"),
        (lambda: Parallel(Act("A"), []), "an empty one"),
        (lambda: Parallel(Act), r"write Act\(\), with brackets"),
        (lambda: If(bool, then=Act("A")), "must be lists of steps"),
        (lambda: If(True, then=[]), "must be a function of the context"),
        (lambda: Each(None), "`saga` must be a saga class"),
        (lambda: Each(declare(name="test.child")), "makes a Item, but the context of test.child is Script"),
        (lambda: Each(a_child(), atomic=True), "cannot set `atomic`"),
        (lambda: Each(a_child(), timeout=5), "cannot set `timeout`"),
        (lambda: Each(a_child(), concurrency=0), "`concurrency` must be from 1"),
        (lambda: Each(a_child(), compensate=print), "`compensate` that can never run"),
        (lambda: Act("A", optional=True, irreversible=True), "both optional and irreversible"),
        (lambda: Each(a_child(Act("A", irreversible=True)), optional=True), "holds the irreversible step A"),
    ],
)
def test_a_mistake_in_a_tree(make, message):
    with pytest.raises(DefinitionError, match=message):
        declare(make())


def test_a_saga_that_contains_itself_and_an_undo_behind_an_irreversible_branch():
    def findings():
        return [each.id for each in checks.run_checks(tags=["sagas"]) if each.obj == "test.saga"]

    declare(If(bool, then=[Act("A", irreversible=True)]), Undoable("B"))
    assert findings() == []
    declare(Parallel(Act("A", irreversible=True), Undoable("C")), Undoable("B"))
    assert findings() == ["sagas.W002"]
    group = Each(a_child())
    group.saga = declare(group, context=Item)
    assert findings() == ["sagas.E013"]
