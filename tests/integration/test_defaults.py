"""What `DEFAULTS` turns on, and the helpers for views."""

import random
from datetime import timedelta
from decimal import Decimal
from types import SimpleNamespace
from uuid import UUID, uuid4

import pytest
from django.core import checks
from pydantic import BaseModel, Field

from sagas import Gate, Parallel, Retry, SagaContext, Sleep, Step, operations
from sagas._conf import config
from sagas.errors import InvalidArgument, KeyReused, WaitTimeout
from sagas.models import SagaInstance
from sagas.models.limits import Barrier, Lock
from sagas.testing import drain, explore
from tests.integration.test_locks import by_key, finish, holders, start, waits
from tests.lab.journal import ran
from tests.lab.trees import Act, Undoable
from tests.support.cluster import ROOT
from tests.support.manual import run_examples
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db


@pytest.fixture(autouse=True)
def _defaults(settings):
    settings.SAGAS = {"DEFAULTS": "0.3", "ALERTS": []}


def run(*steps, advance=None, **script):
    saga = declare(*steps).start(scripted(**script), key="k")
    drain(advance)
    return fresh(saga)


def found(number, **options):
    return [
        each for each in checks.run_checks(**options) if each.id.endswith(number) and each.obj in (None, "test.saga")
    ]


@pytest.mark.parametrize("value", ["0.4", 0.3, True, ["0.3"]])
def test_an_unknown_value_is_an_error(settings, value):
    settings.SAGAS = {"DEFAULTS": value}
    assert [each.msg for each in found("E001")] == [f"SAGAS['DEFAULTS'] must be the text '0.3', not {value!r}."]


def test_a_setting_beside_it_wins_and_a_deployment_without_it_is_told(settings):
    settings.SAGAS = {"DEFAULTS": "0.3", "STRICT": False}
    assert (config().STRICT, config().RETRY_OUTAGES, found("018", include_deployment_checks=True)) == (False, True, [])
    settings.SAGAS = {}
    assert [each.id for each in found("018", include_deployment_checks=True)] == ["sagas.I018"]


@pytest.mark.parametrize(
    ("options", "script", "expected"),
    [
        ({}, "raise", ["A", "undo A"]),
        ({}, "reset", ["A"] * 5 + ["undo A"]),
        ({}, "again", ["A"] * 5),
        ({}, "fail", ["A"]),
        ({"retry": Retry(attempts=2)}, "reset", ["A", "A", "undo A"]),
        ({"in_doubt_on": (KeyError,), "retry": Retry(attempts=1)}, "reset", ["A", "undo A"]),
        ({"in_doubt_on": (KeyError,)}, "raise", ["A"]),
    ],
)
def test_doubt_and_retries(options, script, expected):
    assert (run(Undoable("A", **options), advance=100, A=script).state, ran("k")) == ("compensated", expected)


def test_an_undo_waits_out_an_outage_for_about_an_hour_and_a_bug_for_three_attempts():
    saga = run(Undoable("A"), Act("Z"), advance=45 * 60, Z="fail", undo_A="reset")
    assert saga.state == "compensating"
    drain(advance=30 * 60)
    assert fresh(saga).state == "failed"
    saga.delete()
    buggy = declare(Undoable("A"), Act("Z")).start(scripted(Z="fail", undo_A="raise"), key="b")
    drain(advance=100)
    assert (fresh(buggy).state, ran("b").count("undo A")) == ("failed", 3)


def test_a_gate_trips_with_no_retry_policy():
    saga = run(Undoable("A", gate=Gate("bank", trip_after=3)), advance=20, A="reset")
    assert (saga.state, Barrier.objects.get(name="g:bank").closed_at is not None) == ("running", True)


def test_a_check_finds_a_forgotten_undo(settings):
    declare(Act("A"), Act("B", compensate=None), Act("C", irreversible=True), Undoable("D"), Sleep(1))
    assert [(each.id, each.msg) for each in found("015")] == [("sagas.W015", "The step A has no undo.")]
    settings.SAGAS = {}
    assert found("015") == []


class Line(BaseModel):
    sku: str
    id: UUID = Field(default_factory=uuid4)


class Cart(SagaContext):
    total: Decimal = Decimal(0)
    lines: list[Line] = []
    tags: set[str] = set()
    counts: dict[str, int] = {}
    nonce: UUID = Field(default_factory=uuid4)


FIRST = {"total": "19.90", "lines": [{"sku": "a"}], "tags": {"x", "y"}}


