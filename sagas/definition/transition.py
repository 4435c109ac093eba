"""The transitions between the phases of a state machine."""

from collections.abc import Awaitable, Callable, Iterable
from datetime import datetime
from enum import Enum
from typing import Any, Generic, TypeVar, overload

from sagas._durations import Duration, to_timedelta
from sagas.definition.context import SagaContext
from sagas.definition.event import Event, is_event_type
from sagas.definition.groups import Group, If
from sagas.definition.step import BaseStep, Step, WaitFor
from sagas.errors import DefinitionError

C_contra = TypeVar("C_contra", bound=SagaContext, contravariant=True)
E = TypeVar("E", bound=Event)


class Transition(Generic[C_contra]):
    """A way out of one or more phases of a `StateMachine`, taken `on` an event, `after` a duration or `at` a date.

    `to` is a phase, `SagaState.COMPENSATING` or `SagaState.FAILED`. It is reached once `step` has
    succeeded. A `WaitFor` as the step is given the event.

    With `commit`, nothing that the machine has done is ever undone once `to` is reached. With `on_failure`, a step that
    fails for good leads to that phase, and the machine does not turn back.
    """

    @overload
    def __init__(
        self,
        source: Enum | Iterable[Enum],
        /,
        *,
        on: type[E],
        to: Enum,
        guard: Callable[[C_contra, E], bool] | None = None,
        step: Step[C_contra] | Group[C_contra] | If[C_contra] | WaitFor[C_contra, E] | None = None,
        commit: bool = False,
        on_failure: Enum | None = None,
    ) -> None: ...

    @overload
    def __init__(
        self,
        source: Enum | Iterable[Enum],
        /,
        *,
        after: Duration,
        to: Enum,
        guard: Callable[[C_contra], bool] | None = None,
        step: Step[C_contra] | Group[C_contra] | If[C_contra] | None = None,
        commit: bool = False,
        on_failure: Enum | None = None,
    ) -> None: ...

    @overload
    def __init__(
        self,
        source: Enum | Iterable[Enum],
        /,
        *,
        at: Callable[[C_contra], datetime | Awaitable[datetime]],
        to: Enum,
        guard: Callable[[C_contra], bool] | None = None,
        step: Step[C_contra] | Group[C_contra] | If[C_contra] | None = None,
        commit: bool = False,
        on_failure: Enum | None = None,
    ) -> None: ...

    def __init__(
        self,
        source: Enum | Iterable[Enum],
        /,
        *,
        to: Enum,
        on: type[Event] | None = None,
        after: Duration | None = None,
        at: Callable[[C_contra], datetime | Awaitable[datetime]] | None = None,
        guard: Callable[..., bool] | None = None,
        step: BaseStep[C_contra] | None = None,
        commit: bool = False,
        on_failure: Enum | None = None,
    ) -> None:
        if sum(each is not None for each in (on, after, at)) != 1:
            raise DefinitionError(f"The transition from {source} to {to} needs one of on=, after= and at=.")
        if at is not None and not callable(at):
            raise DefinitionError(f"Transition(at=) must be a function of the context, not {at!r}.")
        if type(commit) is not bool:
            raise DefinitionError(f"Transition(commit=) must be True or False, not {commit!r}.")
        if on_failure is not None and step is None:
            raise DefinitionError(f"The transition from {source} to {to} has on_failure=, but no step that can fail.")
        if on is not None and not is_event_type(on):
            raise DefinitionError(f"Transition(on=) must be a subclass of Event, not {on!r}.")
        if guard is not None and not callable(guard):
            raise DefinitionError(f"Transition(guard=) must be callable, not {guard!r}.")
        single = isinstance(source, Enum | str) or not isinstance(source, Iterable)
        self.sources: tuple[Any, ...] = (source,) if single else tuple(source)  # type: ignore[arg-type]
        self.on = on
        self.after = None if after is None else to_timedelta(after, "Transition(after=)", DefinitionError)
        self.at = at
        self.to = to
        self.commit = commit
        self.on_failure = on_failure
        self.guard = guard
        self.step = step

    def __repr__(self) -> str:
        trigger = f"on {self.on.__name__}" if self.on else "at a date" if self.at else f"after {self.after}"
        return f"the transition from {', '.join(map(_label, self.sources))} {trigger} to {_label(self.to)}"


def _label(phase: object) -> str:
    return phase.name if isinstance(phase, Enum) else repr(phase)
