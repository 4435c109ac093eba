"""Erasing in the admin, and what erasing and purging do to the admin's own records."""

import json
from datetime import timedelta

import pytest
from django.contrib.admin.models import LogEntry
from django.core import mail

from sagas import _clock, operations
from sagas.admin import _bulk as bulk_pages
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.bulk import BulkAction, BulkMember, Submission
from sagas.models.erased import is_erased
from sagas.operations import _bulk
from sagas.operations._erasing import describe_erasure
from sagas.store.purge import purge_records
from sagas.testing import drain
from tests.lab.private import MARKER, marked, start_order
from tests.lab.sagas import Plain
from tests.support.pages import LIST, choose, confirm, text, url
from tests.support.sagas import fresh, scripted

pytestmark = pytest.mark.django_db


def completed(*keys):
    sagas = [Plain.start(scripted(), key=key) for key in keys]
    drain()
    return sagas


def stuck(*keys):
    sagas = [Plain.start(scripted(C="fail", undo_B="fail"), key=key) for key in keys]
    drain(advance=1)
    return [fresh(saga) for saga in sagas]


def begin(name, sagas, **arguments):
    seen = [(saga.pk, saga.version, saga.state) for saga in sagas]
    return _bulk.begin(name, seen, len(seen), HistoryEntry.objects.last().pk, {"actor": "ann", **arguments})


def stored(*models):
    return str([list(model.objects.values()) for model in models])


def test_erasing_needs_its_own_permission(staff):
    (saga,) = completed("k")
    client = staff("view", "retry", "resolve", "edit", "delete")
    assert "Erase personal data" not in text(client.get(url(saga))) + text(client.get(LIST))
    assert client.post(url(saga, "erase"), {"version": fresh(saga).version}).status_code == 403
    client.post(LIST, {"action": "erase", "_selected_action": saga.pk, "watermark": bulk_pages.Watermark.now()})
    assert not is_erased(fresh(saga))
    client = staff("view", "erase")
    assert "Erase personal data" in text(client.get(url(saga)))
    confirm(client, client.get(url(saga, "erase")))
    assert (is_erased(fresh(saga)), fresh(saga).key) == (True, "k")


@pytest.mark.slow
def test_the_confirmation_says_what_goes_and_the_pages_then_say_that_it_went(admin_client):
    saga = start_order(marked("key"), "Ship")
    drain()
    page = admin_client.get(url(saga, "erase"))
    lines = describe_erasure(saga).lines()
    assert len(lines) > 3
    assert all(line[1:] in text(page) for line in [*lines, "Erasing cannot be taken back"])
    assert "Its data was erased." in text(confirm(admin_client, page, forget_key="on", note="Request 7"))
    assert LogEntry.objects.get().change_message == "Erase. Request 7"
    assert MARKER not in stored(LogEntry, Submission)
    for address, sentence in [
        (url(saga), "Ship failed (error erased), and everything was undone. Its data has been erased."),
        (url(saga), "Context It has been erased."),
        (url(saga.children.first()), "Its data has been erased."),
        (LIST, "Compensated Erased"),
        (f"{LIST}{saga.pk}/history.json", '"erased": true'),
        (f"/admin/sagas/sagaevent/{SagaEvent.objects.get().pk}/change/", "Its data has been erased."),
        ("/admin/sagas/sagaevent/", "Confirmed"),
        (LIST + "type/?name=private.order", "Ship"),
        (LIST + "overview/", "private.order"),
        (url(saga, "restart"), "its data has been erased"),
    ]:
        shown = text(admin_client.get(address, follow=True))
        assert sentence in shown, address
        assert MARKER not in shown, address


def test_a_saga_that_has_not_ended_is_refused_with_the_reason(admin_client, failed):
    assert "Erase personal data" not in text(admin_client.get(url(failed)))
    assert "it is failed, and has not ended" in text(admin_client.get(url(failed, "erase"), follow=True))
    page = choose(admin_client, "erase", [failed])
    assert "it is failed, and has not ended" in text(page)
    assert "Confirm" not in text(page)


