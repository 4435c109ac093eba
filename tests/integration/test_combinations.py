"""Faults that appeared only where two features met."""

from datetime import timedelta

import pytest

from sagas import If, Parallel, Retry, Step, Transition, _clock, operations
from sagas.definition import registry
from sagas.engine.actions import Succeeded
from sagas.errors import NotApplicable
from sagas.models import SagaInstance
from sagas.models.progress import progress_of
from sagas.runtime.attempts.records import AttemptResult
from sagas.runtime.trees import late_results
from sagas.testing import drain
from tests.integration.test_corrections import Parcel, Ship
from tests.integration.test_long_lives import DAY, Phase, go, machine, started
from tests.lab.journal import ran
from tests.lab.sagas import Go
from tests.lab.trees import Act, Undoable
from tests.support.sagas import declare, fresh, scripted

pytestmark = pytest.mark.django_db


class NotFound(Act):
    """It has no undo, and its provider never shows it."""

    def verify_execute(self, ctx):
        return False


def finish_late(saga, then, **entry):
    entry = {"kind": "attempt", "outcome": "succeeded", "step": then.step, "started_at": _clock.now(), **entry}
    late_results.record(saga, registry.lookup(saga.saga_type).rules, then, AttemptResult(Succeeded(), entry))
    drain()


def watch(monkeypatch):
    """Returns a list that gets the saga's progress as each attempt begins."""
    seen, execute = [], Act.execute

    def watched(self, ctx):
        seen.append(progress_of(SagaInstance.objects.get(pk=ctx.saga.id)))
        return execute(self, ctx)

    monkeypatch.setattr(Act, "execute", watched)
    return seen


@pytest.mark.parametrize("irreversible", [True, False])
def test_a_step_that_finishes_after_on_failure_has_passed_it_needs_attention(monkeypatch, irreversible):
    step, seen = NotFound("A", irreversible=irreversible, retry=Retry(attempts=1)), watch(monkeypatch)
    way = Transition(Phase.ON, on=Go, step=step, to=Phase.OFF, on_failure=Phase.OWING)
    saga = go(started(machine(way), A="reset"))
    drain(advance=120)
    assert (fresh(saga).state, fresh(saga).phase) == ("waiting", "owing")
    finish_late(saga, seen[0])
    assert list(SagaInstance.objects.needs_attention()) == [saga]


def test_a_late_result_writes_no_error_into_an_erased_saga(monkeypatch):
    seen = watch(monkeypatch)
    saga = declare(Undoable("A")).start({}, key="k")
    drain()
    operations.erase(saga)
    error = "No card for ann@example.com"
    finish_late(saga, seen[0], error=error, traceback=error)
    assert set(saga.history.values_list("error", "traceback")) == {("", "")}


def test_a_corrected_date_is_not_taken_for_a_timer_that_has_passed():
    def date(ctx):
        return ctx.saga.started_at + timedelta(days=-1 if ctx.done else 30)

    declared = machine(
        Transition(Phase.ON, after=0, guard=lambda ctx: False, to=Phase.OWING),
        Transition(Phase.ON, on=Go, guard=lambda ctx, event: not 1 / len(ctx.done), to=Phase.OWING),
        Transition(Phase.ON, at=date, step=Undoable("A"), to=Phase.OFF),
    )
    saga = started(declared).find("k")
    drain()
    assert go(declared).state == "failed"
    operations.retry(saga, context={"done": ["corrected"]})
    drain(advance=60 * DAY)
    assert (fresh(saga).state, ran("k")) == ("completed", ["A"])


@pytest.mark.parametrize("shape", ["plain", "branch", "commit"])
def test_a_worker_that_lacks_a_step_does_not_pass_over_its_clean_up(shape):
    last = Undoable("A", retry=Retry(attempts=2, delay=10, jitter=False))

    def deploy(*first):
        if shape == "commit":
            return machine(
                Transition(Phase.ON, after=0, guard=bool, step=If(bool, then=[*first, last]), to=Phase.OFF, commit=True)
            )
        return declare(Parallel([*first, Act("B")]), last) if shape == "branch" else declare(*first, last)

    scaffold = Undoable("S", always_undo=True)
    saga = deploy(scaffold).start(scripted(A="again ok"), key="k")
    drain()
    deploy()
    drain(advance=11)
    assert "has no step 'S'" in fresh(saga).last_error
    deploy(scaffold)
    drain(advance=20)
    assert (fresh(saga).state, ran("k")[-3:]) == ("completed", ["A", "A", "undo S"])


def test_an_edit_is_not_refused_because_a_step_has_changed_a_field_that_names_a_lock():
    class Move(Step[Parcel]):
        def execute(self, ctx):
            ctx.account = "b"

    saga = declare(Move(), Ship(), context=Parcel, locks=lambda self, ctx: [ctx.account]).start({})
    drain()
    with pytest.raises(NotApplicable, match="would change its locks"):
        operations.retry(saga, context={"account": "c"})
    operations.retry(saga, context={"address": "Elm St"})
    drain()
    assert fresh(saga).state == "completed"
