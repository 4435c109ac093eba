"""Alerts from real workers, through a real mail server."""

import socket
from email import message_from_bytes, policy
from importlib import import_module, reload

import psutil
import pytest
from aiosmtpd.controller import Controller
from django.db import transaction

from sagaproject.processes import HOST
from sagas import operations
from sagas.definition import registry
from sagas.models import SagaInstance
from sagas.models.alert import AlertRecord, AlertStage
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.journal import ran, reached
from tests.support.sagas import ended
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

LAB = "tests.lab.alerts"


@pytest.fixture
def lab(cluster):
    cluster.environment["LAB_IMPORT"] = LAB
    module = import_module(LAB)
    return module if "lab.undeliverable" in registry.blueprints else reload(module)


class MailServer:
    """Until it is started, its port is held and refuses connections."""

    def __init__(self):
        self.messages, self.controller, self.holder = [], None, socket.socket()
        self.holder.bind((HOST, 0))
        self.port = self.holder.getsockname()[1]

    def start(self):
        self.holder.close()
        self.controller = Controller(self, hostname=HOST, port=self.port, server_hostname="localhost", ready_timeout=30)
        self.controller.start()

    def stop(self):
        self.holder.close()
        if self.controller is not None:
            self.controller.stop()

    async def handle_DATA(self, server, session, envelope):
        self.messages.append(message_from_bytes(envelope.content, policy=policy.default))
        return "250 OK"


@pytest.fixture
def smtp(cluster):
    server = MailServer()
    cluster.environment.update(DJANGO_SETTINGS_MODULE="tests.workers.smtp_settings", LAB_SMTP_PORT=str(server.port))
    yield server
    cluster.close()
    server.stop()


def test_a_thousand_failures_give_one_alert_and_one_all_clear_through_an_outage_and_a_kill(cluster, lab, smtp):
    cluster.settings.update(ALERTS=["sagas.alerts.mail"], ESCALATION_EMAILS=["ops@example.com"], LEASE=5, CONCURRENCY=8)
    doomed, _ = cluster.worker(), cluster.worker()
    with transaction.atomic():
        for number in range(1000):
            lab.Undeliverable.start({"address": f"{number} Elm Street"})
    eventually(lambda: AlertRecord.objects.filter(attempts__gte=2).exists(), pause=0.1)
    cluster.kill(doomed)
    failed = SagaInstance.objects.filter(state="failed")
    eventually(lambda: failed.count() == 1000, timeout=90, pause=0.2)
    # A delivery that begins from now on follows a look that has counted them all.
    eventually(lambda: AlertRecord.objects.filter(alert_json__contains="1,000").exists(), pause=0.1)
    smtp.start()
    eventually(lambda: smtp.messages)

    cluster.worker()
    for saga in failed:
        operations.resolve(saga, note="Refunded by hand.")
    eventually(lambda: AlertRecord.objects.get().stage == AlertStage.CLEARED, pause=0.1)
    title = "lab.undeliverable failed at Ship (HTTP 422)"
    assert [message["Subject"] for message in smtp.messages] == [title, f"All clear: {title}"]
    body = smtp.messages[0].get_content()
    assert ("1,000" in body, "Elm" in body, smtp.messages[0]["To"]) == (True, False, "ops@example.com")


def test_an_alert_whose_worker_is_killed_during_the_call_comes_from_another(cluster, lab):
    cluster.settings.update(ALERTS=[f"{LAB}.hang_at_first"], LEASE=2)
    first = cluster.worker()
    SagaInstanceFactory(state="failed")
    assert reached("alerts", "alert")["pid"] == first.pid
    cluster.kill(first)
    cluster.worker()
    eventually(lambda: AlertRecord.objects.get().stage == AlertStage.RAISED)
    assert ran("alerts") == ["alert"] * 2


@pytest.mark.parametrize("kind", ["sagas", "simple"])
def test_a_function_that_hangs_holds_up_no_saga_no_other_function_and_no_exit(cluster, lab, kind):
    cluster.settings["ALERTS"] = [f"{LAB}.hang", f"{LAB}.note"]
    cluster.worker(kind=kind)
    saga = ended(lab.Undeliverable.start({}))
    reached("alerts", "alert")
    operations.resolve(saga, note="Refunded by hand.")
    reached("alerts", "clear")
    assert (ended(lab.Undeliverable.start({})).state, AlertRecord.objects.get(function=f"{LAB}.hang").attempts) == (
        "failed",
        1,
    )
    sender = cluster.processes[-1]
    psutil.Process(sender.pid).terminate()
    assert sender.wait(20) == 0
