"""Handing a saga to a colleague, and the mail about it."""

import socket
from datetime import timedelta

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.handlers import Message
from django.contrib.auth.models import Permission
from django.core import mail

from sagas import _clock, operations
from sagas.models.bulk import BulkAction
from sagas.store import bulk
from sagas.testing import drain
from tests.integration.test_trees import child
from tests.lab.trees import Each, Undoable
from tests.support.pages import LIST, choose, confirm, listed, text, url
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db

MINE, ESCALATED = LIST + "?attention=mine", LIST + "?attention=escalated"


@pytest.fixture
def colleague(django_user_model):
    def colleague(name, *, may_view=True, **fields):
        user = django_user_model.objects.create(
            **{"username": name, "email": "c@example.com", "is_staff": True, **fields}
        )
        user.user_permissions.set(Permission.objects.filter(codename="view_sagainstance") if may_view else [])
        return user

    return colleague


@pytest.mark.slow
def test_the_root_of_an_escalated_child_is_listed_until_the_child_is_repaired(admin_client):
    steps = Each(child(Undoable("Reserve")), count=2), Undoable("Ship")
    root = declare(*steps).start(scripted(Ship="fail", undo_Reserve1="fail ok"), key="k")
    drain()
    stuck = root.children.get(state="failed")
    confirm(admin_client, admin_client.get(url(stuck, "escalate")), assignee="admin")
    assert [listed(admin_client.get(page)) for page in (MINE, ESCALATED)] == [["k"], ["k"]]
    assert "Failed Escalated" in text(admin_client.get(MINE))
    assert listed(admin_client.get(f"{LIST}?failure_below={stuck.failure}")) == ["k"]
    assert f"?failure_below={stuck.failure}" in admin_client.get(LIST + "overview/").text
    operations.retry(stuck)
    drain()
    assert [listed(admin_client.get(page)) for page in (MINE, ESCALATED)] == [[], []]


@pytest.mark.slow
def test_one_can_reassign_and_unassign(admin_client, admin_user, failed, colleague):
    colleague("ann")
    operations.escalate(failed, assignee=admin_user)
    page = admin_client.get(url(failed, "escalate"))
    assert 'name="assignee" value="admin"' in page.text
    confirm(admin_client, page, assignee="ann", ticket="http://jira/browse/OPS-1")
    assert (fresh(failed).assignee.username, fresh(failed).ticket) == ("ann", "http://jira/browse/OPS-1")
    confirm(admin_client, admin_client.get(url(failed, "escalate")), assignee="")
    assert fresh(failed).assignee is None
    operations.escalate(failed, assignee=admin_user)
    confirm(admin_client, choose(admin_client, "escalate", [failed]), assignee="")
    assert listed(admin_client.get(MINE)) == ["k"]
    confirm(admin_client, choose(admin_client, "escalate", [failed]), unassign="on")
    assert listed(admin_client.get(MINE)) == []


@pytest.mark.parametrize("fields", [{"is_active": False}, {"is_staff": False}, {"may_view": False}])
def test_only_somebody_who_can_open_the_saga_is_accepted(admin_client, failed, colleague, fields):
    colleague("ann", **fields)
    for page in admin_client.get(url(failed, "escalate")), choose(admin_client, "escalate", [failed]):
        assert "“ann” cannot open this in the admin" in text(confirm(admin_client, page, assignee="ann"))
    assert (fresh(failed).escalated_at, mail.outbox) == (None, [])


def test_an_assignee_with_no_address_is_not_said_to_be_mailed(admin_client, failed, colleague):
    colleague("ann", email="")
    page = confirm(admin_client, admin_client.get(url(failed, "escalate")), assignee="ann")
    assert "ann has no email address, so tell them yourself" in text(page)


class Inbox(Message):
    def __init__(self):
        super().__init__()
        self.subjects = []

    def handle_message(self, message):
        self.subjects.append(message["Subject"])


@pytest.fixture
def mail_server(monkeypatch):
    """A mail server that is down until it is started."""
    from django.core.mail.backends import locmem, smtp

    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        server = Controller(Inbox(), hostname="127.0.0.1", port=probe.getsockname()[1])

    def send(_backend, messages):
        with smtp.smtplib.SMTP(server.hostname, server.port, local_hostname="localhost", timeout=5) as connection:
            for message in messages:
                connection.sendmail(message.from_email, message.to, message.message().as_bytes())

    # The settings that choose a mail backend differ between Django's versions.
    monkeypatch.setattr(locmem.EmailBackend, "send_messages", send)
    yield server
    if server.server is None:
        server.loop.close()
    else:
        server.stop()


@pytest.mark.parametrize("in_bulk", [False, True])
def test_a_mail_that_did_not_go_is_said_so_and_tried_again(
    admin_client, failed, mail_server, django_capture_on_commit_callbacks, in_bulk
):
    page = choose(admin_client, "escalate", [failed]) if in_bulk else admin_client.get(url(failed, "escalate"))
    with django_capture_on_commit_callbacks(execute=True):
        confirm(admin_client, page, assignee="admin")
    for address in url(failed), LIST + "overview/":
        assert "has not gone. Workers will try it again. ConnectionRefusedError" in text(admin_client.get(address))
    assert len(bulk.take_due(_clock.now() + timedelta(minutes=15))) == 1
    mail_server.start()
    drain()
    drain()
    assert mail_server.handler.subjects == ["Saga escalated: lab.plain k"]
    assert "has not gone" not in text(admin_client.get(url(failed)))
    assert BulkAction.objects.count() == in_bulk


def test_a_mail_is_given_up_after_a_day(admin_client, admin_user, failed, mail_server):
    operations.escalate(failed, assignee=admin_user)
    drain(advance=timedelta(hours=25))
    assert "never went, and is no longer tried" in text(admin_client.get(url(failed)))
