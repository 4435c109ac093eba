"""factory-boy factories, for testing code that reads sagas. They need the `testing` extra."""

from dataclasses import replace
from typing import Any

from factory.declarations import Sequence
from factory.django import DjangoModelFactory

from sagas import _clock
from sagas.definition import registry
from sagas.definition.shape import NO_SHAPE
from sagas.definition.states import ACTIVE, Reason, SagaState
from sagas.engine.progress import Mark, Progress
from sagas.models import SagaInstance
from sagas.models.about import reference_to
from sagas.models.progress import columns_for
from sagas.serialization import codec
from sagas.serialization.document import to_json

__all__ = ["SagaInstanceFactory"]

_BACKWARD = (SagaState.COMPENSATING, SagaState.COMPENSATED, SagaState.FAILED, SagaState.RESOLVED)


class SagaInstanceFactory(DjangoModelFactory[SagaInstance]):
    """Makes a saga in any `state` without running a step. It is consistent enough for the admin and the operations.

    Give `saga_type` and `context` to make one of your own sagas. In a state that involves undoing, the saga's last step
    has failed. A failed saga is stuck at the undo of the step before that, with `last_error`.
    """

    class Meta:
        model = SagaInstance

    saga_type = "example.order"
    key = Sequence("key-{}".format)  # type: ignore[no-untyped-call]
    state = SagaState.PENDING

    @classmethod
    def _build(cls, model_class: type[SagaInstance], *args: Any, **fields: Any) -> SagaInstance:
        blueprint, now = registry.blueprints.get(fields["saga_type"]), _clock.now()
        state, context = SagaState(fields.pop("state")), fields.pop("context", {})
        plan = blueprint.plan if blueprint else ("Reserve", "Charge", "Ship")
        progress = replace(
            _progress(plan, state, fields.pop("last_error", None) or ""),
            shape=blueprint.shape if blueprint else NO_SHAPE,
            phase=fields.pop("phase", blueprint.graph.initial if blueprint and blueprint.graph else ""),
        )
        text = codec.dump(codec.coerce(blueprint.context_type, context)).text if blueprint else to_json(context)
        row = model_class(
            saga_type=fields["saga_type"],
            created_at=now,
            started_at=None if state == SagaState.PENDING else now,
            due_at=now if state in ACTIVE - {SagaState.WAITING} else None,
            queue=blueprint.queue_of(progress.step) if blueprint else "default",
            context_json=text,
            input_json=text,
            about_ref=None if (about := fields.pop("about", None)) is None else reference_to(about),
        )
        for name, value in (columns_for(row, Progress(), progress, now) | fields).items():
            setattr(row, name, value)
        return row

    @classmethod
    def _create(cls, model_class: type[SagaInstance], *args: Any, **fields: Any) -> SagaInstance:
        row = cls._build(model_class, **fields)
        row.save(force_insert=True)
        return row


def _progress(plan: tuple[str, ...], state: SagaState, error: str) -> Progress:
    new, last = Progress(plan=plan, state=state, last_error=error), max(len(plan) - 1, 0)
    if state == SagaState.PENDING:
        return new
    if state == SagaState.COMPLETED:
        return replace(new, index=len(plan), marks=Mark.DONE * len(plan))
    if state not in _BACKWARD:
        return replace(new, index=last, marks=Mark.DONE * last)
    marks = [Mark.UNDONE if state == SagaState.COMPENSATED else Mark.DONE] * last + [Mark.FAILED] * bool(plan)
    index = 0 if state == SagaState.COMPENSATED else max(last - 1, 0)
    is_stuck = state in (SagaState.FAILED, SagaState.RESOLVED)
    if is_stuck and plan:
        marks[index] = Mark.STUCK
    return replace(
        new,
        index=index,
        marks="".join(marks),
        backward=True,
        reason=Reason.STEP_FAILED,
        original_error="The step failed.",
        last_error=error or ("The undo failed." if is_stuck else "The step failed."),
    )
