"""Preflight, where a deploy meets irreversible steps, groups, pauses, rechecks and keys.

Most tests also let the new code run, to show that what preflight has reported does happen.
"""

import enum
from datetime import date, datetime
from decimal import Decimal
from typing import Annotated, Literal

import pytest
from pydantic import Field, create_model

from sagas import Gate, If, Parallel, Retry, StateMachine, Step, SubSaga, Transition, operations
from sagas.definition import registry
from sagas.errors import InvalidContext
from sagas.models import SagaInstance
from sagas.testing import _draining, drain
from tests.integration.test_preflight import _only_this_tests_sagas, described, found, preflight  # noqa: F401
from tests.lab import provider
from tests.lab.deploys import always, context
from tests.lab.journal import ran
from tests.lab.private import new_key
from tests.lab.sagas import Await, Go
from tests.lab.script import Script, Scripted
from tests.lab.trees import Each, Item, Undoable
from tests.support.sagas import declare, fresh, scripted

pytestmark = [pytest.mark.django_db, pytest.mark.slow]
ONCE = Retry(attempts=1)


def test_preflight_keeps_the_steps_before_an_irreversible_one_in_doubt():
    ship = Scripted("Ship", irreversible=True, retry=ONCE)
    saga = declare(Scripted("Charge"), ship).start(scripted(Ship="reset"), key="k")
    drain()
    declare(ship)
    findings = found()
    operations.cancel(saga, note="The courier never got it.")
    drain(advance=60)
    assert (findings, "undo Charge" in ran("k")) == ([("failure", "step")], False)


def test_preflight_keeps_the_steps_that_on_failure_undoes_after_an_irreversible_one():
    phase = enum.StrEnum("Phase", ["new", "shipped", "paid", "unpaid"])

    def deploy(*steps):
        registry.blueprints.clear()
        bill = If(always, then=[*steps, Scripted("Book", retry=Retry(attempts=2, delay=30))], name="Bill")

        class Machine(StateMachine[Script]):
            name, phases, initial, final = "test.machine", phase, phase.new, [phase.paid, phase.unpaid]
            transitions = [
                Transition(phase.new, after=0, to=phase.shipped, step=Scripted("Ship", irreversible=True)),
                Transition(phase.shipped, after=0, to=phase.paid, step=bill, on_failure=phase.unpaid),
            ]

        return Machine

    deploy(Scripted("Charge")).start(scripted(Book="raise"), key="k")
    drain()
    deploy()
    findings = found()
    drain(advance=300)
    assert (findings, "undo Charge" in ran("k")) == ([("failure", "step")], False)


@pytest.mark.parametrize("by_gate", [False, True], ids=["type", "gate"])
def test_preflight_sees_the_queue_of_a_paused_saga(by_gate):
    gate = Gate("bank", concurrency=1) if by_gate else None
    declared = declare(Scripted("A", gate=gate), queue="other")
    operations.pause(gate or declared)
    saga = declared.start({})
    drain()
    declared = declare(Scripted("A", gate=gate))
    findings = found()
    operations.resume(gate or declared)
    assert (findings, fresh(saga).queue) == ([("failure", "queue")], "other")


def test_preflight_sees_the_queue_of_a_saga_that_waits_for_a_lock():
    def locks(self, ctx):
        return ["account"]

    holding = declare(Await(), name="test.holder", locks=locks)
    holding.start({}, key="k")
    drain()
    saga = declare(Scripted("A"), queue="other", locks=locks).start({})
    drain()
    declare(Scripted("A"), locks=locks)
    assert (found(), fresh(saga).queue) == ([("failure", "queue")], "other")


def test_preflight_sees_the_queue_of_a_child_that_has_yet_to_begin():
    def deploy(**options):
        child = declare(Undoable("R", **options), Await(), name="test.child", context=Item)
        return declare(Each(child, 2)), child

    deploy(queue="other")[0].start({})
    drain()
    first, second = SagaInstance.objects.filter(saga_type="test.child").order_by("position")
    _, child = deploy()
    findings = found()
    child.send(first.key, Go())
    with pytest.MonkeyPatch.context() as patch:  # No worker serves the old queue.
        usual = _draining._due_queues
        patch.setattr(_draining, "_due_queues", lambda: [each for each in usual() if each != "other"])
        drain()
    assert fresh(first).state == "completed"
    assert (findings, fresh(second).state) == ([("failure", "queue")], "pending")


def test_preflight_loads_the_context_of_a_branch_that_is_undone():
    class Marks(Step[Script]):
        def execute(self, ctx):
            ctx.status = "held"

    def deploy(*values):
        group = Parallel(Undoable("Reserve"), [Marks(), Undoable("Book")])
        model = context(status=(Literal[values], "new"))
        return declare(Scripted("Charge"), group, context=model, compensation_retry=Retry(attempts=3, delay=30))

    deploy("new", "held").start(scripted(Book="fail", undo_Reserve="raise ok").model_dump(), key="k")
    drain()
    deploy("new")
    findings = found()
    drain(advance=600)
    assert (findings, "undo Charge" in ran("k")) == ([("failure", "context")], False)


