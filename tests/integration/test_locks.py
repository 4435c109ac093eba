"""Locks, on saga time."""

from datetime import timedelta
from itertools import count

import pytest
from django.core import checks

from sagas import Gate, Parallel, Retry, Sleep, operations
from sagas.errors import DefinitionError
from sagas.limits import maintenance
from sagas.models import SagaInstance
from sagas.models.limits import Lock
from sagas.runtime.executor.claims import Claimer
from sagas.runtime.executor.executor import SagaExecutor
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.testing import drain
from sagas.testing._time import move_on
from tests.integration.test_trees import Meanwhile, child
from tests.lab.journal import ran
from tests.lab.sagas import Await, Go
from tests.lab.script import Hooks, Scripted
from tests.lab.trees import Act, Each, Sub, Undoable
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db


def by_key(self, ctx):
    """The key "1xy" asks for x and y."""
    return list(ctx.saga.key[1:])


def waits(**options):
    return declare(Scripted("A"), Await(), locks=by_key, **options)


def start(declared, *keys, **script):
    sagas = [declared.start(scripted(**script), key=key) for key in keys]
    drain()
    return sagas


def finish(declared, key):
    declared.send(key, Go())
    drain()


def holders():
    keys = dict(SagaInstance.objects.values_list("pk", "key"))
    return {lock.name: keys[lock.saga_id] for lock in Lock.objects.filter(held=True)}


@pytest.mark.without_defaults
def test_a_saga_takes_all_of_its_locks_or_none_in_the_order_in_which_it_fell_due():
    declared = waits()
    start(declared, "1x", "2xy", "3y", "4z", "5")
    assert (holders(), ran("2xy"), ran("3y"), ran("5")) == ({"x": "1x", "z": "4z"}, [], [], ["A"])
    finish(declared, "1x")
    assert holders() == {"x": "2xy", "y": "2xy", "z": "4z"}
    for key in "2xy", "3y", "4z":
        finish(declared, key)
    assert not Lock.objects.exists()
    assert not SagaInstance.objects.exclude(barrier=None, place=None, queued_at=None).exists()


def test_names_are_shared_by_types_and_start_touches_none():
    waits().start({}, key="1x", delay=10)
    waits(name="test.other").start({}, key="2x")
    assert not Lock.objects.exists()
    drain(11)
    assert (holders(), ran("1x")) == ({"x": "2x"}, [])


def test_a_saga_does_not_overtake_an_earlier_one_that_has_been_claimed_and_is_about_to_ask(monkeypatch):
    for key in "1x", "2x":
        waits().start({}, key=key)
    policy = ExecutionPolicy()
    first, second = (SagaExecutor(claim, policy) for claim in Claimer("default", "w").claim(2))
    monkeypatch.setattr("sagas.runtime.executor.executor.wait_for_lock", lambda: first.run())
    second.run()
    assert holders() == {"x": "1x"}


def test_they_are_kept_through_failed_and_nothing_expires_them():
    declared = declare(Scripted("A"), Scripted("B"), locks=by_key, bases=[Hooks])
    failed, _ = start(declared, "1x", "2x", B="fail", undo_A="fail")
    drain(timedelta(days=400))
    assert (fresh(failed).state, holders(), ran("2x")) == ("failed", {"x": "1x"}, [])
    operations.resolve(failed, note="By hand.")
    drain()
    assert holders() == {"x": "2x"}


def test_they_are_freed_before_the_hook_and_even_if_that_is_given_up():
    start(declare(Scripted("A"), locks=by_key, bases=[Hooks]), "1x", "2x", on_completed="fail")
    assert (ran("2x")[0], holders()) == ("A", {})


@pytest.mark.without_defaults
def test_a_waiting_saga_can_be_cancelled_and_expires_on_time():
    start(waits(), "1x")
    (cancelled,) = start(waits(name="test.other"), "2xy")
    (expiring,) = start(waits(name="test.brief", timeout=600), "3yz")
    start(waits(name="test.last"), "4xy", "5z")
    assert holders() == {"x": "1x"}
    operations.cancel(cancelled)
    drain()
    assert (fresh(cancelled).state, ran("2xy"), holders()["z"]) == ("compensated", [], "3yz")
    (late,) = start(waits(name="test.briefer", timeout=400), "6x")
    drain(399)
    assert not SagaInstance.objects.needs_attention().exists()
    drain(202)
    assert (fresh(late).reason, ran("6x"), fresh(expiring).reason) == ("expired", [], "expired")
    assert holders() == {"x": "1x", "z": "5z"}


