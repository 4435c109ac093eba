from datetime import datetime, timedelta

import pytest
from asgiref.sync import async_to_sync
from django.db import transaction
from django.utils import timezone

from sagas import Event, Result, Retry, Sleep, Step, apublish, operations, publish
from sagas.errors import InvalidEvent
from sagas.models import SagaEvent, SagaInstance
from sagas.runtime.executor import waits
from sagas.runtime.executor.events import match_next
from sagas.testing import drain
from sagas.testing._time import move_on
from tests.lab.journal import ran
from tests.lab.sagas import Await, Go, Held, Plain, Waits, WaitsBriefly
from tests.lab.script import Script, Scripted
from tests.support.sagas import declare, fresh, outcomes, scripted

pytestmark = pytest.mark.django_db


def fates():
    return list(SagaEvent.objects.values_list("state", "reason"))


def test_a_saga_waits_until_its_event_arrives():
    saga, other = Waits.start({}, key="k"), Waits.start({}, key="K")
    drain(advance=timedelta(days=400))
    assert (fresh(saga).state, fresh(saga).due_at) == ("waiting", None)
    async_to_sync(Waits.asend)("k", Go(by="ann"))
    drain()
    assert (fresh(saga).state, fresh(other).state, ran("k")) == ("completed", "waiting", ["A", "receive ann", "C"])
    assert outcomes(saga, "Await") == ["consumed", "succeeded"]
    assert list(saga.events.values_list("name", "state")) == [("lab.Go", "consumed")]


def test_an_event_from_before_the_start_is_kept():
    Waits.send("k", Go())
    drain(advance=timedelta(days=6))
    saga = Waits.start({}, key="k")
    drain()
    assert (fresh(saga).state, fates()) == ("completed", [("consumed", "")])


@pytest.mark.parametrize("atomic", [True, False])
def test_an_event_from_inside_the_preceding_step_is_consumed_once(atomic):
    class Sends(Scripted):
        def execute(self, ctx):
            declared.send("k", Go())

    declared = declare(Sends("A", atomic=atomic), Await())
    saga = declared.start({}, key="k")
    drain()
    assert (fresh(saga).state, ran("k"), fates()) == ("completed", ["receive"], [("consumed", "")])


def test_an_event_between_the_look_and_the_rest_is_not_missed(monkeypatch):
    def look_and_be_overtaken(*args, real=waits._wait_for):
        report = real(*args)
        if not SagaEvent.objects.exists():
            Waits.send("k", Go())
            assert match_next("default")
        return report

    monkeypatch.setattr(waits, "_wait_for", look_and_be_overtaken)
    saga = Waits.start({}, key="k")
    drain()
    assert fresh(saga).state == "completed"


def test_two_waits_take_one_type_in_arrival_order_and_repeats_are_dropped():
    declared = declare(Await(name="First"), Await(name="Second"))
    sent = [declared.send("k", Go(by=by), event_id=event_id) for by, event_id in ("1a", "2a", "3A", "4b")]
    saga = declared.start({}, key="k")
    drain()
    assert (fresh(saga).state, ran("k"), sent[0] == sent[1]) == ("completed", ["receive 1", "receive 3"], True)
    assert fates()[2] == ("dead", "The saga was completed without claiming it.")


def test_a_rolled_back_send_leaves_nothing():
    with transaction.atomic():
        Waits.send("k", Go())
        transaction.set_rollback(True)
    assert fates() == []


def test_a_retried_receive_gets_the_same_event():
    declared = declare(Await(), retry=Retry(delay=5))
    declared.start(scripted(receive_1="raise ok"), key="k")
    declared.send("k", Go(by="1"))
    declared.send("k", Go(by="2"))
    drain(advance=6)
    assert ran("k") == ["receive 1", "receive 1"]


def test_at_the_deadline_a_committed_event_wins():
    WaitsBriefly.start({}, key="k")
    drain()
    move_on(timedelta(hours=2))
    WaitsBriefly.send("k", Go())
    drain()
    assert ran("k") == ["receive"]


def test_after_the_deadline_an_event_is_dead_with_the_reason():
    saga = WaitsBriefly.start({}, key="k")
    drain(advance=timedelta(hours=2))
    WaitsBriefly.send("k", Go())
    drain()
    assert (fresh(saga).state, ran("k")) == ("completed", ["expire"])
    assert fates() == [("dead", "The saga was already completed.")]


