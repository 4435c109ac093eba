"""An operator corrects a saga's context or its key, and the saga carries on."""

import json
from datetime import timedelta

import pytest

from sagas import Event, Parallel, Result, Retry, SagaContext, Step, WaitFor, operations
from sagas.errors import InvalidContext, NotApplicable, StaleVersion
from sagas.models import SagaInstance
from sagas.operations._sending import send_awaited
from sagas.testing import drain, fail_undo
from tests.lab.journal import calls
from tests.lab.provider import Order, Pay, Provider, Refuses
from tests.lab.trees import Each, Item, Undoable
from tests.support.sagas import declare, fresh, outcomes, scripted

pytestmark = pytest.mark.django_db


class Parcel(Order):
    address: str = "nowhere"
    account: str = "a"


class Ship(Step[Parcel]):
    """The courier replays its answer to a key that it has seen, as real ones do."""

    def __init__(self, **options):
        super().__init__()
        vars(self).update(options, answers={}, cancelled=[], lose_replies=0)

    def execute(self, ctx):
        address = self.answers.setdefault(ctx.saga.idempotency_key, ctx.address)
        if self.lose_replies:
            self.lose_replies -= 1
            raise ConnectionResetError
        return Result.needs_operator("No such street.", fields=["address"]) if address == "nowhere" else None

    def compensate(self, ctx):
        self.cancelled.append(self.answers.get(ctx.saga.execute_key))


@pytest.fixture
def bank():
    return Provider()


def start(*steps, advance=None, **attributes):
    saga = declare(*steps, context=Parcel, **attributes).start({}, key="k")
    drain(advance)
    return fresh(saga)


def stuck(saga):
    return saga.children.filter(state="failed").first() or saga


@pytest.mark.parametrize("shape", ["plain", "optional", "branch", "irreversible before"])
def test_a_corrected_address_completes_the_order_with_one_charge(bank, shape):
    ship = Ship(optional=shape == "optional")
    saga = start(Pay(bank, irreversible=shape == "irreversible before"), Parallel(ship) if shape == "branch" else ship)
    assert (saga.state, bank.standing(), "No such street." in saga.last_error) == ("failed", 1, True)
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, len(ship.answers)) == ("failed", 1)

    corrected = operations.retry(stuck(saga), context={"address": "Elm St"}, actor="ann")
    drain()
    assert (fresh(saga).state, fresh(saga).context.address, len(bank.charges)) == ("completed", "Elm St", 1)
    entry = corrected.history.filter(outcome="retry").last()
    assert (entry.actor, entry.changes) == ("ann", [{"path": "address", "before": "nowhere", "after": "Elm St"}])


def test_the_undo_names_the_key_under_which_the_step_ran(command):
    saga = start(ship := Ship(), Refuses())
    command("retry", saga.pk, "--context", json.dumps({"address": "Elm St"}))
    drain()
    assert (fresh(saga).state, ship.cancelled) == ("compensated", ["Elm St"])


@pytest.mark.parametrize("in_branch", [False, True])
@pytest.mark.parametrize("how", ["cancel", "timeout"])
@pytest.mark.parametrize(("irreversible", "state", "standing"), [(False, "compensated", 0), (True, "failed", 1)])
def test_a_cancel_or_the_timeout_unwinds_it(bank, in_branch, how, irreversible, state, standing):
    saga = start(Pay(bank, irreversible=irreversible), Parallel(Ship()) if in_branch else Ship(), timeout=100)
    operations.escalate(saga)
    if how == "cancel" and not irreversible:
        operations.cancel(saga)
    drain(advance=101)
    assert (fresh(saga).state, bank.standing()) == (state, standing)


def test_a_run_without_storage_returns_at_once():
    assert declare(Ship(), context=Parcel, timeout=3600).run({}, durable=False).state == "failed"


@pytest.mark.parametrize("correction", [{"context": {"address": "Elm St"}}, {"new_key": True}])
def test_an_earlier_doubt_is_not_lifted(correction):
    ship = Ship(retry=Retry(delay=0))
    ship.lose_replies = 1
    saga = start(ship)
    with pytest.raises(NotApplicable, match="Ship is in doubt"):
        operations.retry(saga, **correction)
    assert (fresh(saga).version, fresh(saga).context.address) == (saga.version, "nowhere")
    operations.cancel(saga)
    drain()
    assert ship.cancelled == ["nowhere"]


@pytest.mark.parametrize("stored_by", ["today", "a release"])
@pytest.mark.parametrize(("error", "is_allowed"), [("Refused.", True), (KeyError, False), (TimeoutError, False)])
def test_an_undo_gets_a_new_key_only_after_definite_refusals(error, is_allowed, stored_by):
    saga = declare(Undoable("A"), Undoable("B")).start(scripted(B="fail", undo_A="fail ok"), key="k")
    with fail_undo("A", error=error, times=1):
        drain(advance=10)
    if not calls("k", "undo A"):
        operations.retry(saga)
        drain()
    if stored_by == "a release":
        SagaInstance.objects.update(extension_json=None)
    if not is_allowed:
        with pytest.raises(NotApplicable, match="the undo of A is in doubt"):
            operations.retry(saga, new_key=True)
        return
    operations.retry(saga, new_key=True)
    drain()
    first, second = calls("k", "undo A")
    assert (first["idempotency_key"] != second["idempotency_key"], fresh(saga).state) == (True, "compensated")
    assert second["execute_key"] == calls("k", "A")[0]["idempotency_key"]


