"""Steps with `always_undo`, and the guide's image build."""

import pytest

from sagas import Gate, Parallel, Retry, operations
from sagas.errors import DefinitionError, NotApplicable
from sagas.models import SagaInstance
from sagas.testing import drain, explore, fail_undo
from tests.lab.journal import ran
from tests.lab.provider import Order, Pay, Provider
from tests.lab.script import Hooks
from tests.lab.trees import Act, Each, Item, Sub, Undoable
from tests.support.manual import DOCS, run_examples
from tests.support.sagas import declare, fresh, outcomes, scripted

pytestmark = pytest.mark.django_db


def temporary(name, **options):
    return Undoable(name, always_undo=True, **options)


def start(*steps, attributes=None, **script):
    saga = declare(*steps, **attributes or {}).start(scripted(**script), key="k")
    drain()
    return fresh(saga)


@pytest.mark.parametrize("durable", [True, False])
def test_they_are_undone_last_first_before_the_hook_and_past_an_irreversible_step(durable):
    steps = temporary("S"), Undoable("A"), Parallel(Parallel(temporary("T")), name="Outer"), Act("Z", irreversible=True)
    saga = declare(*steps, bases=[Hooks]).run({}, key="k", durable=durable)
    assert (saga.state, ran("k")) == ("completed", ["S", "A", "T", "Z", "undo T", "undo S", "on_completed"])
    assert [step["status"] for step in saga.progress()["steps"]] == ["cleaned_up", "done", "done", "done"]


def test_a_child_cleans_up_when_it_succeeds_and_only_once():
    child = declare(temporary("S"), Undoable("A"), name="test.child", context=Item)
    start(Each(child, count=1), Act("Z"), Z="fail")
    assert ran("k") == ["S1", "A1", "undo S1", "Z", "undo A1"]


def test_a_whole_group_can_be_temporary():
    child = declare(Undoable("A"), Undoable("B"), name="test.child", context=Item)
    saga = start(Sub(child, always_undo=True), Act("Z"))
    assert (saga.state, ran("k")) == ("completed", ["A", "B", "Z", "undo B", "undo A"])


@pytest.mark.parametrize("in_branch", [False, True])
def test_a_cancel_or_the_timeout_is_too_late_for_a_clean_up(in_branch):
    step = temporary("S", gate=Gate("cloud", concurrency=1), compensation_retry=Retry(delay=100, jitter=False))
    options = {"timeout": 50, "locks": lambda _, ctx: ["x"]}
    saga = start(Parallel(step) if in_branch else step, Undoable("A"), attributes=options, undo_S="raise ok")
    assert saga.progress()["steps"][0]["status"] == "cleaning_up"
    with pytest.raises(NotApplicable, match="cleaning up"):
        operations.cancel(saga)
    drain(advance=101)
    assert (fresh(saga).state, ran("k")) == ("completed", ["S", "A", "undo S", "undo S"])


def test_a_cancel_during_the_last_step_still_turns_back():
    saga = start(temporary("S"), Undoable("A"), A="cancel")
    assert (saga.state, ran("k"), "cleaning_up" in outcomes(saga)) == (
        "compensated",
        ["S", "A", "undo A", "undo S"],
        False,
    )


@pytest.mark.parametrize("in_branch", [False, True])
@pytest.mark.parametrize("repair", ["retry", "mark_done"])
def test_a_failed_clean_up_needs_an_operator_and_then_completes(in_branch, repair):
    saga = start(
        temporary("R"), Parallel(temporary("S")) if in_branch else temporary("S"), Undoable("A"), undo_S="fail ok"
    )
    assert (saga.state, list(SagaInstance.objects.needs_attention())) == ("failed", [saga])
    getattr(operations, repair)(saga.children.first() if in_branch and repair == "mark_done" else saga)
    drain()
    assert (fresh(saga).state, ran("k")[3:]) == ("completed", ["undo S"] * (1 + (repair == "retry")) + ["undo R"])


@pytest.mark.parametrize("in_branch", [False, True])
def test_a_clean_up_that_the_provider_denies_is_made_again(in_branch):
    hold = Pay(bank := Provider(), always_undo=True)
    saga = declare(Parallel(hold) if in_branch else hold, context=Order).start({})
    drain()
    bank.bounce()
    drain(advance=601)
    assert (fresh(saga).state, bank.standing(), bank.calls.count("compensate")) == ("completed", 0, 2)


@pytest.mark.parametrize("step", [Act("A", always_undo=True), temporary("A", irreversible=True)])
def test_it_needs_an_undo(step):
    with pytest.raises(DefinitionError, match="needs a `compensate`"):
        declare(step)


class Cloud:
    """A name that has been deleted cannot be created afterwards."""

    def __init__(self):
        self.things, self.deleted = {}, set()

    def create(self, kind, name):
        if name not in self.deleted:
            self.things[name] = kind

    def delete_if_exists(self, kind, name):
        self.deleted.add(name)
        self.things.pop(name, None)

    def run(self, recipe, machine, ssh_key):
        assert (self.things[machine], self.things[ssh_key]) == ("machine", "key")


@pytest.fixture
def guide(configure, monkeypatch):
    configure(DEFAULTS="0.3", ALERTS=[])
    module = run_examples(monkeypatch, DOCS / "guides/cleaning-up.md")
    drain()
    module.cloud = Cloud()
    return module


def test_the_guides_failed_clean_up_reaches_an_operator(guide):
    saga = guide.BuildImage.start({"recipe": "r"})
    with fail_undo("StartMachine"):
        drain()
    assert (list(SagaInstance.objects.needs_attention()), sorted(guide.cloud.things.values())) == (
        [saga],
        ["image", "machine"],
    )


@pytest.mark.slow
def test_the_guides_build_passes_explore(guide):
    def make_context():
        guide.cloud = Cloud()
        return {"recipe": "r"}

    def invariant(saga):
        assert list(guide.cloud.things.values()) == ["image"] * (saga.state == "completed")

    assert len(explore(guide.BuildImage, make_context, invariant, thorough=True)) > 30