@pytest.mark.parametrize(
    ("locks", "error"),
    [
        (lambda: 1 / 0, "ZeroDivisionError"),
        (lambda: None, "a list of names, not a NoneType"),
        (lambda: "account", "a list of names, not a str"),
        (lambda: [7.5], "must be text, an integer or a UUID, not float"),
        (lambda: [""], "1 to 255 characters"),
        (lambda: ["x" * 256], "this one has 256"),
        (lambda: ["a\x00"], "cannot contain a NUL"),
        (lambda: map(str, range(101)), "at most 100 locks"),
        (lambda: ("x" for _ in count()), "at most 100 locks"),
    ],
)
def test_nonsense_stops_the_saga_until_the_code_is_mended(locks, error):
    (saga,) = start(declare(Scripted("A"), locks=lambda self, ctx: locks()), "k")
    assert (fresh(saga).state, ran("k")) == ("failed", [])
    assert fresh(saga).last_error.startswith("locks() failed.")
    assert error in fresh(saga).last_error
    declare(Scripted("A"), locks=lambda self, ctx: [*map(str, range(99)), "\N{EURO SIGN}" * 255, "1"])
    operations.retry(saga)
    drain()
    assert fresh(saga).state == "completed"


def test_names_that_differ_only_in_case_or_spaces_are_different():
    async def locks(self, ctx):
        return [ctx.saga.key[1:]]

    start(declare(Await(), locks=locks), "1x", "2X", "3x ")
    assert len(holders()) == 3


def test_a_reopened_saga_takes_them_again_first_in_line():
    def lose_the_lease(ctx):
        if ctx.saga.attempt == 1:
            operations.cancel(ctx.saga.id)
            move_on(timedelta(seconds=31))
            start(other, "2x", "3x")

    other = waits(name="test.other")
    (late,) = start(declare(Meanwhile("A", meanwhile=lose_the_lease), locks=by_key), "1x")
    assert (fresh(late).state, holders(), ran("1x").count("undo A")) == ("compensating", {"x": "2x"}, 1)
    finish(other, "2x")
    assert (fresh(late).state, holders(), ran("1x").count("undo A")) == ("compensated", {"x": "3x"}, 2)


def test_a_reopened_child_waits_for_its_roots_locks():
    def lose_the_lease(ctx):
        if ctx.saga.attempt == 1:
            operations.cancel(SagaInstance.objects.get(key="1x"))
            move_on(timedelta(seconds=31))
            start(other, "2x")

    other = waits(name="test.other")
    (late,) = start(declare(Each(child(Meanwhile("R", meanwhile=lose_the_lease)), count=1), locks=by_key), "1x")
    drain(5)
    assert (holders(), ran("1x").count("undo R1")) == ({"x": "2x"}, 1)
    finish(other, "2x")
    drain(2)
    assert (fresh(late).state, holders(), ran("1x").count("undo R1")) == ("compensated", {}, 2)


def test_a_root_keeps_them_while_a_stuck_attempt_of_its_branch_goes_on(monkeypatch):
    executors, seen, begin = [], [], SagaExecutor._begin_attempt
    monkeypatch.setattr(
        SagaExecutor, "_begin_attempt", lambda self, attempt: (executors.append(self), begin(self, attempt))[1]
    )

    class Hangs(Act):
        def execute(self, ctx):
            executors[-1].give_up_stuck(executors[-1].attempt)  # The watchdog does this.
            start(other, "2x")
            seen.append((holders(), ran("2x"), SagaInstance.objects.roots().get(key="1x").state))

    other = waits(name="test.other")
    start(declare(Parallel(Hangs("P", retry=Retry(attempts=1)), Undoable("Q")), locks=by_key), "1x")
    drain(60)
    assert (seen, holders()) == ([({"x": "1x"}, [], "compensated")], {"x": "2x"})


def test_a_root_keeps_them_while_a_reopened_child_undoes():
    seen = []

    class Late(Act):
        def execute(self, ctx):
            if ctx.saga.attempt > 1:
                raise ValueError("no")
            move_on(timedelta(seconds=31))
            drain()

        def compensate(self, ctx):
            if seen:
                start(other, "2x")
                finish(root, "1x")
            seen.append((holders(), ran("2x")))

    other = waits(name="test.other")
    root = declare(Sub(child(Late("R", optional=True, retry=Retry(attempts=1)))), Await(), locks=by_key)
    start(root, "1x")
    drain(5)
    assert (seen, holders()) == ([({"x": "1x"}, [])] * 2, {"x": "2x"})


@pytest.mark.parametrize("pauses_gate", [True, False])
def test_a_late_finisher_does_not_strand_a_saga_whose_undo_is_held(pauses_gate):
    def lose_the_lease(ctx):
        operations.cancel(ctx.saga.id)
        operations.pause(target)
        move_on(timedelta(seconds=31))
        drain()

    gate = Gate("pay", concurrency=1)
    declared = declare(Meanwhile("A", meanwhile=lose_the_lease, gate=gate), locks=by_key)
    target = gate if pauses_gate else declared
    [saga] = start(declared, "1x")
    assert (fresh(saga).state, holders()) == ("compensating", {"x": "1x"})
    operations.resume(target)
    drain()
    assert (fresh(saga).state, holders()) == ("compensated", {})


