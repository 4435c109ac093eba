"""List actions on more sagas than a request has time for."""

import pytest
from django.contrib.admin.models import LogEntry
from django.core import mail
from django.urls import resolve

from sagas import _clock, operations
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.bulk import BulkAction, BulkBatch
from sagas.operations import _batches, _bulk
from sagas.store.purge import purge_records
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.sagas import Waits
from tests.support.pages import LIST, choose, confirm, text
from tests.support.sagas import fresh

pytestmark = pytest.mark.django_db


@pytest.fixture(autouse=True)
def _small_batches(monkeypatch):
    monkeypatch.setattr(_bulk, "BATCH", 10)


def failed(count):
    return SagaInstance.objects.bulk_create(SagaInstanceFactory.build_batch(count, state="failed"))


def begin(client, action, sagas, query="", **fields):
    """Returns the address of its page."""
    return confirm(client, choose(client, action, sagas[:1], query, select_all=True), **fields).wsgi_request.path


def test_workers_take_a_whole_group_and_only_as_it_was_when_it_was_confirmed(admin_client):
    group, other = failed(25), SagaInstanceFactory(state="failed", last_error="Something else")
    page = choose(admin_client, "resolve", group[:1], f"?failure={group[0].failure}", select_all=True)
    assert page.content.count(b"_selected_action") == 1
    later = SagaInstanceFactory(state="failed")
    operations.escalate(group[7])
    progress = confirm(admin_client, page, note="Settled.")
    assert "Under way Resolve: applied to 0 sagas, skipped 0. 25 to go" in text(progress)
    assert "Resolve : 25 of 25 sagas to go" in text(admin_client.get(LIST + "overview/"))
    SagaInstance.objects.filter(pk=group[20].pk).update(version=99)
    drain()
    assert "None left to apply Resolve: applied to 23 sagas, skipped 2." in text(
        admin_client.get(progress.wsgi_request.path)
    )
    assert set(SagaInstance.objects.filter(state="failed")) == {other, later, group[7], group[20]}
    assert HistoryEntry.objects.filter(outcome="resolve", actor="admin", note="Settled.").count() == 23
    assert LogEntry.objects.filter(change_message="Resolve. Settled.").count() == 23


def test_a_cancel_takes_sagas_on_the_move_but_none_that_was_repaired_meanwhile(admin_client):
    moving, stuck = Waits.start_many([{}] * 11), Waits.start({})
    SagaInstance.objects.filter(pk=stuck.pk).update(state="failed", due_at=None)
    page = begin(admin_client, "cancel", moving)
    operations.retry(stuck)
    drain()
    assert "applied to 11 sagas, skipped 1." in text(admin_client.get(page))
    assert ({fresh(saga).state for saga in moving}, fresh(stuck).state) == ({"compensated"}, "waiting")


def test_it_can_be_stopped_by_those_who_may_do_it(admin_client, staff):
    page = begin(admin_client, "resolve", failed(25), note="x")
    _bulk.advance(BulkAction.objects.get().pk)
    assert staff("view", "retry").post(page).status_code == 403
    assert staff().get(page).status_code == 403
    assert "admin stopped it, and 15 were left as they were" in text(admin_client.post(page, follow=True))
    drain()
    assert (SagaInstance.objects.filter(state="resolved").count(), BulkBatch.objects.count()) == (10, 0)
    assert "It had ended already" in text(admin_client.post(page, follow=True))
    purge_records(_clock.now())
    assert admin_client.get(page).status_code == 404


def test_a_batch_that_breaks_is_rolled_back_shown_and_done_again(admin_client, monkeypatch):
    page = begin(admin_client, "resolve", failed(11), note="x")
    with monkeypatch.context() as patch:
        patch.setattr(_batches, "log_in_admin", lambda *args: 1 / 0)
        drain()
    assert "applied to 0 sagas" in (shown := text(admin_client.get(page)))
    assert "will be tried again. ZeroDivisionError" in shown
    drain()
    assert "applied to 11 sagas, skipped 0" in text(admin_client.get(page))
    assert HistoryEntry.objects.count() == 11


@pytest.mark.parametrize("batch", [10, 100])
def test_a_bulk_escalation_sends_one_mail(admin_client, django_capture_on_commit_callbacks, monkeypatch, batch):
    monkeypatch.setattr(_bulk, "BATCH", batch)
    with django_capture_on_commit_callbacks(execute=True):
        begin(admin_client, "escalate", failed(22), assignee="admin")
        drain()
    (message,) = mail.outbox
    assert (message.subject, message.body[-11:]) == ("22 sagas escalated", "And 2 more.")
    assert SagaInstance.objects.filter(assignee__username="admin").count() == 22


def test_a_bulk_action_is_exempt_from_atomic_requests():
    assert resolve(LIST).func._non_atomic_requests == {"default"}
