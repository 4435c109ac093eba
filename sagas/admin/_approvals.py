"""Finds the sagas that wait for an answer which a user has the `operator_permission` to give."""

from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from operator import or_
from typing import Any
from uuid import UUID

from django.db.models import Q

from sagas.definition import registry
from sagas.definition.blueprint import permission_of
from sagas.definition.states import SagaState
from sagas.models import SagaEvent


def waits_for(user: Any) -> Q | None:
    """Matches the sagas, children and branches that are in such a wait. It is None if the user can answer no wait."""
    places = [place for permission, place in _declared() if user.has_perm(permission)]
    return Q(state=SagaState.WAITING) & reduce(or_, places) if places else None


def are_declared() -> bool:
    return next(_declared(), None) is not None


def _declared() -> Iterator[tuple[str, Q]]:
    for name, blueprint in registry.blueprints.items():
        for step in blueprint.steps.values():
            if permission := permission_of(step):
                yield permission, Q(saga_type=name, current_step=step.name)
        for phase in blueprint.graph.exits if blueprint.graph else ():
            for event in blueprint.awaited("", phase):
                if permission := blueprint.operator_permission("", phase, event):
                    yield permission, Q(saga_type=name, current_step="", phase=phase)


def answered() -> list[UUID]:
    """Returns the ids of the sagas that an operator has answered, until a worker has handed them that event."""
    pending = SagaEvent.objects.filter(state=SagaEvent.State.PENDING, wait_id__isnull=False).order_by()
    ids = []
    for wait_id in pending.values_list("wait_id", flat=True)[:1_000]:
        with suppress(ValueError):
            ids.append(UUID(str(wait_id).partition("/")[0]))
    return ids
