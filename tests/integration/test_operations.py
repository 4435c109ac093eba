import uuid

import pytest
from django.core import mail
from django.db import transaction

from sagas import SagaState, operations
from sagas.errors import InvalidArgument, InvalidContext, NotApplicable, SagaNotFound, StaleVersion
from sagas.models import SagaInstance
from sagas.signals import saga_escalated
from sagas.testing import drain
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.journal import calls, ran
from tests.lab.sagas import Go, Hooked, Plain, Waits
from tests.support.sagas import fresh, outcomes, scripted

pytestmark = pytest.mark.django_db

APPLIES_TO = {
    "retry": {"failed"},
    "mark_done": {"failed"},
    "resolve": {"failed"},
    "escalate": {"failed"},
    "cancel": {"pending", "running", "waiting"},
    "restart": {"compensated"},
}


@pytest.fixture
def failed():
    saga = Plain.start(scripted(C="fail", undo_B="raise raise raise ok"), key="k")
    drain(advance=1)
    return fresh(saga)


@pytest.mark.parametrize("name", APPLIES_TO)
def test_each_operation_applies_only_where_it_should(name):
    applied = set()
    for state in SagaState:
        saga = SagaInstanceFactory(saga_type="lab.plain", state=state)
        try:
            getattr(operations, name)(str(saga.pk).upper(), actor="ann", note="because")
        except NotApplicable:
            assert (fresh(saga).version, saga.history.count()) == (saga.version, 0)
        else:
            applied.add(state)
            assert saga.history.values_list("kind", "outcome", "actor", "note").get() == (
                "operation",
                name,
                "ann",
                "because",
            )
            assert fresh(saga).version > saga.version
    assert applied == APPLIES_TO[name]


def test_a_retry_gets_fresh_attempts_and_the_same_key(failed):
    assert operations.retry(failed).state == "compensating"
    drain()
    assert (fresh(failed).state, ran("k")[-2:]) == ("compensated", ["undo B", "undo A"])
    assert [call["attempt"] for call in calls("k", "undo B")] == [1, 2, 3, 1]
    assert len({call["idempotency_key"] for call in calls("k", "undo B")}) == 1
    assert fresh(failed).original_error == "C says no"


def test_the_saga_is_judged_as_it_is_now(failed):
    operations.escalate(failed)
    with pytest.raises(StaleVersion):
        operations.retry(failed, expected_version=failed.version)
    operations.retry(failed)
    with pytest.raises(NotApplicable, match="Cannot retry lab.plain 'k': it is compensating, not failed"):
        operations.retry(failed)


@pytest.mark.parametrize("target", [uuid.uuid4(), "nonsense"])
def test_an_unknown_saga(target):
    with pytest.raises(SagaNotFound):
        operations.retry(target)


def test_an_operation_joins_the_callers_transaction(failed):
    with transaction.atomic():
        operations.retry(failed)
        transaction.set_rollback(True)
    assert fresh(failed).state == "failed"


def test_mark_done_validates_the_context_and_goes_on(failed):
    with pytest.raises(InvalidContext, match="dnoe: No such field"):
        operations.mark_done(failed, context={"dnoe": []})
    operations.mark_done(failed, context={"done": ["A", "by hand"]})
    drain()
    assert (fresh(failed).state, fresh(failed).context.done) == ("compensated", ["A", "by hand", "undo A"])
    assert failed.history.get(outcome="mark_done").changes == [{"path": "done.1", "before": "B", "after": "by hand"}]


def test_resolve_needs_a_note_and_runs_no_more_code():
    saga = Hooked.start(scripted(B="fail", undo_A="fail", on_failed="raise"), key="k")
    drain()
    with pytest.raises(InvalidArgument, match="needs a note"):
        operations.resolve(saga, note=" ")
    before = ran("k")
    operations.resolve(saga, note="Written off.")
    drain(advance=100)
    assert (fresh(saga).state, ran("k")) == ("resolved", before)
    assert not SagaInstance.objects.needs_attention().exists()


