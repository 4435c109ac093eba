"""Groups, by the rules that the manual gives them."""

import enum
from datetime import timedelta

import pytest

from sagas import If, Parallel, SagaContext, StateMachine, Step, Transition, operations
from sagas.errors import NotApplicable
from sagas.models import SagaEvent, SagaInstance
from sagas.signals import saga_state_changed
from sagas.testing import assert_ran, drain
from sagas.testing._time import move_on
from tests.lab.journal import calls, ran
from tests.lab.sagas import Await, Go, Held
from tests.lab.script import Script
from tests.lab.trees import Act, Each, Item, Sub, Undoable, act
from tests.support.sagas import declare, fresh, outcomes, scripted

pytestmark = pytest.mark.django_db


def child(*steps, name="test.child", **attributes):
    return declare(*steps or [Undoable("R")], name=name, context=Item, **attributes)


def around(*groups, **attributes):
    return declare(Undoable("A"), *groups, Undoable("Z"), **attributes)


def play(declared, advance=0, **script):
    saga = declared.start(scripted(**script), key="k")
    drain(advance)
    return fresh(saga)


def states(saga):
    return [each.state for each in saga.children.order_by("pk")]


def after(operation, saga, **options):
    operation(saga, **options)
    drain()
    return fresh(saga)


@pytest.fixture(params=["drain", "run", "volatile"])
def run(request):
    def run(declared, **script):
        if request.param == "drain":
            return play(declared, **script)
        return declared.run(scripted(**script), key="k", durable=request.param == "run")

    return run


def test_children_run_in_order_and_are_collected(run):
    saga = run(around(Each(child())))
    assert (saga.state, saga.context.done) == ("completed", ["A", "R1", "R2", "R3", "Z"])
    assert [(each.state, each.parent) for each in saga.children.all()] == [("completed", saga)] * 3
    assert_ran(saga, ["A", "R", "R", "R", "Z"])
    assert len({call["idempotency_key"] for call in calls("k")}) == 5


def test_when_a_child_turns_back_the_others_are_undone_in_reverse_and_then_the_steps_before(run):
    saga = run(around(Each(child(Undoable("R"), Undoable("S")), count=4)), S3="fail")
    assert ran("k")[5:] == ["R3", "S3", "undo R3", "undo S2", "undo R2", "undo S1", "undo R1", "undo A"]
    assert (saga.state, saga.original_error) == ("compensated", "Each, child 3: S says no")
    assert {each.state for each in saga.children.all()} == {"compensated"}


@pytest.mark.parametrize("script", [{"Z": "fail"}, {"collect": "fail"}, {"collect": "raise"}])
def test_a_group_is_owed_its_undo_whatever_fails(run, script):
    assert run(around(Each(child(), count=2)), **script).state == "compensated"
    assert ran("k")[-3:] == ["undo R2", "undo R1", "undo A"]
    assert calls("k", "undo R2")[0]["done"] == ["R2"]


def test_groups_nest_and_may_be_empty(run):
    inner = child(Each(child(name="test.leaf"), count=2), Each(child(name="test.none"), count=0, name="None"))
    saga = run(
        around(Parallel([Undoable("B"), Each(inner, count=2)], Sub(child(Undoable("S"), name="test.s")))), Z="fail"
    )
    assert ran("k")[:8] == ["A", "B", "S", "R11", "R12", "R21", "R22", "Z"]
    assert [action for action in ran("k")[8:] if action != "undo S"] == [
        *(f"undo R{number}" for number in (22, 21, 12, 11)),
        "undo B",
        "undo A",
    ]
    assert (saga.state, len(calls("k", "undo S"))) == ("compensated", 1)


@pytest.mark.without_defaults
def test_tolerated_failures_stop_nothing(run):
    saga = run(around(Each(child(), tolerate_failures=True)), R2="reset")
    assert (saga.state, saga.context.done) == ("completed", ["A", "R1", "R3", "Z"])
    assert ran("k") == ["A", "R1", "R2", "undo R2", "R3", "Z"]


def test_concurrency_is_a_limit_and_a_failed_child_frees_its_place():
    saga = play(
        around(Each(child(Undoable("R"), Held()), count=5, concurrency=2, tolerate_failures=True)), undo_R1="fail"
    )
    assert (saga.state, saga.token, states(saga)) == ("waiting", None, ["waiting"] * 2 + ["pending"] * 3)
    drain(advance=101)
    assert states(saga) == ["failed", "compensated", "waiting", "waiting", "pending"]
    assert (list(SagaInstance.objects.needs_attention()), fresh(saga).state) == ([saga], "waiting")
    drain(advance=300)
    assert (fresh(saga).state, fresh(saga).last_error) == ("failed", "Each, child 1: R says no")


