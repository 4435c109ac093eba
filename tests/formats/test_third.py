"""The third format: an operator's event, declined events, branches on their way back, a large retry, a tripped value
of a gate, and a paused saga that has left the line of its lock. `tests.upgrade.features.store_all` made the others.
"""

import enum
import runpy
from pathlib import Path

import pytest
from django.core.management import call_command

from sagas import Event, Gate, Parallel, Retry, StateMachine, Step, Transition, WaitFor, operations
from sagas.definition import registry
from sagas.models import SagaInstance
from sagas.testing import drain
from tests.lab.journal import calls, note, ran
from tests.lab.sagas import Go
from tests.lab.script import Script
from tests.lab.trees import Act, Each, Item, Undoable
from tests.support.sagas import declare


class Approval(WaitFor[Script, Go]):
    def receive(self, ctx, event):
        note(ctx.saga.key, self.name)


class Reserve(Step[Script]):
    def execute(self, ctx):
        ctx.done.append("reserved")

    def compensate(self, ctx):
        ctx.done.append(f"released as {ctx.saga.reason}")


class Door(enum.Enum):
    OPEN, SHUT = 1, 2


class Knock(Event):
    event_name = "formats.Knock"


def declare_all():
    class Machine(StateMachine[Script]):
        name, phases, initial, final, deferred = "formats.machine", Door, Door.OPEN, Door.SHUT, [Go]
        transitions = [
            Transition(
                Door.OPEN, on=Go, guard=lambda ctx, event: bool(note("guard", "asked") or ctx.done), to=Door.SHUT
            ),
            Transition(Door.OPEN, on=Knock, step=Act("Answer"), to=Door.OPEN),
        ]

    gate = Gate("formats.shops", trip_after=1, per=lambda ctx: ctx.saga.key.partition("-")[0])
    line = declare(Undoable("R"), name="formats.line", context=Item)
    return {
        "approvals": declare(Parallel(Approval(name="Finance"), Approval(name="Legal")), name="formats.approvals"),
        "machine": Machine,
        "branches": declare(Parallel(Reserve()), Act("Z"), name="formats.branches"),
        "wide": declare(Each(line, count=2, concurrency=2), Act("Z"), name="formats.wide"),
        "gated": declare(Act("Pay", gate=gate, retry=Retry(attempts=3, delay=0)), name="formats.gated"),
        "holder": declare(Approval(), name="formats.holder", locks=lambda _, ctx: ["x"]),
        "paused": declare(Act("A"), name="formats.paused", locks=lambda _, ctx: ["x"]),
    }


@pytest.fixture
def stored(db):
    declared = declare_all()
    for name in [name for name in registry.blueprints if name.startswith("features.")]:
        del registry.blueprints[name]
    declared["features"] = runpy.run_path(str(Path(__file__).parents[1] / "upgrade/features.py"))
    note("provider", "answers")
    call_command("loaddata", Path(__file__).with_name("third.json"), verbosity=0)
    drain(60)
    return declared


def test_an_operators_event_reaches_its_own_wait(stored):
    assert ran("approvals") == ["Legal"]


def test_a_declined_event_waits_for_the_next_transition(stored):
    assert (stored["machine"].find("machine").state, ran("guard")) == ("waiting", [])
    stored["machine"].send("machine", Knock())
    drain()
    assert stored["machine"].find("machine").state == "completed"


def test_a_branch_on_its_way_back_knows_the_cause_and_its_changes_reach_the_saga(stored):
    saga = stored["branches"].find("branches")
    assert (saga.state, saga.context.done) == ("compensated", ["reserved", "released as step_failed"])


def test_workers_carry_out_a_large_retry(stored):
    assert (stored["wide"].find("wide").state, sorted(ran("wide"))) == ("compensated", ["undo R1", "undo R2"])


def test_a_tripped_value_is_probed(stored):
    assert (stored["gated"].find("shop-1").state, ran("shop-1")) == ("completed", ["Pay"])


def test_a_paused_saga_takes_its_lock_once_it_is_resumed(stored):
    stored["holder"].send("holder", Go())
    operations.resume(stored["paused"])
    drain()
    assert stored["paused"].find("paused").state == "completed"


def test_questions_rechecks_corrections_clean_ups_and_commits_go_on(stored):
    features = stored["features"]
    assert features["outcomes"]() == features["EXPECTED"]
    assert [call["execute_key"] for call in calls("committing")] == ["6143c837-3f3e-5e40-8110-1b5a225b4fb5"]
    assert [call["execute_key"] for call in calls("corrected")] == ["9b92c8fe-6fc0-553c-ac88-fdfe4ca1c976"] * 2
    assert [saga.key for saga in SagaInstance.objects.search("elm st")] == ["refunded"]
