"""`Result.pending`."""

import contextlib

import pytest

from sagas import Result, operations
from sagas.errors import NotApplicable
from sagas.runtime.attempts.attempt import Crash
from sagas.testing import drain
from tests.lab.journal import calls, ran
from tests.lab.sagas import Plain
from tests.lab.script import Final, Scripted
from tests.support.pages import LIST, text, url
from tests.support.sagas import declare, fresh, outcomes, scripted

pytestmark = pytest.mark.django_db


def test_it_uses_no_attempt_keeps_its_changes_and_is_no_error(admin_client):
    saga = Plain.start(scripted(B="pending pending ok"), key="k")
    drain(advance=15)
    assert (fresh(saga).state, fresh(saga).last_error, fresh(saga).context.done) == ("running", "", ["A", "B", "B"])
    page = text(admin_client.get(url(saga)))
    assert ("B has been pending since" in page, "The next poll of B is at" in page) == (True, True)
    assert "pending, next poll in" in text(admin_client.get(LIST))
    drain(advance=6)
    assert (fresh(saga).state, outcomes(saga, "B")) == ("completed", ["pending", "succeeded"])
    assert len({(call["attempt"], call["idempotency_key"]) for call in calls("k", "B")}) == 1


@pytest.mark.slow
def test_after_its_timeout_it_has_failed_in_doubt_with_a_short_history():
    saga = Plain.start(scripted(B="pending"), key="k")
    drain(advance=2100)
    assert (fresh(saga).state, ran("k")[-2:]) == ("compensated", ["undo B", "undo A"])
    assert "B was still pending after" in fresh(saga).original_error
    assert 150 < len(calls("k", "B")) <= 201
    assert outcomes(saga, "B") == ["pending"] * 3 + ["gave_up", "succeeded"]


@pytest.mark.slow
def test_a_failure_after_it_is_still_in_doubt_and_an_undo_can_poll_too():
    saga = Plain.start(scripted(B="pending fail", undo_B="pending ok", undo_A="pending"), key="k")
    drain(advance=30)
    assert (fresh(saga).state, ran("k")[:6]) == ("compensating", ["A", "B", "B", "undo B", "undo B", "undo A"])
    drain(advance=2100)
    assert (fresh(saga).state, fresh(saga).current_step) == ("failed", "A")


@pytest.mark.parametrize("reason", ["cancelled", "expired"])
def test_a_cancel_or_the_sagas_timeout_ends_it(reason):
    saga = declare(Scripted("A"), timeout=5).start(scripted(A="pending"), key="k")
    drain()
    if reason == "cancelled":
        operations.cancel(saga)
    drain(advance=6)
    assert (fresh(saga).state, fresh(saga).reason, ran("k")) == ("compensated", reason, ["A", "undo A"])


def test_but_not_in_a_sealed_saga():
    saga = declare(Final("A", irreversible=True), timeout=5).start(scripted(A="pending ok"))
    drain(advance=6)
    with pytest.raises(NotApplicable, match="cannot be undone"):
        operations.cancel(saga)
    drain(advance=6)
    assert fresh(saga).state == "completed"


def test_it_resets_the_count_of_recoveries(configure):
    configure(MAX_RECOVERIES=1)
    saga = Plain.start(scripted(B="crash pending crash ok"))
    for _ in range(3):
        with contextlib.suppress(Crash):
            drain(advance=100)
    assert (fresh(saga).state, outcomes(saga, "B")) == ("completed", ["lost", "pending", "lost", "succeeded"])


def test_from_an_atomic_step_or_a_hook_it_is_an_error():
    declared = declare(Scripted("A", atomic=True), on_compensated=lambda self, ctx: Result.pending())
    errors = [entry.error for entry in declared.run(scripted(A="pending")).history.all()]
    assert errors == [
        "A returned Result.pending(), which an atomic step cannot.",
        "on_compensated returned Result.pending(), which a hook cannot.",
    ]
