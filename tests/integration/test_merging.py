"""What a join takes from its children, across deploys and on the way back."""

from uuid import UUID, uuid4

import pytest
from pydantic import BaseModel, Field, SecretStr, model_validator

from sagas import Parallel, SagaContext, Sleep, Step, SubSaga, WaitFor, operations
from sagas.definition import registry
from sagas.engine import trees
from sagas.runtime.executor.claims import Claimer
from sagas.runtime.executor.events import match_next
from sagas.runtime.executor.executor import SagaExecutor
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.serialization.document import Document
from sagas.testing import drain
from tests.lab.sagas import Go
from tests.support.sagas import declare, fresh, outcomes

pytestmark = pytest.mark.django_db


class Address(BaseModel):
    street: str = ""
    notes: list[str] = []


class Order(SagaContext):
    seats: set[int] = {7, 15}
    log: list[str] = []
    by_shop: dict[str, list[str]] = {}
    address: Address = Address()
    status: str = ""
    total: int = 0


class Does(Step[SagaContext]):
    def __init__(self, name, do=None, undo=None):
        super().__init__(name=name)
        self._do, self._undo = do or bool, undo or bool

    def execute(self, ctx):
        self._do(ctx)

    def compensate(self, ctx):
        self._undo(ctx)


class Waits(WaitFor[SagaContext, Go]):
    pass


def sets(**values):
    def change(ctx):
        for name, value in values.items():
            setattr(ctx, name, value)

    return change


def declined(ctx):
    raise ValueError("The card was declined.")


def run_branches(saga):
    """Runs the children that are due, and leaves their parent for the next deploy."""
    while match_next("default"):
        pass
    policy = ExecutionPolicy()
    while claims := Claimer("default", "test").claim(held=[saga.pk]):
        SagaExecutor(claims[0], policy).run()


@pytest.mark.parametrize("durable", [True, False])
def test_a_set_that_one_branch_changes_is_no_conflict(durable):
    group = Parallel(Does("A", lambda ctx: ctx.seats.add(1)), Does("B", sets(total=1)), Does("C"))
    saga = declare(group, context=Order).run({"seats": {7, 15}}, durable=durable)
    assert (saga.state, saga.context.seats, saga.context.total) == ("completed", {1, 7, 15}, 1)


def test_a_set_that_no_step_changes_is_in_no_history_and_costs_no_unknown_field():
    saga = declare(Does("A", sets(total=1)), context=Order).start({"seats": {15, 7, 23, 31}})
    type(saga).objects.update(context_json='{"seats":[31,15,7,23],"newer":1}')
    drain()
    assert [change["path"] for change in saga.history.get().changes] == ["total"]
    assert Document.parse(fresh(saga).context_json).data["newer"] == 1


@pytest.mark.parametrize(
    ("change", "field"),
    [
        (lambda ctx: ctx.log.append("x"), "log"),
        (lambda ctx: ctx.address.notes.append("x"), "address"),
        (lambda ctx: ctx.by_shop.setdefault("a", []).append("x"), "by_shop"),
        (lambda ctx: ctx.seats.add(1), None),
        (sets(status="paid"), None),
        (lambda ctx: ctx.log.clear(), None),
        (sets(log=["a", "b"]), None),
    ],
)
def test_two_equal_appends_are_a_conflict_and_two_equal_values_are_not(change, field):
    saga = declare(Parallel(Does("A", change), Does("B", change), name="P"), context=Order).run({"log": ["0"]})
    conflict = f"The branches A and B of P both added to a list in `{field}`."
    assert (saga.state, saga.original_error) == (("compensated", conflict) if field else ("completed", ""))


class TaggedAddress(Address):
    tag: UUID = Field(default_factory=uuid4)


class NewOrder(Order):
    request_id: UUID = Field(default_factory=uuid4)
    token: SecretStr = Field(default_factory=lambda: SecretStr(uuid4().hex))
    nonces: list[UUID] = Field(default_factory=lambda: [uuid4()])
    address: TaggedAddress = Field(default_factory=TaggedAddress)
    coupon: SecretStr | None = None