@pytest.mark.parametrize("how", ["retry the root", "retry the child", "mark the child done"])
def test_a_repair_resumes_the_ancestors(how):
    middle = child(Undoable("M"), Each(child(name="test.leaf"), count=2))
    saga = play(around(Sub(middle)), Z="fail", undo_R2="fail ok")
    stuck = SagaInstance.objects.get(saga_type="test.leaf", state="failed")
    assert (saga.state, ran("k")[-2:], SagaInstance.objects.needs_attention().count()) == (
        "failed",
        ["Z", "undo R2"],
        1,
    )
    for refused in operations.cancel, operations.restart, operations.resolve:
        with pytest.raises(NotApplicable, match="Do that to its root"):
            refused(stuck, note="n")
    with pytest.raises(NotApplicable, match="is a group"):
        operations.mark_done(saga)
    after(operations.mark_done if "mark" in how else operations.retry, saga if "root" in how else stuck)
    assert (fresh(saga).state, ran("k")[-3:]) == ("compensated", ["undo R1", "undo M", "undo A"])
    assert len(calls("k", "undo R2")) == 1 + ("retry" in how)


@pytest.mark.parametrize("reason", ["cancelled", "expired"])
def test_a_cancel_or_an_expiry_reaches_every_descendant(reason):
    leaf = child(Undoable("R"), Held(), name="test.leaf")
    saga = play(around(Sub(child(Each(leaf, concurrency=2))), timeout=50))
    if reason == "cancelled":
        operations.cancel(saga)
    drain(advance=51)
    assert (fresh(saga).reason, set(SagaInstance.objects.values_list("state", flat=True))) == (reason, {"compensated"})
    assert sorted(ran("k")) == ["A", "R1", "R2", "undo A", "undo R1", "undo R2"]


def test_resolve_and_purge_take_the_whole_tree(command):
    saga = play(around(Each(child())), Z="fail", undo_R2="fail")
    assert "Deleted 0 sagas" in command("purge", "--older-than=0s")
    assert states(after(operations.resolve, saga, note="By hand.")) == ["completed", "resolved", "compensated"]
    assert ("Deleted 1 sagas" in command("purge", "--older-than=0s"), SagaInstance.objects.count()) == (True, 0)


def test_a_childs_timeout_counts_from_when_it_begins():
    saga = play(
        around(Each(child(Undoable("R"), timeout=15))), advance=100, R1="pending ok", R2="pending ok", R3="pending"
    )
    assert (saga.original_error, len(calls("k", "R2"))) == (
        "Each, child 3: The saga did not complete within its timeout.",
        2,
    )


@pytest.mark.parametrize(
    ("script", "hooks"), [("ok", ["completed1", "completed2"]), ("fail", ["compensated2", "compensated1"])]
)
def test_on_completed_waits_for_the_root(run, script, hooks):
    told = {f"on_{name}": lambda self, ctx, name=name: act(ctx, name) for name in ("completed", "compensated")}
    run(around(Each(child(**told), count=2)), Z=script)
    assert ran("k")[:4] == ["A", "R1", "R2", "Z"]
    assert sorted(action for action in ran("k") if action.startswith("comp")) == sorted(hooks)


class Keyed(Each):
    def key_for(self, ctx, child):
        return f"item-{child.number}" if "same" not in ctx.script else "same"


def test_a_key_brings_events_and_is_taken_over_only_from_a_compensated_saga():
    waits = child(Await())
    declared = around(Keyed(waits, count=2))
    saga = play(declared, Z="fail ok")
    other = declared.start({}, key="other")
    drain()
    assert "The key 'item-1' is held by the waiting saga" in fresh(other).original_error
    assert (fresh(other).state, other.children.count()) == ("compensated", 0)
    for root, state in (saga, "compensated"), (None, "completed"):
        root = root or operations.restart(saga)
        for key in "item-1", "item-2":
            drain()
            waits.send(key, Go())
        drain()
        assert (fresh(root).state, waits.find("item-1").parent) == (state, root)


