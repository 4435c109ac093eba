"""`run()`: a new saga, driven by its caller."""

from functools import partial

from sagas.definition.blueprint import Blueprint
from sagas.definition.names import Key
from sagas.definition.states import SagaState
from sagas.models import SagaInstance
from sagas.runtime.driving.driver import drive
from sagas.runtime.driving.shift import Shift, this_process
from sagas.runtime.driving.tenure import Tenure
from sagas.runtime.intake.starting import checked_input, new_row, store_new
from sagas.store import database
from sagas.store import sagas as store
from sagas.store.change import Claim


def run(blueprint: Blueprint, context: object, key: Key | None) -> SagaInstance:
    database.refuse_inside_transaction("run()", "Use start(), which joins the transaction.")
    database.keep_time()
    row = new_row(blueprint, checked_input(blueprint, context), key)
    shift = Shift(this_process(), blueprint.queue)
    # It is born claimed, so that no worker takes it first.
    row.state, row.started_at = SagaState.RUNNING.value, row.created_at
    vars(row).update(store.new_lease(shift.runner.worker, row.created_at))
    if (stored := store_new(blueprint, [row])[0]) is not row:
        return stored
    drive(Tenure(Claim(row, row.created_at), shift))
    return shift.persist(partial(shift.books.read, partial(SagaInstance.objects.get, pk=row.pk)))
