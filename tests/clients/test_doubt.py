"""The provider books the charge and then misbehaves. `compensated` must mean that it kept nothing."""

import pytest

from tests.clients.calls import CALLS
from tests.clients.provider import FAULTS, REFUSALS, STATUSES, UNREADABLE
from tests.clients.steps import charge, purchase
from tests.lab.journal import ran
from tests.support.sagas import outcomes

pytestmark = pytest.mark.without_defaults

#: The client raises nothing, and the error that follows is the step's own.
UNKNOWABLE = [
    *(("urllib", fault) for fault in UNREADABLE),
    *(("urllib3", fault) for fault in STATUSES),
    *(("botocore_json", fault) for fault in UNREADABLE),
]
KNOWABLE = [(library, fault) for library in CALLS for fault in FAULTS if (library, fault) not in UNKNOWABLE]
#: Their error for a status is an OSError.
ALWAYS_IN_DOUBT = ["requests", "urllib"]


def assert_refunded(saga, provider):
    assert (saga.state, len(provider.charges), provider.kept) == ("compensated", 1, set()), saga.original_error
    assert outcomes(saga, "Charge") == ["in_doubt", "succeeded"]


@pytest.mark.parametrize("library", CALLS)
def test_a_healthy_provider_is_paid_once(provider, library):
    saga = purchase(charge(provider, CALLS[library]))
    assert (saga.state, len(provider.requests), len(provider.kept)) == ("completed", 1, 1), saga.original_error


@pytest.mark.parametrize(("library", "fault"), KNOWABLE)
def test_a_booked_charge_is_refunded_by_default(provider, library, fault):
    provider.expect(fault)
    assert_refunded(purchase(charge(provider, CALLS[library])), provider)


@pytest.mark.parametrize(("library", "fault"), UNKNOWABLE)
def test_the_safe_policy_covers_what_a_client_does_not_report(provider, library, fault):
    provider.expect(fault)
    assert_refunded(purchase(charge(provider, CALLS[library], in_doubt_on=(Exception,))), provider)


@pytest.mark.parametrize("place", ["saga", "setting"])
def test_the_safe_policy_can_be_set_for_many_steps(provider, configure, place):
    provider.expect("500")
    if place == "setting":
        configure(IN_DOUBT_ON=(Exception,))
    attributes = {"in_doubt_on": (Exception,)} if place == "saga" else {}
    assert_refunded(purchase(charge(provider, CALLS["urllib3"]), **attributes), provider)


@pytest.mark.parametrize("status", REFUSALS)
@pytest.mark.parametrize("library", CALLS)
def test_a_refusal_is_a_plain_failure_unless_it_is_an_oserror(provider, library, status):
    provider.expect(status)
    saga = purchase(charge(provider, CALLS[library]))
    assert (saga.state, ran("k")) == ("compensated", ["Reserve", "undo Reserve"])
    assert outcomes(saga, "Charge") == (["in_doubt", "succeeded"] if library in ALWAYS_IN_DOUBT else ["failed"])


@pytest.mark.parametrize(("library", "fault"), [case for case in KNOWABLE if case[1] in ("closed", "html", "502")])
def test_nothing_is_undone_behind_an_irreversible_charge(provider, library, fault):
    provider.expect(fault)
    saga = purchase(charge(provider, CALLS[library], irreversible=True))
    assert (saga.state, ran("k"), len(provider.kept)) == ("failed", ["Reserve"], 1)


@pytest.mark.parametrize("library", ["httpx", "stripe"])
def test_a_refused_irreversible_charge_turns_back(provider, library):
    provider.expect("402")
    saga = purchase(charge(provider, CALLS[library], irreversible=True))
    assert (saga.state, ran("k")) == ("compensated", ["Reserve", "undo Reserve"])


def test_a_step_that_names_its_doubts_has_no_others(provider):
    provider.expect("502")
    saga = purchase(charge(provider, CALLS["httpx"], in_doubt_on=(OSError,)))
    assert outcomes(saga, "Charge") == ["failed"]
