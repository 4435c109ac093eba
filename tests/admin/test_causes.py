"""What an operator is told of the errors in a selection."""

import string

import pytest
from django.core import mail
from django.db import connection
from django.test.utils import CaptureQueriesContext

from sagas import Result, Step, operations
from sagas.models import SagaInstance
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.sagas import Hooked
from tests.lab.script import Script
from tests.support.pages import LIST, choose, text
from tests.support.sagas import declare, scripted

pytestmark = pytest.mark.django_db


class Charge(Step[Script]):
    def execute(self, ctx):
        return Result.failure(f"HTTP {402 if int(ctx.saga.key) < 3 else 503} for order {ctx.saga.key}")


def test_refusals_and_outages_are_two_groups_and_a_confirmation_counts_each(admin_client):
    saga = declare(Charge())
    sagas = [saga.start({}, key=str(number)) for number in range(15)]
    drain()
    groups = admin_client.get(LIST + "overview/").context["compensated"]
    assert [(group["count"], group["error"][:8]) for group in groups] == [("12", "HTTP 503"), ("3", "HTTP 402")]
    # An earlier release stored one cause for all of them.
    SagaInstance.objects.update(cause="same")
    page = text(choose(admin_client, "restart", sagas[:1], "?cause=same", select_all=True))
    assert ("12 sagas: HTTP 503" in page, "3 sagas: HTTP 402" in page) == (True, True)


def test_a_confirmation_shows_the_error_of_a_hook(admin_client):
    saga = Hooked.start(scripted(on_completed="raise"))
    drain(advance=10**6)
    assert "1 saga: ValueError: on_completed broke" in text(choose(admin_client, "retry", [saga]))


def test_a_confirmation_is_bounded_in_length_and_in_queries(admin_client):
    def confirmation(letters):
        sagas = [SagaInstanceFactory(state="failed", last_error=letter * 4000) for letter in letters]
        with CaptureQueriesContext(connection) as queries:
            return text(choose(admin_client, "resolve", sagas[:1], select_all=True)), len(queries)

    (_, few), (page, many) = confirmation("AB"), confirmation(string.ascii_lowercase)
    assert (many, page.count("1 saga:"), len(page) < 10_000) == (few, 20, True)
    assert "And 8 more, whose errors are not shown." in page


def test_a_mail_has_no_control_characters(configure, django_capture_on_commit_callbacks):
    configure(ESCALATION_EMAILS=["ops@example.com"])
    with django_capture_on_commit_callbacks(execute=True):
        operations.escalate(SagaInstanceFactory(state="failed"), actor="a\x07", note="one\x1b[2J\r\ntwo\u202e\u200c")
    assert "Escalated by: a\\x07\nNote: one\\x1b[2J\ntwo\\u202e\u200c" in mail.outbox[0].body