@pytest.mark.parametrize("matched_first", [False, True])
def test_an_event_sent_after_a_restart_is_kept_for_the_child_that_does_not_exist_yet(matched_first):
    waits = child(Await())
    declared = around(Held(), Sub(child(Keyed(waits, count=1), name="test.middle")))
    declared.send("k", Go())
    waits.send("item-1", Go(by="first"))
    saga = play(declared, Z="fail ok")
    too_late = waits.send("item-1", Go(by="too late"))
    new = operations.restart(saga)
    for _ in range(2):
        waits.send("item-1", Go(by="second"), event_id="evt_2")
        if matched_first:
            drain()
    declared.send("k", Go())
    drain()
    too_late.refresh_from_db()
    assert (fresh(new).state, too_late.state, ran("item-1")) == (
        "completed",
        "dead",
        ["receive first", "receive second"],
    )


def test_an_event_sent_after_a_retry_is_kept_for_the_child_of_a_replaced_child():
    waits = child(Await(), name="test.waits")
    middle = child(Undoable("R"), Keyed(waits, count=1), Undoable("S"))
    waits.send("item-1", Go(by="first"))
    saga = play(declare(Act("Pay", irreversible=True), Sub(middle)), S="fail ok")
    operations.retry(saga)
    waits.send("item-1", Go(by="second"))
    drain()
    assert (fresh(saga).state, ran("item-1")) == ("completed", ["receive first", "receive second"])


class Bad(Each):
    def contexts_for(self, ctx):
        return [{"number": 5}]


@pytest.mark.parametrize(
    ("group", "said"),
    [
        (lambda: Each(child(), count=10**9), "more children than the limit of 10,000"),
        (lambda: Keyed(child()), "Two children of Each have the key 'same'"),
        (lambda: Bad(child()), "Child 1 of Each: Item: number: Input should be a valid string"),
    ],
)
def test_a_bad_fork_stores_no_child(group, said):
    saga = play(around(group()), same="ok")
    assert (saga.state, said in saga.original_error, SagaInstance.objects.count()) == ("compensated", True, 1)


@pytest.mark.parametrize(("levels", "state"), [(8, "completed"), (9, "compensated")])
def test_the_limit_of_levels(levels, state):
    step = Undoable("R")
    for level in range(levels - 1):
        step = Parallel(step, name=f"P{level}")
    saga = play(declare(step))
    assert (saga.state, SagaInstance.objects.count(), "limit of 8 levels" in saga.original_error) == (
        state,
        8,
        levels > 8,
    )


def test_an_irreversible_child_seals_its_ancestors_and_a_retry_replaces_what_undid_itself():
    paid = child(Undoable("R"), Act("Pay", irreversible=True), Act("Tell"))
    saga = play(
        around(Sub(child(Each(paid, count=4, concurrency=2), name="test.middle"))), Tell1="fail ok", Pay2="fail ok"
    )
    middle = saga.children.get()
    assert (saga.state, states(middle)) == ("failed", ["failed", "compensated", "completed", "pending"])
    with pytest.raises(NotApplicable, match="cannot be undone"):
        operations.cancel(saga)
    assert after(operations.retry, saga).state == "completed"
    assert states(middle) == ["completed", "compensated", "completed", "completed", "completed"]
    keys = {action: len({call["idempotency_key"] for call in calls("k", action)}) for action in ("Tell1", "Pay2")}
    assert (keys, [action for action in ran("k") if "undo" in action]) == ({"Tell1": 1, "Pay2": 2}, ["undo R2"])


@pytest.mark.parametrize("failing", [{"Z": "fail"}, {"S3": "fail"}])
@pytest.mark.parametrize("keeps_unwinding", [False, True])
def test_children_that_run_in_order_stop_at_an_undo_that_fails_as_plain_steps_do(failing, keeps_unwinding):
    declared = around(Each(child(Undoable("R"), Act("S"))), continue_compensating=keeps_unwinding)
    saga = play(declared, undo_R3="fail ok", **failing)
    rest = ["undo R2", "undo R1", "undo A"]

    def undos():
        return [action for action in ran("k") if "undo" in action]

    assert (saga.state, undos()) == ("failed", ["undo R3", *rest * keeps_unwinding])
    assert after(operations.retry, saga).state == "compensated"
    assert undos() == (["undo R3", *rest, "undo R3"] if keeps_unwinding else ["undo R3", "undo R3", *rest])