def test_an_unclaimed_event_dies_after_its_ttl_unless_its_saga_lives():
    declared = declare(Sleep(timedelta(days=30)), Await())
    saga = declared.start({}, key="k")
    declared.send("k", Go())
    declared.send("nobody", Go())
    drain(advance=timedelta(days=31))
    assert fresh(saga).state == "completed"
    assert fates()[1] == ("dead", "No saga with this key claimed it within EVENT_TTL (7 days, 0:00:00).")


@pytest.mark.parametrize(
    ("timeout", "cancel", "reason"), [(None, False, "step_failed"), (50, False, "expired"), (None, True, "cancelled")]
)
def test_a_wait_that_ends_with_no_event_unwinds_what_came_before(timeout, cancel, reason):
    saga = declare(Scripted("A"), Held(), timeout=timeout).start({}, key="k")
    drain(advance=30)
    assert fresh(saga).state == "waiting"
    if cancel:
        operations.cancel(saga)
    drain(advance=71)
    assert (fresh(saga).state, fresh(saga).reason, ran("k")) == ("compensated", reason, ["A", "undo A"])


def test_a_wait_has_an_undo_of_its_own():
    declared = declare(Held(), Scripted("B"))
    declared.start(scripted(B="fail"), key="k")
    declared.send("k", Go())
    drain()
    assert ran("k") == ["B", "undo Held"]


class Timed(Script):
    at: datetime


@pytest.mark.parametrize("until", [3600, lambda ctx: ctx.at, lambda ctx: timedelta(hours=1)])
def test_a_sleep_never_ends_early(until):
    declared = declare(Sleep(until), Await(), context=Timed)
    saga = declared.start({"at": timezone.now() + timedelta(hours=1)}, key="k")
    drain(advance=1800)
    declared.send("k", Go())
    drain(advance=1700)
    assert (fresh(saga).state, fresh(saga).current_step) == ("waiting", "Sleep")
    drain(advance=101)
    assert fresh(saga).state == "completed"


def test_a_sleep_until_a_naive_time_fails_with_the_cause():
    saga = declare(Sleep(lambda ctx: ctx.at), context=Timed).start({"at": "2030-01-01T00:00:00"})
    drain()
    assert "no time zone" in fresh(saga).last_error


class Unheard(Event):
    pass


@pytest.mark.parametrize(
    ("saga", "event", "message"),
    [
        (Waits, Go.model_construct(by=5), "Go: by: Input should be a valid string"),
        (Waits, Go(by="x" * 2**20), "MAX_CONTEXT_BYTES.*largest field is by"),
        (Waits, {"by": "ann"}, "not dict"),
        (Waits, Unheard(), "does not listen for tests.Unheard. It listens for lab.Go"),
        (Plain, Go(), "It listens for no events"),
    ],
    ids=["invalid", "oversized", "dict", "unheard", "deaf"],
)
def test_a_bad_event_is_refused_at_the_sender(saga, event, message):
    with pytest.raises(InvalidEvent, match=message):
        saga.send("k", event)
    assert fates() == []


def test_publish_reaches_every_listening_type_and_is_never_silent():
    assert {event.saga_type for event in publish(Go(), key="k")} == {"lab.waits", "lab.waits_briefly"}
    (event,) = async_to_sync(apublish)(Unheard(), key="k")
    assert (event.state, event.reason) == ("dead", "No saga type listens for this event.")


@pytest.mark.parametrize("fails", [False, True])
def test_an_atomic_step_starts_other_sagas_only_if_it_commits(fails):
    class Announces(Step[Script]):
        atomic = True

        def execute(self, ctx):
            publish(Unheard(), key="child")
            Plain.start({})
            return Result.failure("no") if fails else None

    declare(Scripted("A"), name="test.child", starts_on=Unheard, context_from=lambda self, event: Script())
    declare(Announces()).start({})
    drain()
    completed = SagaInstance.objects.filter(state="completed").values_list("saga_type", flat=True)
    assert sorted(completed) == ([] if fails else ["lab.plain", "test.child", "test.saga"])
    assert fates() == ([] if fails else [("consumed", "")])
