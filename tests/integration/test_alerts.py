"""Alerts, on saga time. `tests/workers/test_alerts.py` has them with real workers."""

import json
import threading
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import django
import pytest
from django.core import checks
from django.core.management import CommandError
from django.db import connection
from django.test.utils import CaptureQueriesContext

from sagaproject.processes import HOST
from sagas import Gate, Parallel, Result, _clock, operations
from sagas.alerts import Alert, _causes, mail
from sagas.alerts._records import AlertScan
from sagas.models.alert import AlertRecord
from sagas.testing import drain
from sagas.testing._time import move_on
from sagas.testing.factories import SagaInstanceFactory
from tests.integration.test_gates import Provider, down, raising
from tests.integration.test_rechecks import Landed, WaitsForPayment
from tests.lab import provider
from tests.lab.sagas import Await
from tests.lab.script import Hooks, Scripted
from tests.support.manual import DOCS, blocks
from tests.support.pages import listed
from tests.support.sagas import declare, scripted

pytestmark = pytest.mark.django_db

SECRET = "Wilhelmina"


class Pager:
    def __init__(self):
        self.alerts, self.is_down = [], False

    def __call__(self, alert):
        if self.is_down:
            raise ConnectionRefusedError
        self.alerts.append(alert)

    @property
    def resolved(self):
        return [alert.resolved for alert in self.alerts]


@pytest.fixture
def pager(configure):
    configure(ALERTS=[pager := Pager()])
    return pager


def fail(count=1, error="HTTP 503", **fields):
    return SagaInstanceFactory.create_batch(count, state="failed", last_error=error, **fields)


def resolve(sagas):
    for saga in sagas:
        operations.resolve(saga, note="By hand.")


def test_a_cause_gives_one_alert_an_hourly_reminder_and_one_all_clear(pager, admin_client):
    sagas = fail(3)
    drain()
    sagas += fail(2)
    drain(3590)
    (first,) = pager.alerts
    assert (first.title, first.count) == ("example.order failed to undo Charge (HTTP 503)", 3)
    assert len(listed(admin_client.get(first.url))) == 5
    drain(20)
    resolve(sagas[:4])
    drain(60)
    resolve(sagas[4:])
    drain()
    drain(7200)
    assert [(each.key, each.count, each.resolved) for each in pager.alerts[1:]] == [
        (first.key, 5, False),
        (first.key, 0, True),
    ]
    assert not AlertRecord.objects.exists()


def test_causes_are_told_apart_as_on_the_overview(pager):
    for error in "HTTP 402 for order 1", "HTTP 402 for order 2", "HTTP 503 for order 3":
        fail(error=error)
    drain()
    assert sorted((each.title[-4:-1], each.count) for each in pager.alerts) == [("402", 2), ("503", 1)]


def failed_branch():
    step = Provider(None, "Ship")
    step.answer = raising(ValueError(f"No such street: {SECRET}"))
    declare(Parallel([Scripted("A", irreversible=True), step], [Scripted("B")])).start({}, key=SECRET)


def failure_that_quotes():
    step = Provider(None, "Ship")
    step.answer = lambda key: Result.failure(f"{SECRET}: code={SECRET}")
    declare(Scripted("A", irreversible=True), step).start({}, key=SECRET)


def failed_hook():
    declare(Scripted("A"), bases=[Hooks]).start(scripted(on_completed="raise"), key=SECRET)
    drain(86_400)


def mismatch():
    bank = provider.Provider()
    saga = declare(provider.Pay(bank), context=provider.Order).start({}, key=SECRET)
    drain(61)
    bank.charges.clear()
    operations.recheck(saga)


def late():
    declare(Await(), expected_within=60).start({}, key=SECRET)


def asks_for_an_operator():
    step = Provider(None, "Ship")
    step.answer = lambda key: Result.needs_operator(f"{SECRET} is no street.")
    declare(step).start({}, key=SECRET)


def stuck():
    SagaInstanceFactory(state="running", token=1, stuck_since=_clock.now(), due_at=_clock.now() + timedelta(days=1))


def unhandled():
    declare(WaitsForPayment(), context=provider.Order).send(SECRET, Landed())
    drain(timedelta(days=8))


def tripped(**options):
    step = Provider(Gate("pay", trip_after=1, probe_every=86_400, **options))
    step.answer = down
    declare(step).start({}, key=SECRET)
    return step.gate


