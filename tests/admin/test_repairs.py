import enum
from decimal import Decimal

import pytest
from django.contrib.admin.models import LogEntry
from django.test import Client

from sagas import Event, WaitFor, operations
from sagas.admin import _bulk
from sagas.admin._repairs import REPAIRS
from sagas.models import SagaEvent, SagaInstance
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.journal import ran
from tests.lab.sagas import Plain, Waits
from tests.lab.script import Final, Script
from tests.support.pages import LIST, choose, confirm, text, url
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db

STATES = {
    "retry": "failed",
    "escalate": "failed",
    "mark_done": "failed",
    "resolve": "failed",
    "cancel": "running",
    "restart": "compensated",
    "send": "waiting",
}
IN_BULK = ["retry", "escalate", "resolve", "cancel", "restart"]


def saga_for(name):
    return SagaInstanceFactory(saga_type="lab.waits_briefly" if name == "send" else "lab.plain", state=STATES[name])


@pytest.mark.parametrize("name", STATES)
def test_each_repair_has_its_own_permission_and_is_recorded_twice(staff, name):
    saga = saga_for(name)
    outsider = staff("view", *(other for other in STATES if other != name))
    assert url(saga, name) not in outsider.get(url(saga)).content.decode()
    assert outsider.post(url(saga, name), {"version": saga.version, "note": "x"}).status_code == 403
    assert staff(name).get(url(saga, name)).status_code == 403

    client = staff("view", name)
    page = client.get(url(saga, name))
    assert not saga.history.exists()
    assert str(REPAIRS[name].confirmed) in text(confirm(client, page, note="[Because]"))
    assert saga.history.values_list("outcome", "actor", "note").get() == (name, f"staff-view-{name}", "[Because]")
    logged = LogEntry.objects.get()
    assert (logged.object_id, logged.get_change_message()[-9:]) == (str(saga.pk), "[Because]")


def test_a_view_only_user_changes_nothing_whatever_they_post(staff):
    client, sagas = staff("view"), [saga_for(name) for name in STATES]
    before = list(SagaInstance.objects.order_by("pk").values())
    for action in [*STATES, "delete_selected"]:
        fields = {"action": action, "_selected_action": [saga.pk for saga in sagas], "select_across": 1, "post": "yes"}
        client.post(LIST, {**fields, "watermark": _bulk.Watermark.now(), "note": "x"})
    assert list(SagaInstance.objects.order_by("pk").values()) == before


def test_not_even_a_superuser_adds_edits_or_deletes(admin_client, failed):
    for page in f"{LIST}add/", url(failed), url(failed, "delete"):
        assert admin_client.post(page, {"post": "yes", "state": "completed"}).status_code == 403
    assert "delete_selected" not in admin_client.get(LIST).content.decode()


def test_a_post_needs_its_csrf_token(admin_user, failed):
    client = Client(enforce_csrf_checks=True)
    client.force_login(admin_user)
    assert client.post(url(failed, "retry"), {"version": failed.version}).status_code == 403
    assert choose(client, "retry", [failed]).status_code == 403


def test_a_retry_from_two_tabs_runs_once(admin_client, failed):
    one, other = admin_client.get(url(failed, "retry")), admin_client.get(url(failed, "retry"))
    assert "The retry was handed to the workers." in text(confirm(admin_client, one))
    assert "does not apply to the saga as it stands now" in text(confirm(admin_client, other))
    drain()
    assert ran("k")[6:] == ["undo B", "undo A"]


def test_a_stale_form_does_not_act_on_another_step(admin_client):
    saga = Plain.start(scripted(C="fail", undo_B="fail ok", undo_A="fail"))
    drain()
    about_b, in_bulk = admin_client.get(url(saga, "mark_done")), choose(admin_client, "resolve", [saga])
    operations.retry(saga)
    drain()
    assert "has moved since" in text(confirm(admin_client, about_b))
    assert "applied to 0 sagas, skipped 1" in text(confirm(admin_client, in_bulk, note="B is settled"))
    assert (fresh(saga).state, fresh(saga).current_step) == ("failed", "A")


def test_a_saga_on_the_move_can_be_cancelled_from_a_page_that_it_has_outrun(admin_client):
    saga = Waits.start({})
    page = admin_client.get(url(saga, "cancel"))
    drain()
    confirm(admin_client, page)
    assert fresh(saga).state == "compensating"


def test_an_irreversible_step_in_doubt_is_cancelled_only_by_someone_who_was_warned(admin_client, configure):
    configure(RETRY_OUTAGES=False)
    saga = declare(Final("Wire", irreversible=True)).start(scripted(Wire="reset"))
    earlier = admin_client.get(url(saga, "cancel"))
    drain()
    confirm(admin_client, earlier, note="routine")
    confirm(admin_client, choose(admin_client, "cancel", [saga]), note="routine")
    warned = admin_client.get(url(saga, "cancel"))
    assert "The irreversible step Wire is in doubt" in text(warned)
    assert "This field is required" in text(confirm(admin_client, warned))
    assert fresh(saga).state == "failed"
    confirm(admin_client, warned, note="The bank has none.")
    assert fresh(saga).state == "compensating"


@pytest.mark.parametrize(
    ("name", "fields", "message"),
    [
        ("resolve", {"note": " "}, "This field is required"),
        ("escalate", {"ticket": "javascript:alert(1)"}, "Enter an http or https link"),
        ("escalate", {"assignee": "nobody"}, "No user is named “nobody”"),
        ("mark_done", {"context": "{oops"}, "not valid JSON"),
        ("mark_done", {"context": '{"done": 5}'}, "done: Input should be a valid list"),
    ],
)
def test_bad_input_comes_back_with_the_cause_and_the_note(admin_client, failed, name, fields, message):
    fields = {"note": "A long story", **fields}
    page = text(confirm(admin_client, admin_client.get(url(failed, name)), **fields))
    assert message in page
    assert fields["note"] in page
    assert (fresh(failed).version, LogEntry.objects.count()) == (failed.version, 0)


class Speed(enum.Enum):
    FAST = 1


class Quote(Event):
    price: Decimal
    firm: bool
    speed: Speed
    extras: list[Decimal] = []
    comment: str | None = None


def test_an_operator_sends_the_awaited_event_from_a_validated_form(admin_client):
    class AwaitQuote(WaitFor[Script, Quote]):
        pass

    saga = declare(AwaitQuote()).start({})
    drain()
    page = admin_client.get(url(saga, "send"))
    fields = {"event.price": "cheap", "event.firm": "false", "event.speed": "1", "event.extras": "[0.10]"}
    assert "price: Input should be a valid decimal" in text(confirm(admin_client, page, **fields))
    confirm(admin_client, page, **{**fields, "event.price": "19.90"})
    drain()
    assert fresh(saga).state == "completed"
    assert SagaEvent.objects.get().payload == {
        "price": "19.90",
        "firm": False,
        "speed": 1,
        "extras": ["0.10"],
        "comment": None,
    }


@pytest.mark.parametrize("name", IN_BULK)
def test_a_list_action_reports_true_counts(admin_client, name):
    sagas = [saga_for(name), saga_for(name), SagaInstanceFactory(state="completed")]
    unselected = saga_for(name)
    page = choose(admin_client, name, sagas)
    assert "You have selected 3 sagas. This action can apply to 2 of them" in text(page)
    assert "applied to 2 sagas, skipped 1." in text(confirm(admin_client, page, note="x"))
    assert "applied to 0 sagas, skipped 3." in text(confirm(admin_client, page, note="y"))
    assert (LogEntry.objects.count(), unselected.history.count()) == (2, 0)