def test_cancelling_a_delayed_saga_runs_nothing_and_ends_at_once():
    saga = Plain.start({}, key="k", delay=1000)
    operations.cancel(saga)
    drain()
    assert (fresh(saga).state, fresh(saga).reason, ran("k")) == ("compensated", "cancelled", [])


def test_a_restart_takes_the_key_and_the_input_but_no_event():
    old = Waits.start(scripted(A="fail ok"), key="k")
    drain()
    event = Waits.send("k", Go())
    new = operations.restart(old)
    drain()
    event.refresh_from_db()
    assert (new.key, new.restarted_from, fresh(new).state, event.state) == ("k", old, "waiting", "dead")
    assert (Waits.start({}, key="k"), Waits.find("k"), Plain.find("k")) == (new, new, None)
    assert outcomes(new)[0] == "restart"
    with pytest.raises(NotApplicable, match="restarted already"):
        operations.restart(old)


def test_a_restart_waits_for_the_hook():
    saga = Hooked.start(scripted(A="fail", on_compensated="raise"))
    drain()
    with pytest.raises(NotApplicable, match="on_compensated has not succeeded"):
        operations.restart(saga)


def test_an_overdue_saga_needs_attention_and_keeps_its_place_when_escalated(configure):
    saga = Plain.start({})
    assert not SagaInstance.objects.needs_attention().exists()
    configure(OVERDUE_AFTER=1e-6)
    assert list(SagaInstance.objects.needs_attention()) == [saga]
    assert operations.escalate(saga).due_at == saga.due_at


def test_escalation_notifies_and_outlives_its_users(admin_user, configure, django_capture_on_commit_callbacks):
    configure(ESCALATION_EMAILS=["oncall@example.com"], BASE_URL="https://shop.example/")
    saga, seen = SagaInstanceFactory(state="failed", key="k\r\nBcc: x@example.com"), []

    def receiver(instance, actor, note, **kwargs):
        seen.append((instance, actor, note))

    saga_escalated.connect(receiver)
    with django_capture_on_commit_callbacks(execute=True):
        operations.escalate(saga, assignee=admin_user, ticket="https://t.example/1", actor=admin_user, note="Look")
        assert (seen, mail.outbox) == ([], [])
    (message,) = mail.outbox
    assert seen == [(saga, admin_user, "Look")]
    assert message.to == [admin_user.email, "oncall@example.com"]
    assert message.subject == "Saga escalated: example.order k\\r\\nBcc: x@example.com"
    assert f"https://shop.example/admin/sagas/sagainstance/{saga.pk}/change/" in message.body
    assert (fresh(saga).state, fresh(saga).assignee) == ("failed", admin_user)

    admin_user.delete()
    assert (fresh(saga).assignee_id, saga.history.get().actor) == (None, "admin")


def test_a_mail_failure_loses_nothing(failed, configure, monkeypatch, caplog, django_capture_on_commit_callbacks):
    configure(ESCALATION_EMAILS=["oncall@example.com"])
    monkeypatch.setattr("django.core.mail.backends.locmem.EmailBackend.send_messages", lambda *args: 1 / 0)
    with django_capture_on_commit_callbacks(execute=True):
        operations.escalate(failed)
    assert fresh(failed).escalated_at is not None
    assert "the mail failed" in caplog.text


@pytest.mark.parametrize(
    "ticket", ["javascript:alert(1)", "ftp://t.example/", "t.example", "https://t.example/" + "x" * 500]
)
def test_a_ticket_is_an_http_link(failed, ticket):
    with pytest.raises(InvalidArgument, match="http or https"):
        operations.escalate(failed, ticket=ticket)


def test_a_note_of_none_is_no_note_and_other_values_are_refused_by_name():
    saga = Plain.start(scripted(C="fail", undo_B="fail"))
    drain()
    for arguments, said in ({"note": None}, "needs a note"), ({"note": 7}, "not int"), ({"actor": 7}, "not int"):
        with pytest.raises(InvalidArgument, match=said):
            operations.resolve(saga, **arguments)
    operations.escalate(saga, note=None, ticket=None)
    operations.pause(Plain, note=None)
    assert operations.retry(saga, note=None).history.last().note == ""
