"""Making the rows of a group's children. They are not due until their parent lets them go."""

from collections.abc import Sequence
from dataclasses import replace

from sagas import _clock
from sagas.definition.blueprint import Blueprint, child_of
from sagas.definition.states import HOOKS, SagaState
from sagas.engine.progress import Ancestry, AsChild, Progress
from sagas.models import SagaInstance
from sagas.models.ids import new_id
from sagas.models.progress import columns_for
from sagas.runtime.calling.carrying import key_under
from sagas.runtime.calling.report import Offspring


def new_children(
    parent: SagaInstance, p: Progress, blueprint: Blueprint, offspring: Sequence[Offspring]
) -> list[SagaInstance]:
    return [new_child(parent, p, blueprint, position, each) for position, each in enumerate(offspring)]


def new_child(
    parent: SagaInstance, p: Progress, blueprint: Blueprint, position: int, offspring: Offspring
) -> SagaInstance:
    saga_id, now, above = new_id(), _clock.now(), p.ancestry or Ancestry((), (), "")
    row = SagaInstance(
        id=saga_id,
        parent_id=parent.id,
        root_id=parent.root_id or parent.id,
        parent_index=p.index,
        position=position,
        created_at=now,
        context_json=offspring.input_json,
        input_json=offspring.input_json,
        trace_json=parent.trace_json,
        carried_json=parent.carried_json,
    )
    ancestry = Ancestry((*above.ancestors, str(parent.id)), (*above.path, (p.index, position)), "", p.node.tolerant)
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
        row.key = key_under(parent.carried_json, offspring.key or saga_id)
        progress = Progress(
            plan=own.plan,
            shape=own.shape,
            phase=own.graph.initial if own.graph else "",
            as_child=AsChild(
                ancestry=replace(ancestry, label=f"{p.step}, child {offspring.key or position + 1}"),
                timeout=None if own.timeout is None else own.timeout.total_seconds(),
                hook_deferred=HOOKS[SagaState.COMPLETED] in own.rules.hooks,
            ),
        )
    row.saga_type, row.queue = own.name, own.queue_of(progress.step)
    vars(row).update(columns_for(row, Progress(), progress, now))
    return row
