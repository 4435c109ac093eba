"""`Saga.run()`: stores a new saga and runs it on the caller's thread."""

import time
from functools import partial

from django.db.models import Min, Q

from sagas import _clock
from sagas.db import database, sqlite
from sagas.definition.blueprint import Blueprint
from sagas.definition.groups import Group
from sagas.definition.names import Key
from sagas.definition.states import SagaState
from sagas.models import SagaInstance
from sagas.models.checkpoint import Claim
from sagas.runtime.enqueue import wakeups
from sagas.runtime.enqueue.starting import checked_input, new_row, store_new
from sagas.runtime.executor.executor import SagaExecutor, run_claimed
from sagas.runtime.executor.policy import ExecutionPolicy
from sagas.store import sagas as store


def run(blueprint: Blueprint, context: object, key: Key | None, about: object = None) -> SagaInstance:
    database.refuse_inside_transaction("run()", "Use start(), which joins the transaction.")
    database.sync_clock()
    row = new_row(blueprint, checked_input(blueprint, context), key, about=about)
    policy = ExecutionPolicy(queue=blueprint.queue)
    with sqlite.after_other_writers():
        # The saga is stored with a lease, so that no worker takes it first.
        row.state, row.started_at = SagaState.RUNNING.value, _clock.now()
        vars(row).update(store.new_lease(policy.worker_id.worker, row.started_at))
        (stored,) = store_new(blueprint, [row])
    if stored is not row:
        return stored
    if any(isinstance(step, Group) for step in blueprint.steps.values()):
        _run_tree(row, blueprint.queue)
    else:
        SagaExecutor(Claim(row, row.created_at), policy).run()
    fresh = policy.read(partial(SagaInstance.objects.get, pk=row.pk))
    fresh.was_created = True
    return fresh


def _run_tree(root: SagaInstance, queue: str) -> None:
    """Runs one saga at a time. Workers are woken only for what is left, but their sweep may take a child meanwhile."""
    tree = SagaInstance.objects.filter(Q(pk=root.pk) | Q(root=root), due_at__isnull=False)
    with wakeups.muted():
        policy = ExecutionPolicy(queue=queue)

        def claim() -> list[Claim]:
            now = _clock.now()
            return store.claim_in_tree(root.pk, queue, now, store.new_lease(policy.worker_id.worker, now), "due_at pk")

        def is_moving() -> bool:
            return tree.filter(Q(token__isnull=False) | Q(due_at__lte=_clock.now()), queue=queue).exists()

        SagaExecutor(Claim(root, root.created_at), policy).run()
        run_claimed(claim, policy)
        while policy.call(is_moving):
            time.sleep(0.01)
            run_claimed(claim, policy)
    for name, moment in policy.call(lambda: list(tree.order_by().values_list("queue").annotate(Min("due_at")))):
        wakeups.wake_at(name, moment)
