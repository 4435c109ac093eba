"""Each fault of `explore(thorough=True)` finds a bug that the others miss."""

import pytest

from sagas import Result, Step
from sagas.testing import explore
from tests.lab.script import Script
from tests.support.sagas import declare

pytestmark = pytest.mark.django_db


def explore_a_sale(*, bug, thorough):
    charges, voided, receipts = set(), set(), []

    class Charge(Step[Script]):
        def execute(self, ctx):
            if ctx.saga.idempotency_key in voided:
                return Result.failure("voided")
            return charges.add(ctx.saga.idempotency_key)

        def compensate(self, ctx):
            charges.discard(ctx.saga.execute_key)
            if bug != "no voiding":
                voided.add(ctx.saga.execute_key)

    def hook(name):
        def send(self, ctx):
            if bug == name or ctx.saga.idempotency_key not in receipts:
                receipts.append(ctx.saga.idempotency_key)

        return {name: send}

    def make_context():
        for each in charges, voided, receipts:
            each.clear()
        return {}

    def invariant(saga):
        assert (len(charges), len(receipts)) == (saga.state == "completed", 1)

    policy = None if bug == "unsafe policy" else (Exception,)
    saga = declare(Charge(), in_doubt_on=policy, **hook("on_completed"), **hook("on_compensated"))
    return explore(saga, make_context, invariant, thorough=thorough)


@pytest.mark.parametrize(
    ("bug", "case"),
    [
        ("unsafe policy", "Charge raises a plain exception after its effect"),
        ("no voiding", "Charge times out, and its request arrives after its undo"),
        ("on_completed", "the hook on_completed is delivered twice"),
        ("on_compensated", "Charge fails, then the hook on_compensated is delivered twice"),
    ],
)
@pytest.mark.slow
def test_a_planted_bug(bug, case):
    assert case not in explore_a_sale(bug=bug, thorough=False)
    with pytest.raises(AssertionError, match=f"Case: {case}\n"):
        explore_a_sale(bug=bug, thorough=True)


def test_a_sound_saga_passes_in_silence(caplog):
    assert len(explore_a_sale(bug=None, thorough=True)) > len(explore_a_sale(bug=None, thorough=False))
    assert caplog.records == []
