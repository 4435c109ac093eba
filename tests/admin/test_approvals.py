"""Waits that name their own permission, and the list of what waits for me."""

import enum

import pytest
from django.contrib.auth.models import Permission
from django.db import connection
from django.test import Client
from django.test.utils import CaptureQueriesContext

from sagas import Event, Parallel, StateMachine, Transition, WaitFor
from sagas.models import SagaEvent
from sagas.testing import drain
from tests.integration.test_trees import child
from tests.lab.sagas import Go, Waits
from tests.lab.script import Script
from tests.lab.trees import Act, Each
from tests.support.pages import LIST, choose, confirm, listed, text, url
from tests.support.sagas import declare, fresh

pytestmark = pytest.mark.django_db

INBOX = LIST + "?attention=waiting"


class Approve(WaitFor[Script, Go]):
    operator_permission = "auth.change_group"


class Withdrawn(Event):
    pass


class Phase(enum.Enum):
    OPEN, CLOSED = 1, 2


def machine():
    class Machine(StateMachine[Script]):
        name, phases, initial, final = "test.machine", Phase, Phase.OPEN, Phase.CLOSED
        transitions = [
            Transition(Phase.OPEN, on=Withdrawn, to=Phase.CLOSED),
            Transition(Phase.OPEN, on=Go, step=Approve(), to=Phase.CLOSED),
        ]

    return Machine


SHAPES = {
    "saga": lambda: declare(Approve()),
    "branch": lambda: declare(Parallel(Approve(), Act("A"))),
    "child": lambda: declare(Each(child(Approve()), count=1)),
    "machine": machine,
}


@pytest.fixture
def approver(django_user_model):
    user = django_user_model.objects.create(username="approver", is_staff=True)
    user.user_permissions.set(Permission.objects.filter(codename="change_group"))
    client = Client()
    client.force_login(user)
    return client


@pytest.mark.slow
@pytest.mark.parametrize("shape", SHAPES)
def test_somebody_with_only_that_permission_finds_opens_and_answers_it(approver, staff, shape):
    root, other = SHAPES[shape]().start({}), Waits.start({})
    drain()
    assert LIST in approver.get("/admin/").text
    (saga,) = approver.get(INBOX).context["cl"].result_list
    assert listed(approver.get(LIST)) == [saga.key]
    assert url(saga, "send") in approver.get(url(saga)).text
    for address in url(other), url(saga, "cancel"), LIST + "overview/", LIST + "gates/", "/admin/sagas/sagaevent/":
        assert approver.get(address).status_code == 403
    choose(approver, "cancel", [saga])

    sender = staff("view", "send")
    assert listed(sender.get(INBOX)) == []
    for version in saga.version, "0":
        sender.post(url(saga, "send"), {"version": version, "event": "lab.Go"})
    assert not SagaEvent.objects.exists()

    page = approver.get(url(saga, "send"))
    for _ in range(2):
        answered = confirm(approver, page)
        assert ("The event was sent" in text(answered), listed(answered)) == (True, [])
        drain()
    assert (fresh(root).state, SagaEvent.objects.get().sent_by) == ("completed", "approver")
    assert "not waiting for you now. Your note was: Late" in text(confirm(approver, page, note="Late"))


def test_each_event_of_a_phase_has_its_own_permission(approver, staff):
    saga = machine().start({})
    drain()
    assert approver.get(url(saga, "send")).context["events"] == ["lab.Go"]
    assert staff("view", "send").get(url(saga, "send")).context["events"] == [Withdrawn.event_name]
    approver.post(url(saga, "send"), {"version": fresh(saga).version, "event": Withdrawn.event_name})
    assert not SagaEvent.objects.exists()


def test_the_general_permission_is_refused(staff):
    saga, client = declare(Approve()).start({}), staff("view", "send")
    drain()
    assert (url(saga, "send") in client.get(url(saga)).text, client.get(url(saga, "send")).status_code) == (False, 403)


def test_more_approvals_cost_no_more_queries(admin_client):
    declared, counts = declare(Approve()), []
    for total in 3, 6:
        declared.start_many([{}] * 3)
        drain()
        with CaptureQueriesContext(connection) as queries:
            assert f"{total} Waiting for me" in text(admin_client.get(INBOX))
        counts.append(len(queries))
    assert counts[0] == counts[1]
