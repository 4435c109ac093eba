"""Real workers whose sagas compete for an event, a connection or a row."""

import time

import pytest
from django.db import transaction

from sagas import operations
from sagas.models import SagaEvent, SagaInstance
from sagas.models.limits import Lock
from tests.lab import journal
from tests.lab.contention import LEDGER, Approve, Booking, GatedBooking, Holding, Touching, TwoApprovals
from tests.lab.models import Write
from tests.lab.sagas import Plain
from tests.support.database import only_on, sql
from tests.support.sagas import ended, fresh, outcomes, scripted
from tests.support.threads import in_threads
from tests.support.waiting import eventually


@pytest.fixture
def worker(cluster):
    cluster.environment["LAB_IMPORT"] = "tests.lab.contention"
    return cluster.worker


@pytest.mark.slow
def test_one_event_is_one_approval(worker):
    worker("--concurrency", "16")
    sagas = TwoApprovals.start_many([{}] * 10)
    branches = SagaInstance.objects.exclude(parent=None).filter(token=None, due_at=None)
    eventually(lambda: branches.filter(state="waiting").count() == 20)
    for saga in sagas:
        TwoApprovals.send(saga.key, Approve())
    eventually(lambda: not SagaEvent.objects.filter(state="pending").exists() and branches.count() == 20)
    assert [journal.ran(saga.key) for saga in sagas] == [["receive"]] * 10


def occupy_the_only_connection(worker):
    worker("--concurrency", "16", "--connections", "1")
    Plain.start(scripted(A="pin+hold"), key="first")
    eventually(lambda: journal.calls("first"))
    # Its query follows its entry in the journal. A second saga that gets no connection shows that it has been made.
    while True:
        probe = Booking.start({})
        try:
            operations.wait(probe, timeout=0.3)
        except TimeoutError:
            return


def begin_times(sagas):
    return sorted(call["time"] for saga in sagas for call in journal.calls(saga.key))


@pytest.mark.parametrize(
    ("declared", "target"), [(Booking, Booking), pytest.param(GatedBooking, LEDGER, marks=pytest.mark.slow)]
)
def test_an_atomic_step_that_waits_for_a_connection_does_not_pass_a_pause(worker, declared, target):
    occupy_the_only_connection(worker)
    sagas = declared.start_many([{}] * 6)
    rows = SagaInstance.objects.filter(pk__in=[saga.pk for saga in sagas])
    eventually(lambda: not rows.filter(token=None).exists())
    operations.pause(target)
    journal.release("first")
    eventually(lambda: not rows.exclude(token=None).exists())
    assert begin_times(sagas) == []
    operations.resume(target)
    assert {ended(saga).state for saga in sagas} == {"completed"}


@pytest.mark.slow
def test_atomic_steps_that_waited_for_a_connection_keep_to_the_rate(worker):
    occupy_the_only_connection(worker)
    sagas, began = GatedBooking.start_many([{}] * 8), time.monotonic()
    eventually(lambda: time.monotonic() > began + 1)  # In this time the rate would have let them all in.
    released = time.time()
    journal.release("first")
    assert {ended(saga).state for saga in sagas} == {"completed"}
    assert [moment - released > 0.1 * turn - 0.07 for turn, moment in enumerate(begin_times(sagas))] == [True] * 8


@only_on("postgresql", "mysql")
@pytest.mark.parametrize("concurrency", ["1", "4"])
def test_a_view_that_cancels_and_then_updates_what_an_atomic_step_has_updated_commits(worker, concurrency):
    worker("--concurrency", concurrency)
    order = Write.objects.create(key="k", action="placed")
    saga = Touching.start({}, key="k")
    journal.reached("k", "touch")
    with transaction.atomic():
        operations.cancel(saga)
        journal.release("k")
        Write.objects.filter(pk=order.pk).update(action="cancelled")
    assert (ended(saga).state, Write.objects.get().action) == ("compensated", "cancelled")
    assert [entry.error for entry in saga.history.filter(outcome="interrupted")] == [
        "The atomic step was rolled back, as another transaction kept the saga locked."
    ]


@only_on("postgresql")
def test_so_does_one_that_has_locked_a_row_which_the_steps_foreign_key_names(worker):
    worker()
    order = Write.objects.create(key="k", action="placed")
    saga = Touching.start(scripted(line=""), key="k")
    journal.reached("k", "touch")
    with transaction.atomic():
        Write.objects.select_for_update().get(pk=order.pk)
        journal.release("k")
        eventually(lambda: sql("SELECT 1 FROM pg_locks WHERE NOT granted"))
        operations.cancel(saga)
    assert (ended(saga).reason, fresh(saga).history.filter(outcome="interrupted").count()) == ("cancelled", 0)


@only_on("postgresql")
def test_a_saga_that_is_being_cancelled_can_still_be_named_by_a_foreign_key(transactional_db):
    saga = Plain.start({})

    def check_as_a_foreign_key_does(number):
        return sql("SELECT id FROM sagas_sagainstance FOR KEY SHARE NOWAIT")

    with transaction.atomic():
        operations.cancel(saga)
        assert in_threads(check_as_a_foreign_key_does, 1) == [[(saga.pk,)]]


def test_a_saga_moves_between_the_lines_of_idle_holders(cluster, worker):
    """A worker binds its values on the server, which `drain` does not."""
    cluster.settings["ORDERED_LOCKS"] = False
    worker("--concurrency", "4")

    def has_its_locks(key):
        return Holding.find(key).state == "waiting"

    for key in "1x", "2xy", "3y", "4x":
        saga = Holding.start({}, key=key)
        eventually(lambda saga=saga: Lock.objects.filter(saga_id=saga.pk).exists() and fresh(saga).token is None)
    Holding.send("1x", Approve())
    eventually(lambda: has_its_locks("4x"))
    for key in "3y", "4x", "2xy":
        Holding.send(key, Approve())
    assert outcomes(ended(Holding.find("2xy"))) == ["consumed", "succeeded"]