@pytest.mark.parametrize("tolerant", [False, True])
def test_children_that_run_in_order_do_not_begin_behind_one_that_is_failed(run, tolerant):
    group = Each(child(Act("Pay", irreversible=True), Act("Tell")), tolerate_failures=tolerant)
    saga = run(around(group), Tell1="fail ok")
    assert (saga.state, ran("k")) == ("failed", ["A", "Pay1", "Tell1"])
    if not saga._state.adding:
        assert after(operations.retry, saga).state == "completed"
        assert ran("k")[3:] == ["Tell1", "Pay2", "Tell2", "Pay3", "Tell3", "Z"]


def test_mark_done_passes_a_join_that_failed():
    saga = play(around(Each(child(Act("Pay", irreversible=True)))), collect="fail")
    assert (saga.state, after(operations.mark_done, saga).state) == ("failed", "completed")


class Meanwhile(Undoable):
    """While its first attempt is under way, other workers go on."""

    def execute(self, ctx):
        if ctx.saga.attempt == 1:
            self.meanwhile(ctx)
        return super().execute(ctx)


@pytest.mark.parametrize(("pay", "state"), [("ok", "failed"), ("fail", "compensated")])
def test_no_sibling_is_undone_until_an_irreversible_attempt_has_settled(pay, state):
    paying = Meanwhile("Pay", irreversible=True, meanwhile=lambda ctx: drain())
    saga = play(around(Parallel(Undoable("B"), paying, Undoable("C"))), C="fail", Pay=pay)
    assert (saga.state, ran("k")) == (state, ["A", "B", "C", "Pay", *["undo B", "undo A"] * (pay == "fail")])


def test_an_irreversible_attempt_is_refused_once_an_ancestor_has_turned_back():
    def cancel(ctx):
        operations.cancel(SagaInstance.objects.get(key="k", parent=None))

    saga = play(around(Sub(child(Meanwhile("R", meanwhile=cancel), Act("Pay", irreversible=True)))))
    assert (saga.state, ran("k")) == ("compensated", ["A", "R", "undo R", "undo A"])


def frozen(ctx):
    move_on(timedelta(seconds=31))
    drain()


@pytest.mark.parametrize("tolerated", [False, True])
def test_a_child_that_finishes_late_reopens_its_ancestors_unless_it_is_tolerated(tolerated):
    seen = []

    def note(instance, previous, state, **kwargs):
        seen.append((instance.saga_type, previous, state))

    leaf = child(Meanwhile("R", meanwhile=frozen), name="test.leaf")
    saga_state_changed.connect(note)
    try:
        saga = play(around(Sub(child(Each(leaf, count=1, tolerate_failures=tolerated)))), R1="fail ok")
    finally:
        saga_state_changed.disconnect(note)
    assert ran("k") == ["A", "R1", "undo R1", "Z" if tolerated else "undo A", "R1", "undo R1"]
    reopened = {name for name, previous, _ in seen if previous == "compensated"}
    assert reopened == ({"test.leaf"} if tolerated else {"test.leaf", "test.child", "test.saga"})
    assert (saga.state, SagaInstance.objects.active().count()) == ("completed" if tolerated else "compensated", 0)


class Quote(SagaContext):
    tax: int = 0
    shipping: int = 0


class Sets(Step[Quote]):
    def __init__(self, name, **values):
        super().__init__(name=name)
        self.values = values

    def execute(self, ctx):
        assert (ctx.tax, ctx.shipping) == (0, 0)
        vars(ctx).update(self.values)


@pytest.mark.parametrize("durable", [True, False])
def test_branches_work_on_copies_that_are_merged(durable):
    agreeing = declare(Parallel(Sets("T", tax=1), Sets("S", shipping=2, tax=1)), context=Quote)
    assert agreeing.run({}, durable=durable).context == Quote(tax=1, shipping=2)
    saga = declare(Parallel(Sets("T", tax=1), Sets("S", tax=2), name="Q"), context=Quote).run({}, durable=durable)
    assert saga.original_error == "The branches T and S of Q gave `tax` different values."


def test_to_user_code_a_branch_is_its_saga():
    seen, signalled = [], set()

    class Looks(Step[Script]):
        def execute(self, ctx):
            seen.append((ctx.saga.id, ctx.saga.key, ctx.saga.idempotency_key))

    def note(instance, **kwargs):
        signalled.add(instance.pk)

    declared = declare(
        Parallel([Await(), Looks(name="X")], Looks(name="Y")), on_completed=lambda self, ctx: act(ctx, "hook")
    )
    saga_state_changed.connect(note)
    try:
        saga = play(declared)
        assert declared.find("k") == saga
        declared.send("k", Go())
        drain()
    finally:
        saga_state_changed.disconnect(note)
    assert (fresh(saga).state, ran("k"), SagaEvent.objects.get().saga) == ("completed", ["receive", "hook"], saga)
    assert ({each[:2] for each in seen}, len(set(seen)), signalled) == ({(saga.pk, "k")}, 2, {saga.pk})