def waiting_branches(context, first, second):
    branches = [Waits(name="W1"), Does("A", first), Does("A2")], [Waits(name="W2"), Does("B", second)]
    return declare(Parallel(*branches, name="P"), Does("Z", sets(status="done")), context=context)


def start_and_answer(declared):
    saga = declared.start({}, key="k")
    drain()
    for _ in range(2):
        declared.send("k", Go())
    return saga


def test_defaults_that_a_deploy_adds_are_no_change():
    saga = start_and_answer(waiting_branches(Order, None, None))
    chosen = uuid4()
    waiting_branches(NewOrder, sets(total=1), sets(request_id=chosen))
    drain()
    assert (fresh(saga).state, fresh(saga).context.total, fresh(saga).context.request_id) == ("completed", 1, chosen)


def test_an_old_worker_joins_the_fields_that_it_does_not_know():
    saga = start_and_answer(waiting_branches(Order, None, None))
    waiting_branches(NewOrder, sets(coupon=SecretStr("hunter2")), sets(total=1))
    run_branches(saga)
    waiting_branches(Order, None, None)
    drain()
    assert "hunter2" not in str([entry.changes for entry in saga.history.all()])
    assert Document.parse(fresh(saga).context_json).masked()["coupon"] == "**********"
    waiting_branches(NewOrder, None, None)
    context = fresh(saga).context
    assert (context.status, context.total, context.coupon.get_secret_value()) == ("done", 1, "hunter2")


class Retyped(Order):
    total: str = "0"

    @model_validator(mode="before")
    @classmethod
    def accept_numbers(cls, data):
        return {**data, "total": str(data["total"])} if "total" in data else data


@pytest.mark.parametrize(
    ("context", "first", "second", "state"),
    [
        (Retyped, sets(total="EUR 5"), None, "completed"),
        (NewOrder, sets(coupon=SecretStr("a")), sets(coupon=SecretStr("b")), "compensated"),
    ],
)
def test_an_old_worker_hands_back_a_merge_that_it_cannot_judge(context, first, second, state):
    saga = start_and_answer(waiting_branches(Order, None, None))
    waiting_branches(context, first, second)
    run_branches(saga)
    waiting_branches(Order, None, None)
    drain()
    assert (fresh(saga).state, outcomes(saga)[-1]) == ("running", "handed_back")
    waiting_branches(context, None, None)
    drain(1)
    assert fresh(saga).state == state


@pytest.mark.parametrize("old_code_has", ["another type", "no such saga"])
def test_an_old_worker_hands_back_children_that_it_cannot_collect(old_code_has):
    def deploy(context, name="test.child"):
        class Pay(SubSaga[Order, context]):
            saga = declare(Waits(), Does("A", sets(total="EUR 5")), name=name, context=context)

            def context_for(self, ctx):
                return context()

            def key_for(self, ctx, child):
                return "k"

            def collect(self, ctx, child):
                ctx.status = child.total

        return declare(Pay(), context=Order), Pay.saga

    parent, child = deploy(Retyped)
    saga = parent.start({})
    drain()
    child.send("k", Go())
    run_branches(saga)
    del registry.blueprints["test.child"]
    deploy(Order, "test.child" if old_code_has == "another type" else "test.other")
    drain()
    assert (fresh(saga).state, outcomes(saga)[-1]) == ("running", "handed_back")
    deploy(Retyped)
    drain(1)
    assert (fresh(saga).state, fresh(saga).context.status) == ("completed", "EUR 5")


class Renamed(SagaContext):
    amount: int = 0
    status: str = ""

    @model_validator(mode="before")
    @classmethod
    def rename(cls, data):
        return {**data, "amount": data["total"]} if "total" in data else data


def test_a_change_to_a_renamed_field_survives_the_merge():
    saga = start_and_answer(waiting_branches(Order, None, None))
    waiting_branches(Renamed, sets(amount=80), sets(status="b"))
    drain()
    assert (fresh(saga).state, fresh(saga).context.amount) == ("completed", 80)