@pytest.mark.parametrize("call", ["start", "run", "start_many"])
@pytest.mark.parametrize(
    ("second", "field"),
    [
        (FIRST, None),
        ({"total": "19.9"}, None),
        ({"total": "20"}, "total"),
        ({"lines": [{"sku": "b"}]}, "lines.0.sku"),
        ({"lines": []}, "lines"),
        ({"tags": {"x"}}, "tags"),
    ],
)
def test_a_used_key_with_another_input_is_refused(call, second, field):
    declared = declare(Sleep(10), context=Cart)
    first = declared.start(FIRST, key="k")

    def again():
        if call == "start_many":
            keys = iter(["other", "k"])
            return declared.start_many([FIRST, second], key=lambda ctx: next(keys))[1]
        return getattr(declared, call)(second, key="k")

    if field is None:
        assert (again(), again().was_created, first.was_created) == (first, False, True)
        return
    with pytest.raises(KeyReused, match=f"different `{field}`") as raised:
        again()
    assert (raised.value.saga, SagaInstance.objects.count()) == (first, 1)


def test_a_repeated_request_matches_after_an_operator_corrected_the_input():
    declared = declare(Sleep(10), context=Cart)
    operations.cancel(old := declared.start(FIRST, key="k"))
    drain()
    new = operations.restart(old, context={"total": "5"})
    assert declared.start(FIRST, key="k") == new


class Add(Step[Cart]):
    def __init__(self, name, change):
        super().__init__(name=name)
        self.execute = change


@pytest.mark.parametrize(
    ("change", "state"),
    [
        (lambda ctx: setattr(ctx, "total", ctx.total + 5), "compensated"),
        (lambda ctx: ctx.counts.update(a=ctx.counts.get("a", 0) + 1), "compensated"),
        (lambda ctx: ctx.tags.add("same"), "completed"),
    ],
)
def test_two_branches_that_change_one_number_conflict(change, state):
    assert declare(Parallel(Add("A", change), Add("B", change)), context=Cart).run({}).state == state


def test_a_saga_behind_an_idle_holder_keeps_its_place_only_there():
    declared = waits()
    start(declared, "1x")
    start(declared, "2xy", "3yz", "4x")
    assert holders() == {"x": "1x", "y": "3yz", "z": "3yz"}
    finish(declared, "3yz")
    finish(declared, "1x")
    assert holders() == {"x": "2xy", "y": "2xy"}


def test_it_gives_its_other_places_up_when_a_busy_holder_fails():
    steps = Undoable("A", retry=Retry(delay=10, jitter=False)), Act("Z")
    declared = declare(*steps, locks=by_key)
    start(declared, "1x", A="raise ok", Z="fail", undo_A="fail")
    start(declared, "2xy", "3y")
    drain(advance=9)
    assert ran("3y") == []
    drain(advance=10)
    assert (declared.find("1x").state, declared.find("3y").state, ran("2xy")) == ("failed", "completed", [])


@pytest.mark.parametrize("seed", range(3))
def test_no_order_of_waits_strands_a_saga_even_if_the_setting_changes(configure, seed):
    dice, declared = random.Random(seed), waits()
    for number in range(9):
        start(declared, str(number) + "".join(dice.sample("wxyz", 2)))
        if dice.random() < 0.3:
            finish(declared, dice.choice(sorted(holders().values())))
    configure(ORDERED_LOCKS=bool(seed % 2))
    while holders():
        finish(declared, dice.choice(sorted(holders().values())))
    assert (SagaInstance.objects.filter(state="completed").count(), Lock.objects.count()) == (9, 0)


def test_wait_returns_once_its_condition_holds():
    saga = declare(Act("A"), Sleep(timedelta(days=1))).start({})
    drain()
    waited = operations.wait(saga, until=lambda saga: saga.context.done, timeout=1)
    assert (waited.state, waited.context.done, waited.was_created) == ("waiting", ["A"], True)
    with pytest.raises(WaitTimeout):
        operations.wait(saga, until=lambda saga: None, timeout=0.02)
    with pytest.raises(InvalidArgument, match="`until` must be a plain function"):
        operations.wait(saga, until="done")


@pytest.mark.slow
def test_the_readmes_example_is_safe_as_written(monkeypatch):
    readme, charges, voided = run_examples(monkeypatch, ROOT / "README.md"), set(), set()
    readme.place(SimpleNamespace(pk=7, total=20, address="7 Elm Street"))
    drain()
    assert readme.OrderSaga.find(7).state == "completed"
    readme.payments.charge = lambda amount, key, **_: charges.add(key)
    readme.payments.refund = lambda charge_key, key: voided.add(charge_key)
    readme.payments.is_charged = lambda key: key in charges - voided

    def make_context():
        charges.clear()
        return {"amount": 1, "address": "Elm St"}

    def invariant(saga):
        assert len(charges - voided) == (saga.state == "completed")

    assert len(explore(readme.OrderSaga, make_context, invariant, thorough=True)) > 10