def paused():
    declared = declare(Scripted("A"))
    operations.pause(declared, note=SECRET)
    declared.start({}, key=SECRET)


def locked():
    declared = declare(Await(), locks=lambda self, ctx: [SECRET])
    for key in "ab":
        declared.start({}, key=key)


@pytest.mark.parametrize(
    ("arrange", "title"),
    [
        (failed_branch, "test.saga failed at Ship (ValueError)"),
        (failure_that_quotes, "test.saga failed at Ship"),
        (asks_for_an_operator, "test.saga failed at Ship"),
        (failed_hook, "test.saga gave up on its hook on_completed (ValueError)"),
        (mismatch, "test.saga: Pay succeeded, but the provider says that it does not stand"),
        (late, "test.saga is late"),
        (stuck, "example.order is stuck in an attempt"),
        (unhandled, f"No saga handled the event {Landed.event_name}"),
        (tripped, "The gate pay has tripped (ConnectionRefusedError)"),
        (lambda: tripped(per=lambda ctx: SECRET), "The gate pay has tripped in part (ConnectionRefusedError)"),
        (paused, "The saga type test.saga is paused"),
        (locked, "A lock that test.saga holds keeps sagas waiting"),
    ],
)
def test_whatever_needs_attention_raises_one_alert_without_a_value_of_its_context(pager, admin_client, arrange, title):
    arrange()
    drain(400)
    assert [alert.title for alert in pager.alerts] == [title]
    assert SECRET not in repr(pager.alerts) + repr(AlertRecord.objects.values())
    assert admin_client.get(pager.alerts[0].url).status_code == 200


def test_healthy_sagas_raise_nothing(pager):
    declared = declare(Scripted("A"), Scripted("B"), Await())
    declared.start(scripted(B="fail"))
    declared.start({})
    drain(7200)
    assert pager.alerts == []


def test_overdue_work_is_listed_by_the_command(pager, command):
    assert command("alerts") == "Nothing needs attention.\n"
    SagaInstanceFactory(due_at=_clock.now() - timedelta(hours=1), queue="gone")
    assert [each["title"] for each in json.loads(command("alerts", "--json"))] == ["Work is overdue on the queue gone"]
    assert pager.alerts == []


def test_a_trip_is_mailed_once_and_a_pause_does_not_clear_it(configure, mailoutbox):
    configure(ALERTS=["sagas.alerts.mail", mail], ESCALATION_EMAILS=["ops@example.com"])
    gate = tripped()
    drain()
    operations.pause(gate)
    drain(10)
    assert [message.subject for message in mailoutbox] == ["The gate pay has tripped (ConnectionRefusedError)"]


def test_an_alert_that_an_outage_held_back_still_comes_before_its_all_clear(configure, caplog):
    configure(ALERTS=[flaky := Pager(), sound := Pager()])
    flaky.is_down, sagas = True, fail()
    drain()
    resolve(sagas)
    drain(10)
    assert (flaky.alerts, sound.resolved, "will be called again" in caplog.text) == ([], [False, True], True)
    flaky.is_down = False
    drain(61)
    drain()
    assert flaky.alerts == sound.alerts


def test_a_cause_that_comes_and_goes_is_not_cleared_each_time(pager):
    for _ in range(4):
        sagas = fail()
        drain(30)
        resolve(sagas)
        drain(30)
    assert pager.resolved == [False, True, False]
    drain(600)
    assert pager.resolved == [False, True, False, True]


def test_too_many_causes_share_an_alert_and_none_is_cleared_for_a_larger_one(pager, monkeypatch):
    monkeypatch.setattr(_causes, "MOST_CAUSES", 2)
    fail(error="a"), fail(error="b")
    drain()
    fail(3, error="c"), fail(2, error="d")
    drain()
    assert [(alert.count, alert.resolved) for alert in pager.alerts] == [(1, False), (1, False), (5, False)]


def look():
    return AlertScan(["f"], patience=timedelta())


def test_of_two_workers_that_find_a_cause_one_delivers_and_a_lost_delivery_is_repeated():
    fail()
    first, second = look(), look()
    lost = first.take("f")
    assert (second.take("f"), look().take("f")) == (None, None)
    move_on(timedelta(seconds=31))
    assert look().take("f").alert == lost.alert


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_cause_that_returns_during_its_all_clear_is_raised_again(is_recorded):
    sagas = fail()
    look().take("f").succeeded()
    resolve(sagas)
    all_clear = look().take("f")
    fail()
    assert (all_clear.alert.resolved, look().take("f")) == (True, None)
    all_clear.succeeded() if is_recorded else move_on(timedelta(seconds=31))
    assert look().take("f").alert.resolved is False


