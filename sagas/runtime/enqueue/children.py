"""Builds the rows of a group's children. A child is not due until its parent lets it begin."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

from sagas import _clock
from sagas.definition import registry
from sagas.definition.blueprint import Blueprint, child_of
from sagas.definition.states import HOOKS, SagaState
from sagas.engine.progress import OWED, Ancestry, AsChild, Progress
from sagas.models import SagaInstance
from sagas.models.ids import new_id
from sagas.models.progress import columns_for
from sagas.runtime.attempts.carriers import key_under
from sagas.runtime.attempts.records import ChildSpec


def forked_children(
    parent: SagaInstance, before: Progress, after: Progress, blueprint: Blueprint | None, specs: Sequence[ChildSpec]
) -> list[SagaInstance]:
    """Returns the rows to store with a checkpoint. There are none unless that checkpoint is a group's fork."""
    if not specs or blueprint is None or before.mark(before.index) in OWED or after.mark(before.index) not in OWED:
        return []
    return new_children(parent, before, blueprint, specs)


def new_children(
    parent: SagaInstance, p: Progress, blueprint: Blueprint, child_specs: Sequence[ChildSpec]
) -> list[SagaInstance]:
    return [new_child(parent, p, blueprint, position, each) for position, each in enumerate(child_specs)]


def new_child(parent: SagaInstance, p: Progress, blueprint: Blueprint, position: int, spec: ChildSpec) -> SagaInstance:
    saga_id, now, above = new_id(), _clock.now(), p.ancestry or Ancestry((), (), "")
    row = SagaInstance(
        id=saga_id,
        parent_id=parent.id,
        root_id=parent.root_id or parent.id,
        parent_index=p.number,
        position=position,
        created_at=now,
        context_json=spec.input_json,
        input_json=spec.input_json,
        trace_json=parent.trace_json,
        carried_json=parent.carried_json,
    )
    ancestry = Ancestry((*above.ancestors, str(parent.id)), (*above.path, (p.number, position)), "", p.node.tolerant)
    ancestry = replace(ancestry, types=tuple(dict.fromkeys((*above.types, parent.saga_type))))
    if (own := child_of(blueprint.steps[p.step])) is None:
        plan, shape = p.node.branches[position]
        row.key, row.holds_key, row.started_at = parent.key, None, parent.started_at
        row.owner_id = parent.owner_id or parent.id
        ancestry = replace(
            ancestry, label=f"{p.step}, branch {plan[0]}", owner=str(row.owner_id), phase=p.phase or above.phase
        )
        progress, own = Progress(plan=plan, shape=shape, as_child=AsChild(ancestry)), blueprint
    else:
        own.require_queues()
        row.key = key_under(parent.carried_json, spec.key or saga_id)
        progress = Progress(
            plan=own.plan,
            shape=own.shape,
            phase=own.graph.initial if own.graph else "",
            as_child=AsChild(
                ancestry=replace(ancestry, label=f"{p.step}, child {spec.key or position + 1}"),
                timeout=None if own.timeout is None else own.timeout.total_seconds(),
                hook_deferred=HOOKS[SagaState.COMPLETED] in own.rules.hooks,
            ),
        )
    progress = replace(progress, needs_new_worker=own.rules.needs_new_worker)
    row.saga_type, row.queue = own.name, own.queue_of(progress.step)
    vars(row).update(columns_for(row, Progress(), progress, now))
    return row


def expected_by(child: SagaInstance, begins_at: datetime) -> datetime | None:
    """Returns the soft deadline of a child that may begin now. A branch has none of its own."""
    blueprint = None if child.owner_id else registry.blueprints.get(child.saga_type)
    return begins_at + blueprint.expected_within if blueprint and blueprint.expected_within else None
