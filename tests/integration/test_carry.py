"""What a saga carries from its start to its code."""

from contextlib import contextmanager
from contextvars import ContextVar
from datetime import timedelta
from datetime import timezone as fixed_offset
from enum import Enum
from types import SimpleNamespace

import pytest
from django.core import checks
from django.utils import timezone, translation
from pydantic import model_validator

from sagas import (
    Event,
    ForEach,
    If,
    Parallel,
    Result,
    SagaContext,
    Sleep,
    StateMachine,
    Step,
    Transition,
    WaitFor,
    operations,
    publish,
)
from sagas.errors import ConfigurationError, InvalidArgument
from sagas.models import SagaInstance
from sagas.testing import drain
from tests.lab.script import Script, Scripted
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db

shop = ContextVar("shop", default="nowhere")
seen = []


@contextmanager
def at(name):
    token = shop.set(name)
    try:
        yield
    finally:
        shop.reset(token)


def carrier(**changes):
    return SimpleNamespace(**{"name": "shop", "capture": shop.get, "restore": at, **changes})


def refuse(*args):
    raise LookupError("No such shop")


@pytest.fixture(autouse=True)
def _carried(configure):
    seen.clear()
    configure(CARRY=[carrier()])


def see(place, answer=None):
    seen.append((place, shop.get()))
    return answer


class Look(Step[SagaContext]):
    def applies(self, ctx):
        return see("applies", True)

    def execute(self, ctx):
        see(self.name)

    def compensate(self, ctx):
        see("undo")


class Atomic(Look):
    atomic = True


class Async(Step[SagaContext]):
    async def execute(self, ctx):
        see("Async")


class Refuse(Step[SagaContext]):
    def execute(self, ctx):
        return Result.failure("No")


class Rang(Event):
    pass


class Hear(WaitFor[SagaContext, Rang]):
    def receive(self, ctx, event):
        see("receive")


def each(child, keys):
    class Each(ForEach[Script, Script]):
        saga = child

        def contexts_for(self, ctx):
            return (see("contexts_for", ctx) for _ in keys)

        def key_for(self, ctx, child):
            return see("key_for", next(remaining))

        def collect(self, ctx, children):
            see("collect")

    remaining = iter(keys)
    return Each()


@pytest.mark.parametrize("durable", [True, False])
def test_it_is_restored_around_all_of_a_sagas_code(configure, durable):
    configure(CARRY=[carrier(capture=["north"].pop)])  # Only one capture succeeds, and only `restore` can tell it.
    saga = declare(
        Look(),
        Parallel(Atomic(), Async()),
        If(lambda ctx: see("condition", True), then=[Look(name="then")]),
        each(declare(Look(name="child"), name="test.child"), [None]),
        Refuse(),
        middleware=[lambda call, proceed: see("middleware", proceed)()],
        on_compensated=lambda self, ctx: see("hook"),
    )
    saga.run({}, durable=durable)
    drain()
    places = "applies Look Atomic Async condition then contexts_for key_for child collect middleware undo hook"
    assert set(seen) == {(place, "north") for place in places.split()}
    assert shop.get() == "nowhere"


def test_it_is_restored_around_waits_guards_and_validators():
    class Checked(SagaContext):
        @model_validator(mode="after")
        def look(self):
            return see("validator", self)

    Phase = Enum("Phase", "OPEN SHUT")

    class Door(StateMachine[SagaContext]):
        name = "test.door"
        phases, initial, final, starts_on = Phase, Phase.OPEN, Phase.SHUT, Rang
        transitions = [Transition(Phase.OPEN, on=Rang, guard=lambda ctx, event: see("guard", True), to=Phase.SHUT)]

        def context_from(self, event):
            return SagaContext()

    saga = declare(Sleep(lambda ctx: see("sleep", 0)), Hear(), context=Checked)
    with at("north"):
        saga.start({}, key="k")
        Door.send("k", Rang())
    with at("south"):
        saga.send("k", Rang())
    seen.clear()
    drain()
    assert set(seen) == {(place, "north") for place in ("validator", "guard", "sleep", "receive")}


def test_a_restart_keeps_it_and_captures_nothing(configure):
    with at("north"):
        (old,) = declare(Look(), Refuse()).start_many([{}])
    drain()
    seen.clear()
    configure(CARRY=[carrier(capture=refuse)])
    operations.restart(old)
    drain()
    assert seen == [("applies", "north"), ("Look", "north"), ("undo", "north")]