@pytest.mark.parametrize("cause", ["a later step", "a sibling", "a cancel", "the timeout"])
def test_an_undo_in_a_branch_is_told_what_one_outside_is(cause):
    seen = {}

    def looks(name):
        return Does(name, undo=lambda ctx: seen.update({name: (ctx.saga.reason, ctx.saga.original_error)}))

    sibling = [Sleep(1), Does("C", declined if cause == "a sibling" else None)]
    last = Does("Z", declined) if cause == "a later step" else Waits()
    group = Parallel(looks("Inside"), Parallel(looks("Nested"), name="Inner"), sibling)
    saga = declare(looks("Outside"), group, last, context=Order, timeout=100).start({})
    drain(2)
    if cause == "a cancel":
        operations.cancel(saga)
    drain(101)
    assert (len(seen), set(seen.values())) == (3, {(fresh(saga).reason, fresh(saga).original_error)})


def logs(word, **values):
    def change(ctx):
        ctx.log.append(word)
        sets(**values)(ctx)

    return change


@pytest.mark.parametrize("durable", [True, False])
def test_the_hook_sees_what_the_undos_of_joined_branches_stored(durable):
    seen = []
    group = Parallel(
        Does("A", sets(total=5), logs("undo A", total=0)), Does("B", sets(status="held"), logs("undo B")), name="P"
    )
    steps = group, Does("Y", logs("Y", status="paid"), logs("undo Y")), Does("Z", declined)
    declare(*steps, context=Order, on_compensated=lambda self, ctx: seen.append(ctx)).run({}, durable=durable)
    assert [(ctx.log, ctx.total, ctx.status) for ctx in seen] == [(["Y", "undo Y", "undo B", "undo A"], 0, "paid")]


def test_the_hook_and_earlier_undos_see_what_branches_stored_that_were_never_joined():
    seen = []
    group = Parallel(Does("A", sets(total=5), logs("undo A")), [Does("B", sets(status="held")), Does("C", declined)])
    first = Does("First", undo=seen.append)
    declare(first, group, context=Order, on_compensated=lambda self, ctx: seen.append(ctx)).run({})
    assert [(ctx.log, ctx.total, ctx.status) for ctx in seen] == [(["undo A"], 5, "held")] * 2


class Charge(BaseModel):
    what: str
    id: UUID = Field(default_factory=uuid4)
    refunded: bool = False


class Trip(SagaContext):
    charges: list[Charge] = []
    deposit: Charge | None = None
    refunded: int = 0


def test_new_models_that_differ_only_in_their_defaults_conflict():
    branches = (Does(name, lambda ctx: setattr(ctx, "deposit", Charge(what="car"))) for name in "AB")
    assert "gave `deposit` different values" in declare(Parallel(*branches), context=Trip).run({}).original_error


def test_the_way_back_keeps_every_item_of_a_list_and_notes_a_value_that_it_replaced():
    def refunds(index):
        def undo(ctx):
            ctx.charges[index].refunded = True
            ctx.refunded += 5 + index

        return undo

    fee = Does("Fee", lambda ctx: ctx.charges.append(Charge(what="fee")))
    steps = Parallel(Does("A", undo=refunds(0)), Does("B", undo=refunds(1))), fee, Does("Z", declined)
    saga = declare(*steps, context=Trip).run({"charges": [{"what": "hotel"}, {"what": "car"}]})
    charges = [(charge.what, charge.refunded) for charge in saga.context.charges]
    assert (charges, saga.context.refunded) == ([("hotel", True), ("car", True), ("fee", False)], 5)
    assert saga.history.last().note == "A branch's value replaced another change that it had not seen, in `refunded`."


def test_a_branch_that_an_earlier_release_recalled_adds_nothing_twice(monkeypatch):
    saga = declare(Parallel(Does("A", logs("A"))), Waits(), context=Order).start({})
    drain()
    before = saga.children.get().input_json
    monkeypatch.setattr(trees, "_tell_cause", lambda *args: None)
    operations.cancel(saga)
    saga.children.update(input_json=before)
    drain()
    assert (fresh(saga).state, fresh(saga).context.log) == ("compensated", ["A"])


def test_an_undo_in_an_optional_group_is_told_that_its_group_turned_back():
    seen = []
    group = Parallel(Does("A", undo=lambda ctx: seen.append(ctx.saga.last_error)), Does("B", declined))
    group.optional = True
    assert (declare(group, context=Order).run({}).state, seen) == ("completed", [trees.RECALLED])
