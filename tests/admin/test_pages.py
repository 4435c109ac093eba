import re
from datetime import timedelta

import pytest
from django.db import connection
from django.test.utils import CaptureQueriesContext
from django.utils import timezone
from pydantic import SecretStr

from sagaproject.shop.sagas import Delivery
from sagaproject.shop.sagas.delivery import ParcelBooked, PickedUp
from sagas import Result, SagaState, Step, operations
from sagas.admin import _overview
from sagas.admin._base import CappedPaginator
from sagas.definition import registry
from sagas.models import SagaEvent, SagaInstance
from sagas.models.ids import id_at
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.sagas import BacksOff, Go, Hooked, Plain, Waits, WaitsBriefly
from tests.lab.script import Conditional, Final, Script, Scripted
from tests.support.pages import LIST, choose, confirm, listed, text, url
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db
OVERVIEW = LIST + "overview/"


def test_a_row_says_where_the_saga_is(admin_client, failed):
    page = text(admin_client.get(LIST))
    assert re.search(r"k lab.plain Failed 2 of 3: undo B attempt 3 \S+ m?s ValueError: B broke", page)
    assert "1 Needs attention 0 Waiting for me 0 Pending" in page
    assert "1 Failed" in page


def test_filters(admin_client, admin_user):
    old = timezone.now() - timedelta(days=40)
    SagaInstanceFactory(key="old", state="completed", id=id_at(old, 1))
    SagaInstanceFactory(key="overdue", state="pending", saga_type="lab.plain", due_at=old)
    operations.escalate(SagaInstanceFactory(key="escalated", state="failed"))
    operations.escalate(SagaInstanceFactory(key="mine", state="failed"), assignee=admin_user)
    operations.cancel(SagaInstanceFactory(key="cancelled"))
    expected = {
        "state=failed": ["mine", "escalated"],
        "saga_type=lab.plain": ["overdue"],
        "reason=cancelled": ["cancelled"],
        "attention=needed": ["mine", "escalated", "overdue"],
        "attention=escalated": ["mine", "escalated"],
        "attention=mine": ["mine"],
        "step=Charge": ["mine", "escalated"],
        "created=-720": ["old"],
        "created=1&state=completed": [],
        "failure=unknown": [],
    }
    assert {query: listed(admin_client.get(f"{LIST}?{query}")) for query in expected} == expected


@pytest.mark.parametrize("query", ["created=soon", "attention=x", "step=%00", "q=%00", "o=3", "p=99999"])
def test_a_mangled_address_is_no_error(admin_client, query):
    assert admin_client.get(f"{LIST}?{query}", follow=True).status_code == 200


def test_search_forgives_spaces_and_the_case_of_an_id(admin_client):
    saga = SagaInstanceFactory(key="Order 7")
    SagaInstanceFactory(key="Order 77")
    for term in " Order 7\t", f" {str(saga.pk).upper()}\u00a0", saga.pk.hex:
        assert listed(admin_client.get(LIST, {"q": term})) == ["Order 7"]


def test_large_counts_are_capped_and_the_page_says_so(admin_client, monkeypatch):
    monkeypatch.setattr(CappedPaginator, "most", 100)
    SagaInstance.objects.bulk_create(SagaInstanceFactory.build_batch(1001, state="completed"))
    page = text(admin_client.get(LIST))
    assert "1,000+ Completed" in page
    assert "There are more than 100" in page


@pytest.mark.parametrize("page", [LIST, f"{LIST}?attention=needed", f"{LIST}?q=k", OVERVIEW, "/admin/sagas/sagaevent/"])
def test_more_sagas_cost_no_more_queries_and_no_context_is_loaded(admin_client, admin_user, failed, page):
    def queries():
        operations.escalate(failed, assignee=admin_user)
        Waits.send("k", Go())
        with CaptureQueriesContext(connection) as captured:
            assert admin_client.get(page).status_code == 200
        return [query["sql"] for query in captured]

    SagaInstanceFactory(state="compensated")
    few = queries()
    for state in SagaState:
        SagaInstanceFactory.create_batch(3, saga_type="lab.plain", state=state, assignee=admin_user)
    many = queries()
    assert len(many) == len(few)
    assert not re.search("context_json|input_json|payload_json", str(many))
    assert all("LIMIT" in sql for sql in many if sql.startswith("SELECT COUNT"))


def test_a_longer_history_costs_no_more_queries(admin_client):
    counts = []
    for length in 1, 30:
        saga = declare(*(Final(str(number)) for number in range(length))).run({})
        with CaptureQueriesContext(connection) as captured:
            admin_client.get(url(saga))
        counts.append(len(captured))
    assert counts[0] == counts[1]


