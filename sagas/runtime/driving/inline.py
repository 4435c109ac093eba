"""`run()`: a new saga, driven by its caller."""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from django.db.models import Min, Q

from sagas import _clock
from sagas.definition.blueprint import Blueprint
from sagas.definition.groups import Group
from sagas.definition.names import Key
from sagas.definition.states import SagaState
from sagas.models import SagaInstance
from sagas.runtime.driving.driver import drive
from sagas.runtime.driving.shift import Shift, this_process
from sagas.runtime.driving.tenure import Tenure
from sagas.runtime.intake import waking
from sagas.runtime.intake.starting import checked_input, new_row, store_new
from sagas.store import database, one_writer
from sagas.store import sagas as store
from sagas.store.change import Claim

T = TypeVar("T")


def run(blueprint: Blueprint, context: object, key: Key | None, about: object = None) -> SagaInstance:
    database.refuse_inside_transaction("run()", "Use start(), which joins the transaction.")
    database.keep_time()
    row = new_row(blueprint, checked_input(blueprint, context), key, about=about)
    shift = Shift(this_process(), blueprint.queue)
    with one_writer.after_other_writers():
        # It is born claimed, so that no worker takes it first.
        row.state, row.started_at = SagaState.RUNNING.value, _clock.now()
        vars(row).update(store.new_lease(shift.runner.worker, row.started_at))
        (stored,) = store_new(blueprint, [row])
    if stored is not row:
        return stored
    if any(isinstance(step, Group) for step in blueprint.steps.values()):
        _drive_tree(row, blueprint.queue)
    else:
        drive(Tenure(Claim(row, row.created_at), shift))
    return shift.persist(partial(shift.books.read, partial(SagaInstance.objects.get, pk=row.pk)))


def _drive_tree(root: SagaInstance, queue: str) -> None:
    """One saga at a time. Workers are told only of what is left, but their sweep may take a child meanwhile."""
    tree = SagaInstance.objects.filter(Q(pk=root.pk) | Q(root=root), due_at__isnull=False)
    with waking.muted():
        shift = Shift(this_process(), queue)

        def call(function: Callable[[], T]) -> T:
            return shift.persist(partial(shift.books.call, function))

        def claim() -> list[Claim]:
            now = _clock.now()
            return store.claim_in_tree(root.pk, queue, now, store.new_lease(shift.runner.worker, now), "due_at pk")

        def is_moving() -> bool:
            return tree.filter(Q(token__isnull=False) | Q(due_at__lte=_clock.now()), queue=queue).exists()

        drive(Tenure(Claim(root, root.created_at), shift))
        while True:
            if claims := call(claim):
                drive(Tenure(claims[0], shift))
            elif call(is_moving):
                time.sleep(0.01)
            else:
                break
    for name, moment in call(lambda: list(tree.order_by().values_list("queue").annotate(Min("due_at")))):
        waking.wake_at(name, moment)