@pytest.mark.slow
def test_the_bulk_action_erases_only_what_it_showed(admin_client):
    first, second = completed(marked("key"), marked("key2"))
    (held,) = completed("<b>held")
    SagaInstance.objects.filter(pk=held.pk).update(token=1)
    page = choose(admin_client, "erase", [first], select_all=True)
    assert "tickets and links of 2 sagas" in text(page)
    assert "<b>held : it is held by a worker" in text(page).partition("What is refused")[2]
    SagaInstance.objects.filter(pk=held.pk).update(token=None)
    for _ in range(2):
        assert "applied to 2 sagas, skipped 1" in text(confirm(admin_client, page, forget_key="on"))
    assert [is_erased(fresh(saga)) for saga in (first, second, held)] == [True, True, False]
    assert LogEntry.objects.count() == 2
    assert MARKER not in stored(SagaInstance, LogEntry, Submission, BulkAction)
    assert "Completed: 2" in text(admin_client.get(f"{LIST}bulk/{BulkAction.objects.get().pk}/"))
    assert "Erase personal data" in text(admin_client.get(LIST + "overview/"))


def test_a_selection_that_is_too_large_to_show_is_refused(admin_client, monkeypatch):
    monkeypatch.setattr(bulk_pages, "MOST_ERASED", 1)
    first, _second = completed("a", "b")
    assert choose(admin_client, "erase", [first]).status_code == 200
    assert "Select at most 1 " in text(admin_client.get(choose(admin_client, "erase", [first], select_all=True).url))


def test_a_search_is_not_stored_but_a_repeat_still_returns_to_it(admin_client):
    (saga,) = completed(marked("key"))
    page = choose(admin_client, "erase", [saga], query := f"?q={marked('key')}")
    for _ in range(2):
        assert confirm(admin_client, page, forget_key="on").redirect_chain == [(LIST + query, 302)]
    assert (Submission.objects.count(), MARKER in stored(Submission)) == (1, False)


def test_a_mail_that_is_still_owed_loses_the_note(configure):
    """No commit is made here, so each mail stays owed until a worker sends it."""
    configure(ESCALATION_EMAILS=["ops@example.com"], ALERTS=[])
    saga, other, bystander = stuck("saga", "other", "bystander")
    operations.escalate(saga, actor="ann", note=marked("alone"))
    operations.escalate(bystander, actor="ann", note="Shared")
    begin("escalate", [fresh(saga), other], note="Shared", ticket=f"https://example.com/{marked('ticket')}")
    operations.resolve(saga, note="Done")
    assert "1 unsent mail about an escalation" in describe_erasure(saga).lines()
    operations.erase(saga)
    assert MARKER not in stored(BulkAction)
    notes = {action.total: json.loads(action.arguments_json)["note"] for action in BulkAction.objects.all()}
    assert notes == {1: "Shared", 2: "(erased)"}
    for action in BulkAction.objects.all():
        _bulk.send_owed_mail(action, action.load_arguments())
    assert (len(mail.outbox), any(marked("alone") in each.body for each in mail.outbox)) == (2, False)


def test_a_bulk_action_that_is_under_way_loses_the_note_and_goes_on(monkeypatch):
    monkeypatch.setattr(_bulk, "BATCH", 1)
    first, second = stuck("a", "b")
    action = begin("resolve", [first, second], note=marked("note"))
    _bulk.advance(action.pk)
    operations.erase(first)
    _bulk.advance(action.pk)
    assert fresh(second).state == "resolved"
    assert MARKER not in stored(BulkAction, HistoryEntry)


def test_the_mail_about_a_deleted_saga_is_dropped(configure, failed):
    configure(ESCALATION_EMAILS=["ops@example.com"])
    operations.escalate(failed, note=marked("note"))
    failed.delete()
    _bulk.send_owed_mail(action := BulkAction.objects.get(), action.load_arguments())
    assert (mail.outbox, BulkAction.objects.count()) == ([], 0)


def test_purging_deletes_the_records_of_the_admin(admin_client, failed):
    confirm(admin_client, choose(admin_client, "resolve", [failed]), note="Done")
    BulkMember.objects.create(action_id=failed.pk, saga_id=failed.pk)  # An earlier release has purged its action.
    records = BulkAction, BulkMember, Submission
    purge_records(_clock.now() - timedelta(days=1))
    assert [model.objects.count() for model in records] == [1, 1, 1]
    purge_records(_clock.now() + timedelta(days=1))
    assert [model.objects.count() for model in records] == [0, 0, 0]
