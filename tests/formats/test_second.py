"""The second format: trees, optional steps, polls, stuck attempts, unset fields, gates, locks and a bulk
action, all in flight.
"""

import re
from pathlib import Path

import pytest
from django.contrib.auth.models import Group
from django.core.management import call_command
from django.utils.translation import get_language

from sagas import Gate, If, Parallel, Retry, WaitFor, operations
from sagas.models import SagaInstance
from sagas.testing import drain
from tests.lab.journal import calls, note, ran
from tests.lab.sagas import Go
from tests.lab.script import Script
from tests.lab.trees import Act, Each, Item, Undoable, act
from tests.support.pages import text, url
from tests.support.sagas import declare


class Await(WaitFor[Script, Go]):
    pass


def declare_tree():
    steps = Undoable("R"), Act("Pay", irreversible=True, applies=lambda ctx: "sealed" in ctx.script)
    line = declare(*steps, name="formats.line", context=Item, timeout=3e9, on_completed=lambda _, ctx: act(ctx, "hook"))
    choice = If(lambda ctx: True, then=[Undoable("Then", optional=True)], otherwise=[Undoable("Else")])
    return declare(Undoable("A"), Parallel(Each(line, count=2), Await()), choice, Act("Z"), name="formats.tree")


def declare_held():
    pay = Undoable("Pay", gate=Gate("formats.pay", trip_after=1, per=lambda ctx: "shop"), retry=Retry(attempts=3))
    speak = {"on_completed": lambda _, ctx: note(ctx.saga.key, get_language())}
    locks = {"locks": lambda _, ctx: [ctx.saga.key.partition("-")[0]]}
    return declare(pay, name="formats.held", **speak, **locks), declare(Act("A"), name="formats.paused")


@pytest.fixture
def stored(db, settings):
    settings.SAGAS = {"CARRY": ["sagas.carry.language"]}
    declare_held()
    call_command("loaddata", Path(__file__).with_name("second.json"), verbosity=0)
    # The journal starts empty, so each script would play its fault again.
    for row in SagaInstance.objects.all():
        row.context_json = re.sub('"(fail|pending|crash|reset)"', '"ok"', row.context_json)
        row.save()
    return declare_tree()


@pytest.mark.parametrize(
    ("key", "state", "actions"),
    [
        ("pending", "completed", ["A", "R1", "R2", "Then", "Z", "hook1", "hook2"]),
        ("waiting", "completed", ["Then", "Z", "hook1", "hook2"]),
        ("polling", "completed", ["R2", "Then", "Z", "hook1", "hook2"]),
        ("pledged", "completed", ["Pay1", "Pay2", "R2", "Then", "Z", "hook1", "hook2"]),
        ("stuck", "completed", ["A", "R1", "R2", "Then", "Z", "hook1", "hook2"]),
        ("child-failed", "compensated", ["undo A", "undo R1"]),
        ("optional-failed", "completed", ["Z", "hook1", "hook2", "undo Then"]),
    ],
)
def test_a_tree_in_flight_ends(stored, key, state, actions):
    if stored.find(key).state == "failed":
        operations.retry(stored.find(key))
    stored.send(key, Go())
    drain()
    assert (stored.find(key).state, sorted(ran(key))) == (state, actions)


def test_a_child_has_the_key_that_the_provider_holds(stored):
    drain()
    assert calls("polling", "R2")[0]["idempotency_key"] == "a59d3c70-8b02-5262-b0fd-c8aef066328f"


def test_unset_fields_stay_so_and_the_admin_shows_a_tree(stored, admin_client):
    assert stored.find("pending").context.model_fields_set == {"script"}
    assert "Each, child 1: R says no" in text(admin_client.get(url(stored.find("child-failed"))))


def test_sagas_at_a_closed_gate_a_lock_and_a_pause_go_on_and_so_does_a_bulk_action(stored):
    held, paused = declare_held()
    assert [saga.key for saga in SagaInstance.objects.about(Group(pk=7))] == ["one-first"]
    drain(60)
    for key in "one-first", "one-behind", "two-gated":
        assert (held.find(key).state, ran(key)) == ("completed", ["Pay", "de"])
    assert [paused.find(key).state for key in ("paused", "cancelled")] == ["pending", "compensated"]
    operations.resume(paused)
    drain()
    assert paused.find("paused").state == "completed"
