"""What other workers and operators do to a tree while one of its attempts is under way."""

from datetime import timedelta

import pytest
from django.utils import timezone

from sagas import Retry, operations
from sagas.engine import repairs
from sagas.engine.update import ProgressUpdate
from sagas.errors import NotApplicable
from sagas.models import SagaInstance
from sagas.models.progress import progress_of
from sagas.testing import drain
from sagas.testing._time import move_on
from tests.integration.test_trees import Meanwhile, after, around, child, frozen, play, states
from tests.lab.journal import ran
from tests.lab.trees import Act, Each, Sub, Undoable
from tests.support.sagas import declare, fresh

pytestmark = pytest.mark.django_db


def root():
    return SagaInstance.objects.get(key="k", parent=None)


def test_a_repair_that_ends_a_child_at_once_resumes_its_parent():
    middle = child(Each(child(Act("Pay", irreversible=True), name="test.leaf"), count=1))
    saga = play(around(Sub(middle, collect=lambda ctx, child: None)), collect="fail")
    assert saga.state == "failed"
    after(operations.mark_done, saga.children.get())
    assert (fresh(saga).state, ran("k")[-1]) == ("completed", "Z")


@pytest.mark.parametrize(
    ("pay", "state", "paid"), [("ok", "completed", ["Pay1", "Pay2"]), ("fail", "compensated", ["Pay1"])]
)
def test_a_pledge_waits_while_another_decides_whether_a_cancel_is_too_late(pay, state, paid):
    def cancel(ctx):
        if ctx.number == "1":
            operations.cancel(root())
            drain()

    transfer = child(Meanwhile("Pay", irreversible=True, meanwhile=cancel))
    saga = play(declare(Each(transfer, count=2, concurrency=2, tolerate_failures=True)), advance=5, Pay1=pay)
    assert (saga.state, states(saga), ran("k")) == (state, [state] * 2, paid)


def test_an_irreversible_attempt_is_refused_once_an_ancestor_has_expired():
    slow = Meanwhile("R", meanwhile=lambda ctx: move_on(timedelta(seconds=11)))
    saga = play(around(Sub(child(slow, Act("Pay", irreversible=True))), timeout=10))
    assert (saga.reason, ran("k")) == ("expired", ["A", "R", "undo R", "undo A"])


def test_a_child_that_a_late_finisher_has_reopened_is_still_collected():
    def until_the_join(ctx):
        move_on(timedelta(seconds=31))
        drain()

    leaf = child(Undoable("R"), Meanwhile("B", optional=True, meanwhile=until_the_join))
    group = Each(leaf, count=1, retry=Retry(attempts=2, delay=100, jitter=False))
    saga = play(around(group), advance=200, B1="fail ok", undo_B1="ok pending", collect="again ok")
    assert (saga.state, states(saga), "R1" in saga.context.done) == ("completed", ["running"], True)


def test_a_completed_saga_that_a_late_finisher_has_reopened_cannot_be_cancelled():
    saga = play(around(Meanwhile("B", optional=True, meanwhile=frozen)), B="fail ok", undo_B="ok pending")
    assert (saga.state, ran("k")) == ("running", ["A", "B", "undo B", "Z", "B", "undo B"])
    with pytest.raises(NotApplicable, match="it has completed"):
        operations.cancel(saga)


def test_cancelling_a_stalled_root_waits_for_an_irreversible_attempt_below():
    moves = []

    def cancel(ctx):
        moves.append(update := ProgressUpdate(progress_of(root()), timezone.now()))
        update.fail("No worker has its code.")
        repairs.cancel(update, held=False)

    play(around(Sub(child(Meanwhile("Pay", irreversible=True, meanwhile=cancel)))))
    assert [(update.progress.backward, update.progress.cancel_requested) for update in moves] == [(False, True)]


def test_a_group_does_not_join_without_a_child_that_was_resolved():
    def resolve_the_first(ctx):
        if ctx.number == "2":
            root().children.filter(position=0).update(state="resolved")

    saga = play(around(Each(child(Meanwhile("R", meanwhile=resolve_the_first)), count=2)))
    assert (saga.state, ran("k")) == ("failed", ["A", "R1", "R2"])