def test_the_detail_of_a_failed_saga(admin_client, failed):
    page = text(admin_client.get(url(failed)))
    assert (
        "C failed (C says no), and then the undo of B failed (ValueError: B broke). "
        "Still in effect: A and B. Nothing more happens until an operator acts."
    ) in page
    assert "Retry compensation Mark done (undo B) Escalate Resolve Steps" in page
    assert "1. A Undo still owed 2. B Undo failed 3. C Failed" in page
    assert 'done.1: "B"' in page
    assert "Traceback (most recent call last)" in page


@pytest.mark.parametrize(
    ("saga", "script", "sentence", "buttons"),
    [
        (Plain, {}, r"It completed\.", ["erase"]),
        (Plain, {"B": "fail"}, r"B failed \(B says no\), and everything was undone\.", ["restart", "erase"]),
        (BacksOff, {"B": "reset"}, r"Still in effect: A and possibly B\. Next is attempt 2 of B, at 2", ["cancel"]),
        (Waits, {}, r"It is waiting for lab.Go, with no deadline\.", ["send", "cancel"]),
        (WaitsBriefly, {}, r"It is waiting for lab.Go until 2", ["send", "cancel"]),
        (Hooked, {"on_completed": "raise"}, "hook on_completed was given up on", ["retry", "mark_done", "escalate"]),
    ],
)
def test_the_sentence_and_the_buttons_fit_the_state(admin_client, saga, script, sentence, buttons):
    instance = saga.start(scripted(**script))
    drain(advance=0.2)
    response = admin_client.get(url(instance))
    assert re.search(sentence, text(response))
    assert [button["name"] for button in response.context["buttons"]] == buttons


def test_the_diagram_tells_every_fate_apart(admin_client, configure):
    configure(RETRY_OUTAGES=False)
    steps = [Scripted("A"), Final("B"), Conditional("C"), Scripted("D"), Scripted("E"), Scripted("F")]
    saga = declare(*steps).start(scripted(applies_C="false", E="reset", undo_D="raise"))
    drain()
    statuses = [step.status for step in admin_client.get(url(saga)).context["steps"]]
    assert statuses == ["owed", "nothing_to_undo", "skipped", "owed", "undone", "not_reached"]


def test_a_machine_shows_its_phase_and_events(admin_client):
    Delivery.send("T1", ParcelBooked(order="1"))
    Delivery.send("T1", PickedUp())
    Delivery.send("T1", PickedUp())
    drain()
    response = admin_client.get(url(SagaInstance.objects.get()))
    assert "in transit it is here in transit → delivered: Delivered" in text(response)
    assert "waiting for shop.Delivered or shop.VisitMissed until" in text(response)
    assert "shop.PickedUp Ignored The phase 'in transit' does not permit it." in text(response)
    assert "does not permit it" in text(admin_client.get("/admin/sagas/sagaevent/?state=ignored"))


def test_a_dead_event_is_shown_with_its_reason(admin_client):
    event = Waits.send("nobody", Go(by="<b>ann</b>"))
    assert "No saga of this type has this key." in text(admin_client.get("/admin/sagas/sagaevent/?q=+nobody"))
    drain(advance=timedelta(days=8))
    page = text(admin_client.get(f"/admin/sagas/sagaevent/{event.pk}/change/"))
    assert "No saga with this key claimed it" in page
    assert "<b>ann</b>" in page
    assert admin_client.post(f"/admin/sagas/sagaevent/{event.pk}/delete/", {"post": "yes"}).status_code == 403
    assert SagaEvent.objects.exists()


@pytest.mark.parametrize("code_is_gone", [False, True])
def test_secrets_are_masked_everywhere(admin_client, command, code_is_gone):
    class Guarded(Script):
        token: SecretStr

    class Rotate(Step[Guarded]):
        def execute(self, ctx):
            ctx.token = SecretStr(ctx.token.get_secret_value() + "-rotated")

    saga = declare(Rotate(), context=Guarded).run({"token": "hunter2"})
    assert saga.context.token.get_secret_value() == "hunter2-rotated"
    if code_is_gone:
        del registry.blueprints["test.saga"]
    download = admin_client.get(f"{LIST}{saga.pk}/history.json")
    assert download.json()["history"][0]["changes"] == [{"path": "token", "before": "*" * 10, "after": "*" * 10}]
    assert download["Content-Disposition"].startswith("attachment")
    for shown in text(admin_client.get(url(saga))), download.content.decode(), command("show", saga.pk):
        assert "*" * 10 in shown
        assert "hunter2" not in shown


