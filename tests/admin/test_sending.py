"""An event that an operator sends answers the wait that the page showed, and no other."""

import enum
from datetime import UTC, datetime

import pytest

from sagas import Parallel, Sleep, StateMachine, Transition, WaitFor, operations
from sagas.models import SagaEvent
from sagas.testing import drain
from tests.lab.journal import note, ran
from tests.lab.sagas import Go
from tests.lab.script import Final, Script
from tests.support.pages import confirm, text, url
from tests.support.sagas import declare, fresh


class Approval(WaitFor[Script, Go]):
    def receive(self, ctx, event):
        note("k", f"{self.name} by {event.by}")


class Phase(enum.Enum):
    FIRST, SECOND, PAID = 1, 2, 3


def machine():
    class Machine(StateMachine[Script]):
        name, phases, initial, final = "test.machine", Phase, Phase.FIRST, Phase.PAID
        transitions = [
            Transition(Phase.FIRST, on=Go, step=Approval(name="First"), to=Phase.SECOND),
            Transition(Phase.SECOND, on=Go, step=Approval(name="Second"), to=Phase.PAID),
        ]

    return Machine


def plain():
    return declare(Approval(name="First"), Approval(name="Second"), Final("Pay"))


def waiting(declared):
    saga = declared.start({}, key="k")
    drain()
    return saga


def press(client, saga, by):
    page = client.get(url(saga, "send"), follow=True)
    return text(page if page.redirect_chain else confirm(client, page, **{"event.by": by}))


def test_the_branch_that_the_page_showed_gets_the_event(admin_client):
    saga = waiting(declare(Parallel(Approval(name="First"), Approval(name="Second"))))
    first, second = saga.children.order_by("position")
    assert "The event was sent" in press(admin_client, second, "finance")
    drain()
    assert (ran("k"), fresh(first).state) == (["Second by finance"], "waiting")


def test_each_branch_can_be_answered_before_a_worker_looks(admin_client):
    saga = waiting(declare(Parallel(Approval(name="First"), Approval(name="Second"))))
    for branch in saga.children.order_by("-position"):
        press(admin_client, branch, branch.current_step)
    drain()
    assert (sorted(ran("k")), fresh(saga).state) == (["First by First", "Second by Second"], "completed")


@pytest.mark.parametrize("make", [plain, machine])
@pytest.mark.parametrize("first_from", ["the admin", "outside"])
def test_a_wait_that_has_its_event_takes_no_second_one(admin_client, make, first_from):
    saga = waiting(declared := make())
    open_page = admin_client.get(url(saga, "send"))
    if first_from == "outside":
        declared.send("k", Go(by="one"))
    else:
        press(admin_client, saga, "one")
    for said in press(admin_client, saga, "two"), text(confirm(admin_client, open_page, **{"event.by": "three"})):
        assert "an event has already arrived for this wait" in said
    drain()
    assert (ran("k"), fresh(saga).state) == (["First by one"], "waiting")
    press(admin_client, saga, "two")
    drain()
    assert (ran("k")[:2], fresh(saga).state) == (["First by one", "Second by two"], "completed")


def test_no_later_wait_takes_an_event_whose_own_wait_has_ended(admin_client):
    group = Parallel(Approval(name="First"), [Sleep(10), Final("Check")])
    group.optional = True
    saga = declare(group, Approval(name="Second")).start({"script": {"Check": ["fail"]}}, key="k")
    drain()
    press(admin_client, saga.children.get(position=0), "one")
    SagaEvent.objects.update(due_at=datetime(2999, 1, 1, tzinfo=UTC))  # No worker matches it in time.
    drain(11)
    assert (ran("k"), fresh(saga).current_step, fresh(saga).state) == (["Check"], "Second", "waiting")


def test_a_sleep_until_the_end_of_time_has_a_page_and_can_be_cancelled(admin_client, settings):
    settings.TIME_ZONE = "Pacific/Kiritimati"
    saga = waiting(declare(Sleep(lambda ctx: datetime.max.replace(tzinfo=UTC))))
    assert "It is waiting until 9999-01-01" in text(admin_client.get(url(saga)))
    operations.cancel(saga)
    drain()
    assert fresh(saga).state == "compensated"
