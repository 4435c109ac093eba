"""What a release stored goes on under today's code. Add a file beside `first.json` for a new format, and edit none."""

from decimal import Decimal
from pathlib import Path

import django_rq
import pytest
from django.core.management import call_command
from pydantic import SecretStr

from sagas import operations
from sagas.testing import drain
from tests.lab.journal import calls, ran
from tests.lab.sagas import Await, Go
from tests.lab.script import Script, Scripted
from tests.support.pages import text, url
from tests.support.sagas import declare


class Payment(Script):
    amount: Decimal
    card: SecretStr


@pytest.fixture
def stored(db):
    call_command("loaddata", Path(__file__).with_name("first.json"), verbosity=0)
    steps = Scripted("A"), Scripted("B"), Await(), Scripted("C", irreversible=True)
    return declare(*steps, name="formats.payment", context=Payment)


@pytest.mark.parametrize(
    ("key", "state", "actions"),
    [
        ("pending", "completed", ["A", "B", "receive finance", "C"]),
        ("lost", "completed", ["A", "B", "receive", "C"]),
        ("backing-off", "completed", ["B", "receive", "C"]),
        ("waiting", "completed", ["receive", "C"]),
        ("sealed", "completed", ["C"]),
        ("undo-failed", "compensated", ["undo A"]),
    ],
)
def test_a_saga_in_flight_ends(stored, key, state, actions):
    if stored.find(key).state == "failed":
        operations.retry(stored.find(key))
    stored.send(key, Go())
    drain()
    saga = stored.find(key)
    assert (saga.state, ran(key)) == (state, actions)
    assert (saga.context.amount, saga.context.card.get_secret_value()) == (Decimal("19.90"), "4242")


def test_a_retry_has_the_key_that_the_provider_holds(stored):
    drain()
    (call,) = calls("backing-off", "B")
    assert (call["attempt"], call["idempotency_key"]) == (2, "cae970b9-0ebb-52c1-9c6b-21971b3d7d03")


def test_the_admin_shows_it_and_masks_its_secret(stored, admin_client):
    page = text(admin_client.get(url(stored.find("undo-failed"))))
    assert ("B says no" in page, "**********" in page, "4242" in page) == (True, True, False)


def test_a_job_that_waited_in_the_queue_runs(stored, valkey):
    queue = django_rq.get_queue("default")
    queue.create_job("sagas.runtime.jobs.drain", args=["default"]).perform()
    assert ran("pending")[0] == "A"