def test_a_worker_leaves_the_records_of_a_function_that_only_others_have(pager):
    fail()
    look().take("f")
    drain(3600)
    assert AlertRecord.objects.filter(function="f").exists()
    drain(86_400)
    assert not AlertRecord.objects.filter(function="f").exists()


def test_without_alerts_nothing_is_asked(configure, command):
    configure(ALERTS=[])
    fail()
    with CaptureQueriesContext(connection) as captured:
        drain()
        command("sweep")
    assert [query for query in captured if "alert" in query["sql"] or "GROUP BY" in query["sql"]] == []


@pytest.mark.parametrize("verb", [["sweep"], ["worker", "--burst"]], ids=" ".join)
def test_a_single_run_delivers_before_it_exits_and_leaves_a_hung_function_behind(configure, command, valkey, verb):
    heard, end = [], threading.Event()

    async def listen(alert):
        heard.append(alert)

    configure(ALERTS=[lambda alert: end.wait(), listen], LEASE=0.1)
    fail()
    try:
        command(*verb)
    finally:
        end.set()
    assert len(heard) == 1


def test_mail_goes_to_the_admins_and_text_stays_text(settings, mailoutbox, admins):
    mail(Alert(key="k", title="Zoë\r\nBcc: x@example.com", text="<b>\x1b[2J\nmore", url="/u"))
    (sent,) = mailoutbox
    assert (sent.recipients(), sent.message()["Bcc"]) == (["root@example.com"], None)
    assert (sent.subject, sent.body) == ("[Django] Zoë\\r\\nBcc: x@example.com", "<b>\\x1b[2J\nmore\n\n/u")


@pytest.fixture
def admins(settings):
    settings.ADMINS = ["root@example.com" if django.VERSION >= (6, 0) else ("Root", "root@example.com")]


def test_the_sample_goes_to_each_function_and_says_which_failed(configure, command, mailoutbox, admins):
    configure(ALERTS=[broken := Pager(), "sagas.alerts.mail"])
    assert command("alerts", "--test").count("Sent.") == 2
    broken.is_down = True
    with pytest.raises(CommandError, match=r"did not get through \S+Pager\.$"):
        command("alerts", "--test")
    assert (len(mailoutbox), AlertRecord.objects.count()) == (2, 0)


@pytest.mark.parametrize(("functions", "said"), [([], "is empty"), ([mail], "did not get through sagas.alerts.mail")])
def test_a_sample_that_would_reach_nobody_is_an_error(configure, command, functions, said):
    configure(ALERTS=functions)
    with pytest.raises(CommandError, match=said):
        command("alerts", "--test")


def findings(**options):
    return [each.msg for each in checks.run_checks(tags=["sagas"], **options) if each.id[-3:] in ("040", "041")]


@pytest.mark.parametrize(
    ("entry", "said"),
    [
        ("sagas.alerts.male", "cannot be imported"),
        ("ops@example.com", "cannot be imported"),
        (None, "is not a function"),
        (Pager, "is not a function"),
        (lambda: None, "cannot be called with an Alert"),
    ],
)
def test_a_bad_entry_fails_the_system_check(configure, entry, said):
    configure(ALERTS=[entry])
    assert [said in message for message in findings()] == [True]


def test_mail_to_nobody_is_found_before_a_deploy(configure):
    configure(ALERTS=["sagas.alerts.mail"])
    assert (len(findings()), len(findings(include_deployment_checks=True))) == (0, 1)


@pytest.mark.slow
def test_the_recipe_for_a_chat_posts_the_alert(configure, settings, monkeypatch):
    posted, example = [], {}

    class Chat(BaseHTTPRequestHandler):
        def do_POST(self):
            posted.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

    exec(blocks(DOCS / "guides/monitoring.md", "python")[1], example)
    configure(ALERTS=[example["post_to_chat"]])
    monkeypatch.setenv("no_proxy", HOST)
    fail()
    with HTTPServer((HOST, 0), Chat) as server:
        settings.CHAT_WEBHOOK_URL, server.timeout = f"http://{HOST}:{server.server_port}/", 30
        (thread := threading.Thread(target=server.handle_request)).start()
        drain()
        thread.join()
    assert posted[0]["text"].startswith("example.order failed to undo Charge")
