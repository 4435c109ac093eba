import pytest

from sagas import Gate, Saga, operations
from sagas.errors import InvalidArgument, NotApplicable
from sagas.models import SagaInstance
from sagas.models.limits import BarrierEntry, Lock
from sagas.signals import saga_state_changed
from sagas.testing import drain
from tests.integration.test_trees import Meanwhile, child
from tests.lab.journal import calls, ran
from tests.lab.sagas import Await, Go
from tests.lab.script import Hooks, Scripted
from tests.lab.trees import Each
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db


def test_a_paused_type_stores_starts_and_events_and_resumes_in_order():
    declared, heard = declare(Scripted("A"), Await()), []

    def receiver(instance, state, **kwargs):
        heard.append((instance.key, state))

    waiting = declared.run({}, key="w")
    operations.pause(declared, actor="ada", note="Migrating.")
    saga_state_changed.connect(receiver)
    sagas = [declared.start({}, key=key) for key in "cab"]
    declared.send("w", Go())
    other = declare(Scripted("A"), name="test.other").start({}, key="o")
    drain(3600)
    assert [fresh(saga).state for saga in (*sagas, waiting, other)] == [*["pending"] * 3, "waiting", "completed"]
    assert (fresh(sagas[0]).started_at, SagaInstance.objects.needs_attention().count()) == (None, 0)
    operations.resume(declared)
    drain()
    assert sorted("abc", key=lambda key: calls(key)[0]["time"]) == list("cab")
    assert ([state for key, state in heard if key == "a"], ran("w")) == (["running", "waiting"], ["A", "receive"])
    assert list(BarrierEntry.objects.order_by("pk").values_list("what", "actor", "note")) == [
        ("paused", "ada", "Migrating."),
        ("resumed", "", ""),
    ]


@pytest.mark.parametrize(
    ("script", "rest"), [({}, ["B", "on_completed"]), ({"A": "reset"}, ["undo A", "on_compensated"])]
)
@pytest.mark.without_defaults
def test_an_attempt_under_way_ends_and_no_other_begins(script, rest):
    declared = declare(Meanwhile("A", meanwhile=lambda ctx: operations.pause(declared)), Scripted("B"), bases=[Hooks])
    declared.run(scripted(**script), key="k")
    drain(3600)
    assert ran("k") == ["A"]
    operations.resume(declared)
    drain()
    assert ran("k") == ["A", *rest]


def test_it_holds_children_of_other_types():
    def pause(ctx):
        if ctx.number == "1":
            operations.pause(declared)

    declared = declare(Each(child(Meanwhile("R", meanwhile=pause))))
    saga = declared.start({}, key="k")
    drain()
    assert ran("k") == ["R1"]
    operations.resume(declared)
    drain()
    assert fresh(saga).state == "completed"


def test_a_paused_saga_takes_no_locks_can_be_cancelled_and_expires():
    declared = declare(Scripted("A"), timeout=10, locks=lambda self, ctx: ["x"])
    operations.pause(declared)
    cancelled, expiring = declared.run({}), declared.start({})
    operations.cancel(cancelled)
    drain(9)
    assert (fresh(cancelled).state, fresh(expiring).state, Lock.objects.count()) == ("compensated", "pending", 0)
    drain(2)
    assert (fresh(expiring).state, fresh(expiring).reason) == ("compensated", "expired")


def test_a_long_line_is_resumed_in_batches(monkeypatch):
    monkeypatch.setattr("sagas.limits.maintenance._BATCH", 2)
    declared = declare(Scripted("A"))
    operations.pause(declared)
    declared.start_many([{}] * 5)
    drain()
    operations.resume(declared)
    drain()
    assert set(SagaInstance.objects.values_list("state", flat=True)) == {"completed"}


def test_what_does_not_apply_is_refused():
    declared = declare(Scripted("A", gate=(gate := Gate("pay"))))
    with pytest.raises(NotApplicable, match="Cannot resume the gate 'pay': it is not paused"):
        operations.resume(gate)
    operations.pause(declared)
    with pytest.raises(NotApplicable, match=r"the saga type 'test\.saga': it is paused already"):
        operations.pause(declared)
    with pytest.raises(InvalidArgument, match="Did you mean 'pay'"):
        operations.pause(Gate("pai"))
    for target in "pay", Saga, None:
        with pytest.raises(InvalidArgument, match="Only a Gate, or a saga class"):
            operations.pause(target)


def test_the_command_takes_a_name(command):
    declared = declare(Scripted("A", gate=Gate("pay")))
    assert command("pause", "pay", "--note", "Why") == "Paused the gate 'pay'.\n"
    saga = declared.run({})
    command("pause", "test.saga")
    command("resume", "pay")
    drain()
    assert fresh(saga).state == "running"
    command("resume", "test.saga")
    drain()
    assert fresh(saga).state == "completed"