def test_preflight_loads_the_context_of_a_branch_that_is_joined_after_an_irreversible_step():
    class Marks(Step[Script]):
        def execute(self, ctx):
            ctx.status = "held"

    def deploy(*values):
        model = context(status=(Literal[values], "new"))
        return declare(Scripted("Ship", irreversible=True), Parallel(Marks(), Await()), context=model)

    saga = deploy("new", "held").start({}, key="k")
    drain()
    declared = deploy("new")
    findings = found()
    declared.send("k", Go())
    drain(advance=60)
    assert (findings, fresh(saga).state) == ([("failure", "context")], "failed")


def test_preflight_loads_the_input_of_a_child_that_a_retry_replaces():
    def deploy(model):
        child = declare(Undoable("R"), name="test.child", context=model)

        class Pay(SubSaga[Script, model]):
            saga = child

            def context_for(self, ctx):
                return {"script": ctx.script, "log": "k", "size": 1}

        return declare(Scripted("Ship", irreversible=True), Pay())

    saga = deploy(create_model("Old", __base__=Item, size=int)).start(scripted(R="fail ok"), key="k")
    drain()
    deploy(create_model("New", __base__=Item, size=int, colour=str))
    findings = found()
    operations.retry(saga)
    drain(advance=60)
    assert (findings, fresh(saga).state) == ([("failure", "context")], "failed")


@pytest.mark.parametrize(("step", "expected"), [("Charge", ([], 1)), ("ChargeCard", ([("failure", "step")], 2))])
def test_preflight_keeps_the_step_of_a_refund_that_a_machine_still_asks_about(step, expected):
    phase, bank = enum.StrEnum("Phase", ["due", "late", "active", "ended"]), provider.Provider()

    class Silent(provider.Pay):
        verify_execute = None

    def deploy(name):
        registry.blueprints.clear()
        charge = Silent(bank, name, retry=ONCE)

        class Machine(StateMachine[provider.Order]):
            name, phases, initial, final = "test.machine", phase, phase.due, phase.ended
            transitions = [
                Transition(phase.due, after=0, to=phase.active, step=charge, commit=True, on_failure=phase.late),
                Transition(phase.late, after=0, to=phase.active, step=charge, commit=True),
                Transition(phase.active, on=Go, to=phase.ended),
            ]

        return Machine

    bank.will(execute="lose_reply")
    saga = deploy("Charge").start({})
    drain()
    assert (fresh(saga).phase, len(bank.charges), len(bank.refunds)) == ("active", 2, 1)
    deploy(step)
    findings = found()
    bank.bounce()
    drain(advance=3 * 86_400)
    assert (findings, bank.standing()) == expected


def test_preflight_keeps_the_parent_of_a_child_whose_refund_can_bounce():
    bank = provider.Provider()
    child = declare(provider.Pay(bank), name="test.child", context=provider.Order)

    class Pay(SubSaga[provider.Order, provider.Order]):
        saga = child

        def context_for(self, ctx):
            return provider.Order()

    saga = declare(Pay(), provider.Refuses(), context=provider.Order).start({})
    drain()
    declare(provider.Refuses(), context=provider.Order)
    findings = found()
    bank.bounce()
    drain(advance=3 * 86_400)
    assert (("failure", "step") in findings, fresh(saga).state) == (True, "failed")


def test_preflight_finds_the_missing_key_of_an_input(configure):
    old, new = new_key(), new_key()
    configure(ENCRYPTION_KEYS=[old])
    saga = declare(Scripted("A"), Await()).start({"done": ["x"]})
    configure(ENCRYPTION_KEYS=[new, old])
    drain()
    configure(ENCRYPTION_KEYS=[new])
    findings = found()
    operations.cancel(saga)
    drain()
    assert findings == [("failure", "encryption")]
    with pytest.raises(InvalidContext, match="Add that key"):
        operations.restart(saga)


@pytest.mark.parametrize(
    ("old", "new", "value"),
    [
        pytest.param(dict[str, int], dict[int, int], {"a": 1}, id="int keys"),
        pytest.param(dict[str, int], dict[Annotated[str, Field(pattern="^x")], int], {"a": 1}, id="key pattern"),
        pytest.param(Decimal, Annotated[Decimal, Field(multiple_of=Decimal("0.05"))], "1.01", id="multiple_of"),
        pytest.param(date, Annotated[date, Field(gt=date(2020, 1, 1))], "2019-01-01", id="date bound"),
        pytest.param(list[dict[str, int]], set[int], [{"a": 1}], id="set"),
        pytest.param(datetime, date, "2019-01-01T10:00:00", id="date"),
    ],
)
def test_since_fails_for_a_field_that_accepts_less(described, old, new, value):  # noqa: F811
    declare(Await(), context=context(size=old)).start({"size": value})
    since = described()
    declare(Await(), context=context(size=new))
    assert (preflight(*since)["ok"], preflight()["ok"]) == (False, False)


def test_since_passes_keys_that_become_text(described):  # noqa: F811
    declare(Await(), context=context(size=dict[int, int])).start({"size": {1: 1}})
    since = described()
    declare(Await(), context=context(size=dict[str, int]))
    assert found(*since) == found() == []