def test_they_exclude_other_trees_and_not_siblings():
    line = child(Undoable("R"), Sleep(10), locks=lambda self, ctx: ["x"])
    both = Parallel(Undoable("P"), Undoable("Q"))
    sagas = start(declare(both, Each(line, count=2, concurrency=2), locks=by_key), "1x", "2x")
    assert (sorted(ran("1x")), ran("2x")) == (["P", "Q", "R1", "R2"], [])
    drain(21)
    assert ([fresh(saga).state for saga in sagas], holders()) == (["completed"] * 2, {})


def test_a_child_that_asks_for_a_lock_that_its_root_lacks_fails_with_its_name():
    line = child(locks=lambda self, ctx: ["x", "y"])
    (saga,) = start(declare(Undoable("A"), Each(line), locks=by_key), "1x")
    assert (fresh(saga).state, ran("1x")) == ("compensated", ["A", "undo A"])
    assert "the lock 'y', which its root does not hold" in fresh(saga).original_error


def test_a_deploy_that_adds_or_drops_locks_applies_to_sagas_in_flight():
    start(declare(Scripted("A"), Await()), "1x")
    start(waits(), "2x", "3x")
    finish(waits(), "1x")
    assert ran("1x") == ["A"]
    finish(declare(Scripted("A"), Await()), "2x")
    assert (ran("1x"), holders()) == (["A"], {"x": "3x"})


def test_run_hands_over_when_it_must_wait():
    declared = waits()
    assert [declared.run({}, key=key).state for key in ("1x", "2x")] == ["waiting", "running"]
    finish(declared, "1x")
    assert ran("2x") == ["A"]
    with pytest.raises(DefinitionError, match="has locks, which cannot be honoured with durable=False"):
        declare(Scripted("A"), locks=by_key).run({}, durable=False)


@pytest.mark.parametrize("own", [["front door"], lambda self: ["x"]])
def test_an_attribute_of_that_name_that_takes_no_context_is_left_alone_with_a_warning(own):
    assert declare(Scripted("A"), locks=own).run({}, durable=False).state == "completed"
    assert [each.id for each in checks.run_checks(tags=["sagas"]) if "locks" in each.msg] == ["sagas.W003"]


def test_a_lock_can_be_named_by_a_number_as_a_key_can():
    declared = declare(Await(), locks=lambda self, ctx: [7 if ctx.saga.key == "a" else "7"])
    start(declared, "a", "b")
    assert list(Lock.objects.order_by("turn").values_list("name", "held")) == [("7", True), ("7", None)]


@pytest.mark.parametrize("hears_of_it", ["at the pause", "when it is called"])
@pytest.mark.without_defaults
def test_a_paused_saga_takes_no_lock_and_keeps_nobody_waiting(hears_of_it, monkeypatch):
    if hears_of_it == "when it is called":
        monkeypatch.setattr(maintenance, "PART", 0)
    others, paused = waits(), waits(name="test.paused")
    start(others, "1x")
    (waiting,) = start(paused, "2xy")
    start(others, "3y", "4x")
    operations.pause(paused)
    drain()
    assert ran("3y") == ["A"] * (hears_of_it == "at the pause")
    finish(others, "1x")
    assert (ran("2xy"), ran("3y"), ran("4x"), fresh(waiting).barrier) == ([], ["A"], ["A"], "s:test.paused")
    assert not Lock.objects.filter(saga_id=waiting.pk).exists()

    start(others, "5x")
    operations.resume(paused)
    drain()
    for key in "3y", "4x":
        finish(others, key)
    assert (ran("2xy"), ran("5x")) == (["A"], []), "it has its old place in line"


def test_a_saga_that_is_resumed_does_not_overtake_those_that_asked_before_it():
    others, paused = waits(), waits(name="test.paused")
    start(others, "1x", "2x")
    start(paused, "3x")
    operations.pause(paused)
    operations.resume(paused)
    drain()
    finish(others, "1x")
    assert (ran("2x"), ran("3x")) == (["A"], [])


def test_a_paused_saga_keeps_the_locks_that_it_holds_and_one_that_waited_can_be_cancelled():
    declared = waits()
    _, waiting = start(declared, "1x", "2x")
    operations.pause(declared)
    operations.cancel(waiting)
    drain()
    assert (fresh(waiting).state, list(Lock.objects.values_list("name", "held"))) == ("compensated", [("x", True)])
