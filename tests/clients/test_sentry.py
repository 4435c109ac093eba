"""Sentry records every frame's variables. None may show a context's secret."""

import logging
import secrets
from contextlib import contextmanager

import pytest
import sentry_sdk
from django.db import Error, connection
from pydantic import SecretStr
from sentry_sdk.integrations.logging import LoggingIntegration
from sentry_sdk.transport import Transport

from sagas import SagaContext, Step
from sagas.errors import InvalidContext
from sagas.testing import drain
from tests.lab.models import Write
from tests.support.database import sql
from tests.support.sagas import declare, fresh

# Made here and never put in a variable, since Sentry also sends this file's lines and frames.
SECRET = secrets.token_hex(8)

_TRIGGER = "CREATE TRIGGER refuse BEFORE {} ON sagas_sagainstance FOR EACH ROW "
_REFUSE = {
    "sqlite": "WHEN NEW.current_step = 'Unwritable' BEGIN SELECT RAISE(ABORT, 'refused'); END",
    "mysql": "IF NEW.current_step = 'Unwritable' THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'refused'; END IF",
    "postgresql": "WHEN (NEW.current_step = 'Unwritable') EXECUTE FUNCTION refuse()",
}


class Payment(SagaContext):
    card: SecretStr
    amount: int = 1
    notes: list[str] = []


class Act(Step[Payment]):
    """It changes the secret, so that its checkpoint has to carry it."""

    def __init__(self, act=lambda ctx: None, name="Act", **options):
        super().__init__(name=name)
        vars(self).update(options, act=act)

    def execute(self, ctx):
        ctx.card = SecretStr(f"{SECRET} again")
        self.act(ctx)


class AsyncAct(Act):
    async def execute(self, ctx):
        super().execute(ctx)


def payment():
    return Payment(card=SecretStr(SECRET))


def paying(*steps):
    return declare(*steps, context=Payment)


@pytest.fixture
def events(transactional_db):
    events = []

    class Capturing(Transport):
        def capture_envelope(self, envelope):
            events.extend(filter(None, [envelope.get_event()]))

    # The other integrations would patch libraries for the rest of the test run.
    client = sentry_sdk.Client(
        dsn="http://dummy@127.0.0.1/1",
        transport=Capturing,
        default_integrations=False,
        integrations=[LoggingIntegration(level=None, event_level=logging.WARNING)],
        spotlight=False,
    )
    sentry_sdk.get_global_scope().set_client(client)
    yield events
    sentry_sdk.get_global_scope().set_client(None)
    sentry_sdk.get_isolation_scope().clear_breadcrumbs()
    client.close()


@contextmanager
def reported(kind):
    """As Sentry reports an exception that leaves a view."""
    try:
        yield
    except kind:
        sentry_sdk.capture_exception()


@contextmanager
def refusing(statement):
    """The database refuses a saga that stands at the step `Unwritable`."""
    postgresql = connection.vendor == "postgresql"
    if postgresql:
        sql("CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'refused'; END $$")
    sql(_TRIGGER.format(statement) + _REFUSE[connection.vendor])
    try:
        yield
    finally:
        sql("DROP FUNCTION refuse CASCADE" if postgresql else "DROP TRIGGER refuse")


def leaves(value, place=""):
    """Each value in an event, and where it is."""
    if isinstance(value, dict):
        place = f"{value.get('module')}.{value['function']}" if "function" in value else place
        for name, each in value.items():
            yield from leaves(each, f"{place}/{name}")
    elif isinstance(value, list):
        for each in value:
            yield from leaves(each, place)
    else:
        yield place, str(value)


def assert_no_secret(events, about):
    found = list(leaves(events))
    assert any(
        about in text.lower() for place, text in found if place in ("/exception/values/value", "/logentry/formatted")
    )
    assert any(place.startswith("sagas.") for place, _ in found)
    assert any("/vars/" in place for place, _ in found)
    leaks = sorted({place for place, text in found if SECRET in text})
    assert not leaks, "\n".join(leaks)


@pytest.mark.parametrize("how", ["start", "run"])
def test_when_an_atomic_steps_commit_fails(events, how):
    orphan = Act(lambda ctx: Write.objects.create(key="k", action="orphan", parent_id=10**9), atomic=True)
    saga = getattr(paying(orphan), how)(payment())
    drain()
    assert fresh(saga).state == "compensated"
    assert_no_secret(events, "foreign key")


@pytest.mark.parametrize("step", [Act, AsyncAct])
@pytest.mark.parametrize("atomic", [False, True])
def test_when_a_step_raises(events, step, atomic):
    paying(step(lambda ctx: 1 / 0, atomic=atomic)).start(payment())
    drain()
    assert_no_secret(events, "division by zero")


def test_when_the_database_refuses_a_checkpoint(events):
    with refusing("UPDATE"), reported(Error):
        paying(Act(), Act(name="Unwritable")).run(payment())
    assert_no_secret(events, "refused")


@pytest.mark.parametrize("how", ["start", "run"])
@pytest.mark.parametrize("make", [payment, lambda: {"card": SECRET}], ids=["model", "dict"])
def test_when_the_database_refuses_a_start(events, how, make):
    with refusing("INSERT"), reported(Error):
        getattr(paying(Act(name="Unwritable")), how)(make())
    assert_no_secret(events, "refused")


@pytest.mark.parametrize(
    ("make", "about"),
    [
        (lambda: {"card": SECRET, "amount": "much"}, "amount"),
        (lambda: {"card": SECRET, "amuont": 1}, "amuont"),
        (lambda: payment().model_copy(update={"notes": [object()]}), "notes"),
        (lambda: payment().model_copy(update={"notes": ["x" * 2000]}), "bytes"),
    ],
    ids=["invalid", "unknown field", "unstorable", "too large"],
)
def test_when_a_context_is_refused_at_the_start(events, configure, make, about):
    configure(MAX_CONTEXT_BYTES=1024)
    with reported(InvalidContext):
        paying(Act()).start(make())
    assert_no_secret(events, about)


def test_when_a_step_leaves_a_context_that_is_refused(events):
    saga = paying(Act(lambda ctx: ctx.notes.append(object()))).run(payment())
    assert "notes" in saga.original_error
    assert any("notes" in text for _, text in leaves([event.get("logentry") for event in events]))
    assert not [place for place, text in leaves(events) if SECRET in text]