def test_users_text_stays_text(admin_client):
    markup = '<script>alert("{0}")</script>'

    class Rude(Scripted):
        def compensate(self, ctx):
            return Result.failure(markup)

    saga = declare(Rude(markup), Scripted("B"), name=markup).run(
        {"done": [markup], "script": {"B": ["fail"]}}, key=markup
    )
    operations.escalate(saga, actor=markup, note=markup, ticket='https://t.example/"><script>')
    for page in LIST, OVERVIEW, url(saga), url(saga, "resolve"):
        content = admin_client.get(page).content.decode()
        assert "&lt;script&gt;alert(" in content
        assert not re.search(r"<script(?! src=)|\sstyle=|\son\w+=", content)


def test_the_overview_folds_an_outage_into_one_row(admin_client):
    for number in range(3):
        SagaInstanceFactory(state="failed", last_error=f"Refund re_{number}a1b2c3d4 of {number}.50 timed out")
    SagaInstanceFactory(state="failed", last_error="Card closed")
    page = text(admin_client.get(OVERVIEW))
    assert re.search(r"3 sagas example.order · Undo Charge Refund re_2a1b2c3d4 of 2.50 timed out .* Card closed", page)


def test_an_outage_that_unwound_cleanly_is_grouped_too_and_can_be_restarted(admin_client, staff):
    class Pay(Final):
        def execute(self, ctx):
            return Result.failure(ctx.done[0])

    declared = declare(Pay("Pay"))
    errors = {"old": "answered 503 to 1", "a": "answered 503 to 2", "b": "answered 503 to 3", "c": "declined"}
    sagas = {key: declared.start({"done": [error]}, key=key) for key, error in errors.items()}
    drain()
    SagaInstance.objects.filter(key="old").update(completed_at=timezone.now() - timedelta(hours=25))
    assert re.search("2 sagas test.saga · Pay answered 503 .* Restart all 1 saga", text(admin_client.get(OVERVIEW)))
    assert "Restart all" not in text(staff("view").get(OVERVIEW))

    page = choose(admin_client, "restart", [sagas["a"]], f"?cause={fresh(sagas['a']).cause}", select_all=True)
    assert "applied to 2 sagas, skipped 0" in text(confirm(admin_client, page))
    assert [declared.find(key).state for key in errors] == ["compensated", "pending", "pending", "compensated"]
    assert "answered" not in text(admin_client.get(OVERVIEW))


def test_the_overview_charts_outcomes_and_durations(admin_client, monkeypatch):
    now = timezone.now()
    for seconds in range(1, 21):
        ended_at = now - timedelta(minutes=seconds)
        SagaInstanceFactory(state="completed", created_at=ended_at - timedelta(seconds=seconds), completed_at=ended_at)
    SagaInstanceFactory(state="compensated", completed_at=now - timedelta(hours=5))
    SagaInstanceFactory(state="compensated", completed_at=now - timedelta(hours=25))
    assert "Completed 20 Compensated 1 Duration: p50 10 s , p95 19 s" in text(admin_client.get(OVERVIEW))
    monkeypatch.setattr(_overview, "MOST_OUTCOMES", 5)
    assert re.search("Only the latest 5 outcomes.* Completed 5 Duration", text(admin_client.get(OVERVIEW)))


def test_the_overview_warns_of_no_worker_and_renders_with_no_redis(admin_client, valkey):
    SagaInstanceFactory(due_at=timezone.now() - timedelta(minutes=3))
    assert "Nothing is working off the queue default: work has been due for 3 min" in text(admin_client.get(OVERVIEW))
    valkey.stop()
    assert "Redis does not answer for the queue default" in text(admin_client.get(OVERVIEW))


def test_a_subclass_on_another_site_keeps_to_its_own_sagas_and_addresses(admin_client):
    own, foreign = (SagaInstanceFactory(state="failed", key=key, last_error=key) for key in ("tenant-a", "elsewhere"))
    base = "/ops/sagas/sagainstance/"
    for page in "", "overview/", f"{own.pk}/change/", f"{own.pk}/retry/":
        content = admin_client.get(base + page).content.decode()
        assert ("tenant-a" in content, "elsewhere" in content, '"/admin/' in content) == (True, False, False)
    assert admin_client.get(f"{base}{foreign.pk}/retry/").status_code == 404