def choice(name="If"):
    def condition(ctx):
        return act(ctx, name) is None

    return condition


@pytest.mark.parametrize(
    ("script", "taken"), [({}, ["Inner", "B", "D"]), ({"Inner": "fail"}, ["Inner", "C", "D"]), ({"If": "fail"}, ["E"])]
)
def test_an_if_asks_once_and_stays_in_the_plan(run, script, taken):
    inner = If(choice("Inner"), then=[Undoable("B")], otherwise=[Undoable("C")], name="Inner")
    saga = run(around(If(choice(), then=[inner, Undoable("D")], otherwise=[Undoable("E")])), Z="fail", **script)
    undone = [f"undo {name}" for name in reversed(taken) if name != "Inner"]
    assert (ran("k"), saga.children.count()) == (["A", "If", *taken, "Z", *undone, "undo A"], 0)


@pytest.mark.parametrize(("script", "undone"), [("fail", []), ("reset", ["undo B"])])
@pytest.mark.without_defaults
def test_an_optional_step_is_undone_if_in_doubt_even_when_sealed_and_the_saga_goes_on(run, script, undone):
    saga = run(declare(Act("A", irreversible=True), Undoable("B", optional=True), Act("Z")), B=script)
    assert (saga.state, saga.last_error, ran("k")) == ("completed", "", ["A", "B", *undone, "Z"])


@pytest.mark.without_defaults
def test_if_that_undo_fails_a_retry_undoes_it_and_goes_forward():
    saga = play(around(Undoable("B", optional=True)), B="reset", undo_B="fail ok")
    assert (saga.state, after(operations.retry, saga).state) == ("failed", "completed")
    assert ran("k") == ["A", "B", "undo B", "undo B", "Z"]


def test_a_late_finisher_owes_an_optional_step_again_with_no_second_hook():
    declared = around(Meanwhile("B", optional=True, meanwhile=frozen), on_completed=lambda self, ctx: act(ctx, "hook"))
    assert play(declared, B="fail ok").state == "completed"
    assert ran("k") == ["A", "B", "undo B", "Z", "hook", "B", "undo B"]


def test_an_optional_group_is_undone_and_the_saga_goes_on(run):
    assert run(around(Each(child(), optional=True)), R2="fail").state == "completed"
    assert ran("k") == ["A", "R1", "R2", "undo R1", "Z"]


def test_an_attribute_of_the_users_that_is_named_optional_changes_nothing():
    assert play(around(Undoable("B", optional=["coupon"])), B="fail").state == "compensated"


def test_a_stored_saga_keeps_its_shape_through_a_deploy():
    steps = [Parallel(Undoable("B"), Undoable("C", optional=True), name="P"), If(choice(), then=[Undoable("D")])]
    saga = declare(*steps).start(scripted(C="fail"), key="k")
    steps = [Undoable("B"), Undoable("C"), Undoable("D"), If(choice(), then=[Undoable("E")])]
    declare(*steps, retired_steps=[Parallel(Undoable("B"), name="P")])
    drain()
    assert (fresh(saga).state, ran("k")) == ("completed", ["B", "C", "If", "D"])


def test_a_transitions_step_can_be_a_group():
    class Phase(enum.Enum):
        OPEN, SHUT = 1, 2

    class Machine(StateMachine[Script]):
        name, phases, initial, final = "test.machine", Phase, Phase.OPEN, Phase.SHUT
        transitions = [
            Transition(Phase.OPEN, on=Go, to=Phase.OPEN, step=If(choice(), then=[Each(child(), count=2)])),
            Transition(Phase.OPEN, after=60, to=Phase.SHUT, step=Parallel(Undoable("B"), Undoable("C"))),
        ]

    Machine.send("k", Go())
    Machine.send("k", Go())
    assert play(Machine, advance=61, C="fail").state == "compensated"
    assert ran("k") == [*["If", "R1", "R2"] * 2, "B", "C", "undo B", *["undo R2", "undo R1"] * 2]


def test_a_step_that_has_become_a_group_is_handed_back():
    saga = declare(Undoable("P")).start({})
    declare(Parallel(Undoable("B"), name="P"))
    drain()
    assert (outcomes(saga), "Rename the new one" in fresh(saga).last_error) == (["handed_back"], True)