def test_a_bad_or_stale_edit_changes_nothing():
    saga = start(Ship())
    with pytest.raises(InvalidContext, match="adress: No such field. Did you mean 'address'"):
        operations.retry(saga, context={"adress": "Elm St"})
    operations.retry(saga, context={"email": "a@example.com"}, expected_version=saga.version)
    drain()
    with pytest.raises(StaleVersion):
        operations.retry(saga, context={"email": "b@example.com"}, expected_version=saga.version)
    assert fresh(saga).context.email == "a@example.com"


@pytest.mark.parametrize("in_branch", [False, True])
def test_an_edit_may_not_change_the_locks(in_branch):
    saga = start(Parallel(Ship()) if in_branch else Ship(), locks=lambda _, ctx: [ctx.account])
    with pytest.raises(NotApplicable, match="would change its locks"):
        operations.retry(stuck(saga), context={"address": "Elm St", "account": "b"})
    operations.retry(stuck(saga), context={"address": "Elm St"})
    drain()
    assert fresh(saga).state == "completed"


def test_a_parent_is_not_edited_in_place_of_its_child():
    with pytest.raises(NotApplicable, match="Correct the child that is stuck"):
        operations.retry(start(Parallel(Ship())), context={"address": "Elm St"})


def test_mending_a_context_that_does_not_load_keeps_the_key():
    class Newer(Parcel):
        country: str

    ship = Ship(retry=Retry(delay=10))
    ship.lose_replies = 1
    saga = declare(ship, context=Parcel).start({"address": "Elm St"})
    drain()
    declare(ship, context=Newer)
    drain(advance=400)
    assert fresh(saga).state == "failed"
    operations.retry(saga, context={"country": "NL"})
    drain()
    assert (fresh(saga).state, len(ship.answers)) == ("completed", 1)


def test_a_restart_corrects_the_input_and_can_be_searched_by_it():
    saga = start(Ship(), search_fields=["address"])
    operations.cancel(saga)
    drain()
    new = operations.restart(saga, context={"address": "Elm St"})
    drain()
    assert (fresh(new).state, new.history.first().changes[0]["after"]) == ("completed", "Elm St")
    assert (fresh(saga).context.address, list(SagaInstance.objects.search("elm st"))) == ("nowhere", [new])


def test_a_misspelt_field_is_reported_and_undoes_nothing(bank):
    class Asks(Step[Parcel]):
        def execute(self, ctx):
            return Result.needs_operator("Look.", fields="adress")

    saga = start(Pay(bank), Asks())
    assert (saga.state, saga.last_error) == (
        "failed",
        "Look. (The context has no field 'adress'. Did you mean 'address'?)",
    )
    operations.recheck(saga)
    drain(advance=100)
    assert (fresh(saga).state, bank.standing()) == ("failed", 1)


class Approved(Event):
    pass


class Approval(WaitFor[SagaContext, Approved]):
    senders = None

    def receive(self, ctx, event):
        self.senders.append(ctx.saga.sent_by)


def test_a_wait_knows_which_operator_answered(monkeypatch):
    monkeypatch.setattr(Approval, "senders", [])
    saga = start(Approval(name="First"), Approval(name="Second"))
    send_awaited(saga, event=Approved(), actor="ann")
    drain()
    declare(Approval(name="First"), Approval(name="Second"), context=Parcel).send("k", Approved())
    drain()
    assert Approval.senders == ["ann", ""]


def test_a_late_saga_needs_attention_until_it_ends_or_is_dismissed(monkeypatch):
    monkeypatch.setattr(Approval, "senders", [])
    declared = declare(Approval(), context=Parcel, expected_within=timedelta(hours=1))
    answered, dismissed = declared.start({}, key="a"), declared.start({}, key="b")
    drain(advance=3599)
    with pytest.raises(NotApplicable):
        operations.dismiss(dismissed, note="Too early.")
    assert not SagaInstance.objects.needs_attention().exists()
    drain(advance=2)
    assert SagaInstance.objects.needs_attention().count() == 2
    declared.send("a", Approved())
    operations.dismiss(dismissed, note="The customer is on holiday.")
    drain()
    assert (SagaInstance.objects.needs_attention().exists(), fresh(answered).expected_by) == (False, None)
    assert (fresh(dismissed).state, outcomes(dismissed)) == ("waiting", ["dismiss"])


def test_a_childs_soft_deadline_counts_from_when_it_may_begin():
    child = declare(Approval(), name="test.child", context=Item, expected_within=60)
    saga = declare(Each(child, count=2)).start({})
    drain(advance=61)
    assert [bool(each.expected_by) for each in saga.children.order_by("position")] == [True, False]
    assert list(SagaInstance.objects.needs_attention()) == [saga]
    operations.dismiss(saga, note="Known.")
    assert not SagaInstance.objects.needs_attention().exists()
