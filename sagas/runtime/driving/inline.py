"""`run()`: a new saga, driven by its caller."""

from sagas.definition.blueprint import Blueprint
from sagas.definition.names import Key
from sagas.definition.states import SagaState
from sagas.models import SagaInstance
from sagas.runtime.driving.driver import drive
from sagas.runtime.driving.shift import Shift, this_process
from sagas.runtime.intake import waking
from sagas.runtime.intake.announcing import announce_state
from sagas.runtime.intake.starting import checked_input, new_row, store_new
from sagas.store import database
from sagas.store import sagas as store


def run(blueprint: Blueprint, context: object, key: Key | None) -> SagaInstance:
    database.refuse_inside_transaction("run()", "Use start(), which joins the transaction.")
    row = new_row(blueprint, checked_input(blueprint, context), key)
    shift = Shift(this_process(), blueprint.queue)
    # It is born claimed, so that no worker takes it first.
    row.state, row.started_at = SagaState.RUNNING.value, row.created_at
    for name, value in store.new_lease(shift.runner.worker, row.created_at).items():
        setattr(row, name, value)
    with waking.muted():
        if (stored := store_new(blueprint, row)) is not row:
            return stored
        announce_state(row, SagaState.PENDING, SagaState.RUNNING)
        drive(row, row.created_at, shift)
    return SagaInstance.objects.get(pk=row.pk)