@pytest.mark.parametrize("zone", ["Asia/Tokyo", fixed_offset(timedelta(hours=9))])
def test_the_language_and_the_time_zone(configure, zone):
    class Greet(Step[SagaContext]):
        async def execute(self, ctx):
            seen.append((translation.gettext("Yes"), timezone.localtime().utcoffset()))

    configure(CARRY=["sagas.carry.language", "sagas.carry.time_zone"])
    saga = declare(Greet())
    with translation.override("de"), timezone.override(zone):
        saga.start({})
    saga.start({})
    drain()
    assert seen == [("Ja", timedelta(hours=9)), ("Yes", timedelta())]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"capture": refuse}, "'shop' raised LookupError: No such shop"),
        ({"capture": object}, "'shop' captured a object that would not come back"),
        ({"capture": lambda: {1: 2}}, "captured a dict"),
        ({"capture": lambda: (1, 2)}, "captured a tuple"),
        ({"capture": lambda: float("nan")}, "captured a float"),
        ({"capture": lambda: "x" * 2**20}, "MAX_CONTEXT_BYTES"),
        ({"key_prefix": lambda: 7}, "key_prefix"),
    ],
)
def test_a_bad_capture_starts_nothing(configure, changes, words):
    configure(CARRY=[carrier(**changes)])
    with pytest.raises(ConfigurationError, match=words):
        declare(Look()).start({})
    assert not SagaInstance.objects.exists()


def test_any_text_is_carried():
    with at(text := "\0 \ud800 \N{SHOPPING TROLLEY}"):
        declare(Async()).start({})
    drain()
    assert seen == [("Async", text)]


@pytest.mark.parametrize(
    ("carriers", "words"),
    [
        ([carrier(restore=refuse)], "The carrier 'shop' cannot restore its value. LookupError: No such shop"),
        ([carrier(restore=str)], "context manager"),
        ([], "a value for 'shop', which is not in this worker's SAGAS['CARRY']"),
        ([carrier(), carrier(name="till", required=True)], "started without the carrier 'till'"),
    ],
)
def test_no_code_runs_without_it_and_an_operator_is_told_why(configure, carriers, words):
    with at("north"):
        saga = declare(Look(), on_failed=lambda self, ctx: see("hook")).start({})
    configure(CARRY=carriers, STALL_TIMEOUT=5)
    drain(advance=60)
    assert (fresh(saga).state, seen) == ("failed", [])
    assert words in SagaInstance.objects.needs_attention().get().last_error
    configure(CARRY=[carrier()])
    operations.retry(saga)
    drain()
    assert (fresh(saga).state, seen) == ("completed", [("applies", "north"), ("Look", "north")])


def test_a_saga_that_is_not_stored_fails_at_once(configure):
    configure(CARRY=[carrier(restore=refuse)])
    saga = declare(Look(), on_failed=lambda self, ctx: see("hook")).run({}, durable=False)
    assert (saga.state, seen) == ("failed", [])
    assert "No such shop" in saga.last_error


def test_an_older_saga_runs_without_a_new_carrier(configure):
    configure(CARRY=[])
    with at("north"):
        saga = declare(Async()).start({})
    configure(CARRY=[carrier()])
    drain()
    assert (saga.carried_json, seen) == (None, [("Async", "nowhere")])


def test_a_carrier_that_raises_on_the_way_out_changes_no_outcome(configure, caplog):
    @contextmanager
    def restore(value):
        yield
        refuse()

    configure(CARRY=[carrier(restore=restore)])
    assert declare(Async()).run({}).state == "completed"
    assert len(seen) == 1
    assert "a carrier raised on the way out" in caplog.text


def test_a_prefix_keeps_keys_and_events_apart(configure):
    configure(CARRY=[carrier(key_prefix=lambda: f"{shop.get()}/")])
    saga = declare(Hear(), each(declare(Look(), name="test.child"), ["line", None]))
    with at("south"):
        south = saga.start({}, key=1)
    with at("north"):
        north, keyless = saga.start({}, key=1), saga.start({})
        assert saga.start({}, key=1) == saga.find(1) == saga.find(north.key) == north != south
        assert saga.find(south.key) is None
        with pytest.raises(InvalidArgument, match="with its prefix 'north/'"):
            saga.start({}, key="x" * 255)
        publish(Rang(), key=1)
    drain()
    assert (fresh(north).state, fresh(south).state) == ("completed", "waiting")
    assert (north.key, keyless.key) == ("north/1", f"north/{keyless.pk}")
    line, other = north.children.order_by("position")
    assert (line.key, other.key) == ("north/line", f"north/{other.pk}")


def test_a_child_that_a_retry_replaces_keeps_the_prefix(configure):
    configure(CARRY=[carrier(key_prefix=lambda: f"{shop.get()}/")])
    saga = declare(Scripted("A", irreversible=True), each(declare(Scripted("B"), name="test.child"), [None]))
    with at("north"):
        root = saga.start(scripted(B="fail"))
    drain()
    operations.retry(root)
    assert [child.key == f"north/{child.pk}" for child in root.children.all()] == [True, True]


@pytest.mark.parametrize(
    ("carriers", "words"),
    [
        ("sagas.carry.language", "must be a list"),
        (["sagas.carry.tenant"], "names 'sagas.carry.tenant'"),
        (["pathlib.Path"], "Name an instance"),
        ([carrier(restore=None)], "lacks capture() or restore(value)"),
        ([carrier(name=None)], "needs text as its `name`"),
        ([carrier(), carrier()], "two carriers with the name 'shop'"),
    ],
)
def test_a_bad_setting_is_reported(configure, carriers, words):
    configure(CARRY=carriers)
    assert any(each.id == "sagas.E001" and words in each.msg for each in checks.run_checks(tags=["sagas"]))
