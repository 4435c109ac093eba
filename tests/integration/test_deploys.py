"""Sagas in flight while the code changes."""

import pytest
from django.core import checks

from sagas import Retry, operations
from sagas.definition import registry
from sagas.testing import drain
from tests.lab.journal import ran
from tests.lab.script import Script, Scripted
from tests.support.sagas import declare, fresh, outcomes, scripted


@pytest.fixture
def held(db):
    """A saga that has done A and B, and is to try C again in a minute."""

    def held(**script):
        declared = declare(*map(Scripted, "ABCD"), retry=Retry(delay=60, jitter=False))
        saga = declared.start(scripted(C="raise ok", **script), key="k")
        drain()
        return saga

    return held


def stored_checks():
    return {
        message.id: message.msg
        for message in checks.run_checks(tags=["database"], databases=["default"])
        if message.id.startswith("sagas")
    }


def test_it_follows_its_own_plan_and_undoes_what_ran(held):
    saga = held(D="fail")
    declare(*map(Scripted, "DXCA"), retired_steps=[Scripted("B")])
    assert stored_checks() == {}
    drain(advance=61)
    assert (fresh(saga).state, ran("k")[3:]) == ("compensated", ["C", "D", "undo C", "undo B", "undo A"])


class Stricter(Script):
    required: int


@pytest.mark.parametrize(
    ("deploy", "cause", "check"),
    [
        (lambda: declare(*map(Scripted, ["A", "B", "Renamed", "D"])), "has no step 'C'", "sagas.W009"),
        (lambda: registry.blueprints.pop("test.saga"), "has no saga type 'test.saga'", "sagas.W008"),
        (lambda: declare(*map(Scripted, "ABCD"), context=Stricter), "required: Field required", None),
    ],
)
@pytest.mark.parametrize("lasts", [False, True])
def test_code_that_cannot_go_on_hands_back_and_in_the_end_fails(held, admin_client, deploy, cause, check, lasts):
    saga = held()
    deploy()
    assert list(stored_checks()) == ([check] if check else [])
    drain(advance=400 if lasts else 100)
    assert (fresh(saga).state, fresh(saga).attempt) == ("failed" if lasts else "running", 2)
    assert cause in fresh(saga).last_error
    assert outcomes(saga)[3:] == ["handed_back", "gave_up"][: 1 + lasts]
    assert admin_client.get(f"/admin/sagas/sagainstance/{saga.pk}/change/").status_code == 200

    declare(*map(Scripted, "ABCD"))
    if lasts:
        operations.retry(saga)
    drain(advance=20)
    assert (fresh(saga).state, ran("k")[3:]) == ("completed", ["C", "D"])


def test_a_deleted_step_stops_the_unwinding_and_can_be_marked_done(held):
    saga = held(D="fail")
    declare(*map(Scripted, "ACD"))
    drain(advance=400)
    assert (fresh(saga).state, fresh(saga).current_step, fresh(saga).original_error) == ("failed", "B", "D says no")
    operations.mark_done(saga)
    drain()
    assert (fresh(saga).state, ran("k")[-2:]) == ("compensated", ["undo C", "undo A"])


def test_an_operator_can_supply_a_field_that_new_code_requires(held):
    saga = held()
    declare(*map(Scripted, "ABCD"), context=Stricter)
    drain(advance=400)
    operations.mark_done(saga, context={"required": 1})
    drain()
    assert (fresh(saga).state, fresh(saga).context.done) == ("completed", ["A", "B", "D"])


def test_old_code_keeps_a_field_that_it_does_not_know(db):
    saga = declare(*map(Scripted, "AB"), context=Stricter).start({"required": 7})
    declare(*map(Scripted, "AB"))
    drain()
    declare(*map(Scripted, "AB"), context=Stricter)
    assert fresh(saga).context == Stricter(required=7, done=["A", "B"])


def test_the_check_names_a_queue_that_is_gone(held, settings):
    held()
    settings.RQ_QUEUES = {"other": {}}
    assert stored_checks() == {"sagas.W010": "1 unfinished saga(s) need the queue 'default', which is gone."}
