"""The default rule, retries and gates, for clients that do not speak HTTP and for replies that cannot be read."""

import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from xml.dom import minidom

import grpc
import pika
import pytest
from django.db import OperationalError, connections
from pydantic import BaseModel

from sagaproject.processes import HOST
from sagas import Gate, Retry, Step
from sagas.db import errors
from sagas.models.limits import Barrier
from sagas.testing import drain
from tests.lab.script import Script
from tests.support.sagas import declare, outcomes

pytestmark = pytest.mark.django_db


def attempts_at(call, **options):
    class Call(Step[Script]):
        def execute(self, ctx):
            call()

    vars(step := Call()).update(options)
    saga = declare(step).start({})
    drain(advance=1)
    return outcomes(saga, "Call")


class Payment(BaseModel):
    id: str


@pytest.fixture
def hanging_up():
    """The port of a server that reads one request and hangs up."""
    with socket.create_server((HOST, 0)) as server:
        server.settimeout(20)

        def serve():
            with server.accept()[0] as client:
                client.recv(1024)

        (thread := threading.Thread(target=serve)).start()
        yield server.getsockname()[1]
        thread.join()


@pytest.fixture
def grpc_call():
    """Calls a real server, which answers with the status that it is sent."""

    def answer(request, context):
        context.abort(grpc.StatusCode[request.decode()], "No.")

    handler = grpc.method_handlers_generic_handler("Bank", {"Pay": grpc.unary_unary_rpc_method_handler(answer)})
    with ThreadPoolExecutor(1) as pool:
        server = grpc.server(pool, [handler])
        port = server.add_insecure_port(f"{HOST}:0")
        server.start()
        with grpc.insecure_channel(f"{HOST}:{port}", [("grpc.enable_http_proxy", 0)]) as channel:
            yield lambda status: lambda: channel.unary_unary("/Bank/Pay")(status.encode(), timeout=30)
        server.stop(None).wait()


@pytest.mark.parametrize(
    "call",
    [
        lambda: Payment.model_validate_json('{"id": "p'),
        lambda: Payment.model_validate({"reference": "p1"}),
        lambda: minidom.parseString("<payment><id>"),
    ],
)
@pytest.mark.without_defaults
def test_a_reply_that_cannot_be_read_leaves_doubt(call):
    assert attempts_at(call) == ["in_doubt"]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.without_defaults
def test_a_lost_reply_from_a_broker_leaves_doubt(hanging_up):
    assert attempts_at(lambda: pika.BlockingConnection(pika.ConnectionParameters(HOST, hanging_up))) == ["in_doubt"]


@pytest.mark.without_defaults
def test_a_lost_reply_from_another_database_leaves_doubt(hanging_up, django_db_blocker):
    given = {"ENGINE": "django.db.backends.postgresql", "NAME": "ledger", "HOST": HOST, "PORT": hanging_up}
    settings = connections.configure_settings({"default": {**given, "OPTIONS": {"sslmode": "disable"}}})["default"]
    from django.db.backends.postgresql.base import DatabaseWrapper

    def call():
        with (ledger := DatabaseWrapper(settings, "ledger")).wrap_database_errors:
            ledger.connect()

    assert attempts_at(call) == ["in_doubt"]


@pytest.mark.parametrize("code", [1040, 1203, 1226])
def test_mariadbs_limits_on_connections_are_trouble_that_passes(code):
    class Server:
        vendor = "mysql"

    assert errors._is_transient(OperationalError(code, "Too many."), Server)


@pytest.mark.parametrize(
    ("status", "expected"), [("UNAVAILABLE", ["in_doubt"] * 2), ("INTERNAL", ["in_doubt"]), ("NOT_FOUND", ["failed"])]
)
@pytest.mark.without_defaults
def test_grpcs_codes_are_judged_as_http_statuses(grpc_call, status, expected):
    assert attempts_at(grpc_call(status), retry=Retry(attempts=2, delay=0, on=ConnectionError)) == expected


@pytest.mark.parametrize(("status", "trips"), [("UNAVAILABLE", True), ("NOT_FOUND", False)])
def test_a_gate_takes_grpcs_refusal_for_an_answer(grpc_call, status, trips):
    attempts_at(grpc_call(status), gate=Gate("bank", trip_after=1))
    assert Barrier.objects.filter(closed_at__isnull=False).exists() == trips


def test_a_reply_that_does_not_fit_its_model_trips_no_gate():
    attempts_at(lambda: Payment.model_validate({}), gate=Gate("bank", trip_after=1))
    assert not Barrier.objects.filter(closed_at__isnull=False).exists()
