"""Validates a saga's class, and turns it into the `Blueprint` that the runtime works from."""

import inspect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from sagas._conf import config, require_queue
from sagas._durations import to_timedelta
from sagas.definition.context import SagaContext
from sagas.definition.declaration import Declaration, Interceptor, QuestionInterceptor
from sagas.definition.event import Event, is_event_type
from sagas.definition.gate import Gate
from sagas.definition.generics import type_arguments
from sagas.definition.groups import ForEach, Group, If, Parallel, SubSaga
from sagas.definition.layout import check_nesting, holds_clean_up, is_always_undone, is_optional, kind_of, lay_out, walk
from sagas.definition.names import check_name
from sagas.definition.phases import PhaseGraph
from sagas.definition.retry import NO_RETRY, OUTAGE_RETRY, OUTAGE_UNDO_RETRY, Retry, are_exception_types
from sagas.definition.rules import SagaRules, StepRules
from sagas.definition.search import Paths, checked_paths
from sagas.definition.shape import Shape
from sagas.definition.states import HOOKS
from sagas.definition.step import DEFAULT_DOUBT, BaseStep, Sleep, Step, WaitFor, overrides
from sagas.definition.transition import Transition
from sagas.errors import DefinitionError

MAX_STEPS = 1_000


@dataclass(frozen=True, eq=False)
class Blueprint:
    """A validated saga type, with its steps indexed by name and laid out as a plan."""

    name: str
    saga: Declaration[Any]
    context_type: type[SagaContext]
    #: The step names that a new saga is given. A state machine adds its own as it goes.
    plan: tuple[str, ...]
    shape: Shape
    #: This holds every step that a stored saga may name, including the retired ones.
    steps: dict[str, BaseStep[Any]]
    rules: SagaRules
    graph: PhaseGraph | None
    timeout: timedelta | None
    expected_within: timedelta | None
    event_types: tuple[type[Event], ...]
    #: The gate of each step that has one, by the step's name.
    gates: dict[str, Gate]
    has_locks: bool
    recheck_after: tuple[timedelta, ...]
    search_paths: Paths
    #: The test helpers add functions here to inject faults.
    interceptors: list[Interceptor] = field(default_factory=list)
    question_interceptors: list[QuestionInterceptor] = field(default_factory=list)

    @property
    def events(self) -> dict[str, type[Event]]:
        return {event.event_name: event for event in self.event_types}

    @property
    def queue(self) -> str:
        return self.saga.queue or config().QUEUE

    def queue_of(self, step_name: str) -> str:
        step = self.steps.get(step_name)
        return (step and step.queue) or self.queue

    def in_doubt_on(self, step: BaseStep[Any]) -> tuple[type[BaseException], ...] | None:
        """Returns the `in_doubt_on` of the step, or else of the saga or the settings. None means the default rule."""
        if step.in_doubt_on is not DEFAULT_DOUBT:
            return step.in_doubt_on
        # A value that is not exception types is the user's own attribute, which happens to have this name.
        return self.saga.in_doubt_on if are_exception_types(self.saga.in_doubt_on) else config().IN_DOUBT_ON

    def outage_policy(self, step: BaseStep[Any] | None, *, undoing: bool) -> Retry | None:
        """Returns the policy that `RETRY_OUTAGES` gives to an action for which the user has set none."""
        if not config().RETRY_OUTAGES:
            return None
        if undoing:
            is_default = self.saga.compensation_retry is Declaration.compensation_retry
            return OUTAGE_UNDO_RETRY if is_default and not (step and step.compensation_retry) else None
        return None if self.saga.retry or (step and step.retry) else OUTAGE_RETRY

    def operator_permission(self, step_name: str, phase: str, event_type: type[Event]) -> str:
        """Returns the permission that an operator needs to answer this wait with this event, or '' if it names none."""
        steps = [self.steps.get(step_name)]
        if not step_name and self.graph is not None and phase in self.graph.exits:
            steps = [way.step for way in self.graph.on_event(phase, event_type.event_name)]
        return next(filter(None, map(permission_of, steps)), "")

    def queues(self) -> set[str]:
        return {self.queue} | {step.queue for step in self.steps.values() if step.queue}

    def require_queues(self) -> None:
        for queue in self.queues():
            require_queue(queue, f"The saga {self.name!r}")

    def awaited(self, step_name: str, phase: str) -> list[type[Event]]:
        """Returns the event types that a saga waits for at this step, or in this phase if no step is named."""
        if step_name:
            step = self.steps.get(step_name)
            return [event_type_of(step)] if isinstance(step, WaitFor) else []
        ways = self.graph.exits.get(phase, []) if self.graph else []
        return list(dict.fromkeys(way.on for way in ways if way.on))


def permission_of(step: BaseStep[Any] | None) -> str:
    """Anything but text is an attribute of the user's that happens to have this name."""
    return step.operator_permission if isinstance(step, WaitFor) and isinstance(step.operator_permission, str) else ""


def event_type_of(step: WaitFor[Any, Any]) -> type[Event]:
    event_type: type[Event] = type_arguments(type(step), WaitFor)[1]
    return event_type


def build(cls: type[Declaration[Any]], *, steps: Any = (), graph: PhaseGraph | None = None) -> Blueprint:
    """Check a declaration, and raise `DefinitionError` for its first mistake."""
    name = check_name(cls.name, f"{cls.__name__}.name")
    saga = cls()
    context_type = type_arguments(cls, Declaration)[0]
    if not (isinstance(context_type, type) and issubclass(context_type, SagaContext)):
        raise DefinitionError(
            f"{name} does not name its context: declare it as in `class {cls.__name__}(Saga[MyContext])`, "
            "with a subclass of SagaContext."
        )
    _check_options(name, saga)
    for label, value in (("steps", steps), ("retired_steps", saga.retired_steps), ("middleware", saga.middleware)):
        if not isinstance(value, list | tuple):
            raise DefinitionError(f"{name}: `{label}` must be a list, not {value!r}.")
    if (count := sum(1 for _ in walk(steps))) > MAX_STEPS:
        raise DefinitionError(f"{name} has {count:,} steps; a saga can have at most {MAX_STEPS:,}.")
    if not all(map(callable, saga.middleware)):
        raise DefinitionError(f"{name}: `middleware` must list functions, not {saga.middleware!r}.")

    transitions = graph.transitions if graph else ()
    # One instance may serve several transitions.
    on_transitions = {id(each.step): each.step for each in transitions if each.step is not None}
    current = list(walk([*steps, *on_transitions.values()]))
    # A retired group may contain steps that are still in use elsewhere in the saga.
    live = {getattr(step, "name", None) for step in current}
    inner = [step for each in saga.retired_steps for step in list(walk([each]))[1:]]
    retired = [*saga.retired_steps, *(step for step in inner if getattr(step, "name", "") not in live)]
    by_name = _index_steps(name, context_type, [*current, *retired])
    _check_children(name, by_name.values())
    layout = lay_out(steps)
    for transition in transitions:
        _check_transition(f"{name}: {transition!r}", transition)
    if graph is not None and graph.has_commit and (group := next(filter(holds_clean_up, current), None)):
        raise DefinitionError(
            f"{name} has a commit, so the branches of {group.name} cannot hold an `always_undo` step. "
            "Set `always_undo` on the whole group, or take the step out of it."
        )

    step_rules = {step.name: _rules_of(step, saga) for step in by_name.values()}
    has_questions = any(each.verifies_execute or each.verifies_compensate for each in step_rules.values())
    has_clean_up = any(each.always_undo for each in step_rules.values())
    has_new_transition = any(each.commit or each.at or each.on_failure is not None for each in transitions)
    return Blueprint(
        name=name,
        saga=saga,
        context_type=context_type,
        plan=layout.plan,
        shape=layout.shape,
        steps=by_name,
        rules=SagaRules(
            steps=step_rules,
            has_questions=has_questions,
            has_clean_up=has_clean_up,
            needs_new_worker=has_questions or has_clean_up or has_new_transition,
            hooks=frozenset(hook for hook in HOOKS.values() if overrides(saga, Declaration, hook)),
            continue_compensating=saga.continue_compensating,
            retry=saga.retry or NO_RETRY,
            compensation_retry=saga.compensation_retry,
            phases={phase: phase in graph.final for phase in graph.exits} if graph else {},
        ),
        graph=graph,
        timeout=None if saga.timeout is None else to_timedelta(saga.timeout, name, DefinitionError),
        expected_within=_expected_within(saga),
        event_types=_event_types(name, saga, by_name.values(), [each.on for each in transitions if each.on]),
        # Anything but a Gate is an attribute of the user's that happens to have this name.
        gates={step.name: step.gate for step in by_name.values() if isinstance(step.gate, Gate)},
        has_locks=_has_method(saga, Declaration, "locks"),
        recheck_after=_recheck_after(saga) if any(each.verifies_compensate for each in step_rules.values()) else (),
        search_paths=checked_paths(name, context_type, saga.search_fields),
    )


def _has_method(holder: object, base: type, name: str) -> bool:
    """Says whether the user defines this method. An attribute that cannot be called with a context does not count."""
    try:
        inspect.signature(getattr(holder, name)).bind(None)
    except (TypeError, ValueError):
        return False
    return overrides(holder, base, name)


def _expected_within(saga: Declaration[Any]) -> timedelta | None:
    """Anything but a duration is an attribute of the user's that happens to have this name."""
    if type(given := saga.expected_within) not in (timedelta, int, float):
        return None
    return to_timedelta(given, f"{saga.name}: `expected_within`", DefinitionError, positive=True)


def _recheck_after(saga: Declaration[Any]) -> tuple[timedelta, ...]:
    label = f"{saga.name}: `recheck_after`"
    if not isinstance(saga.recheck_after, list | tuple):
        raise DefinitionError(f"{label} must be a list of durations, not {saga.recheck_after!r}.")
    return tuple(to_timedelta(each, label, DefinitionError, positive=True) for each in saga.recheck_after)


def _questions_of(step: BaseStep[Any], saga: str) -> dict[str, Any]:
    """An atomic step is never in doubt, and a group makes no call of its own, so neither is asked."""
    names = [name for name in ("verify_execute", "verify_compensate") if _has_method(step, BaseStep, name)]
    if not names or step.atomic or not isinstance(step, Step | WaitFor):
        return {}
    owner = f"{saga}, step {step.name}"
    settle_time = to_timedelta(step.settle_time, f"{owner}: `settle_time`", DefinitionError)
    verify_timeout = to_timedelta(step.verify_timeout, f"{owner}: `verify_timeout`", DefinitionError, positive=True)
    if verify_timeout < settle_time:
        raise DefinitionError(f"{owner}: `verify_timeout` is shorter than `settle_time`, so no False would ever count.")
    return {
        "verifies_execute": "verify_execute" in names,
        "verifies_compensate": "verify_compensate" in names,
        "settle_time": settle_time,
        "verify_timeout": verify_timeout,
    }


def _check_options(owner: str, holder: Declaration[Any] | BaseStep[Any]) -> None:
    for option in "retry", "compensation_retry":
        policy = getattr(holder, option)
        optional = option == "retry" or isinstance(holder, BaseStep)
        if not isinstance(policy, Retry) and not (optional and policy is None):
            raise DefinitionError(f"{owner}: `{option}` must be a Retry, not {policy!r}.")
    if holder.timeout is not None:
        to_timedelta(holder.timeout, f"{owner}: `timeout`", DefinitionError, positive=True)
    if holder.queue is not None:
        check_name(holder.queue, f"{owner}: `queue`")


def _index_steps(saga: str, context_type: type[SagaContext], steps: Sequence[Any]) -> dict[str, BaseStep[Any]]:
    by_name: dict[str, BaseStep[Any]] = {}
    for step in steps:
        if isinstance(step, type) and issubclass(step, BaseStep):
            raise DefinitionError(f"{saga}: steps are instances, so write {step.__name__}(), with brackets.")
        if not isinstance(step, Step | WaitFor | Sleep | SubSaga | ForEach | Parallel | If):
            raise DefinitionError(f"{saga}: {step!r} is not a Step, a WaitFor or a Sleep, nor a group or an If.")
        if check_name(step.name, f"{saga}: a step's name") in by_name:
            raise DefinitionError(
                f"{saga} has two steps named {step.name!r}. Give one another name, "
                f"as in {type(step).__name__}(name=...)."
            )
        _check_step(f"{saga}, step {step.name}", step, context_type)
        by_name[step.name] = step
    return by_name


def _check_step(owner: str, step: BaseStep[Any], context_type: type[SagaContext]) -> None:
    _check_options(owner, step)
    check_nesting(owner, step)
    wanted = type_arguments(type(step), BaseStep)[0]
    if isinstance(wanted, type) and wanted is not Any and not issubclass(context_type, wanted):
        raise DefinitionError(
            f"{owner} is written for {wanted.__name__}, but the saga's context is {context_type.__name__}."
        )
    if not are_exception_types(step.in_doubt_on):
        raise DefinitionError(f"{owner}: `in_doubt_on` must be a tuple of exception types.")
    if isinstance(step.gate, Gate) and not isinstance(step, Step | WaitFor):
        raise DefinitionError(f"{owner} makes no call of its own, so it cannot set `gate`. Set that on a step.")
    if isinstance(step, Step) and not overrides(step, Step, "execute"):
        raise DefinitionError(f"{owner} has no `execute` method.")
    if isinstance(step, WaitFor):
        if not is_event_type(event_type_of(step)):
            raise DefinitionError(f"{owner} does not name its event: declare it as WaitFor[MyContext, MyEvent].")
        if step.wait_timeout is not None:
            to_timedelta(step.wait_timeout, f"{owner}: `wait_timeout`", DefinitionError)


def child_of(step: BaseStep[Any]) -> Blueprint | None:
    """Returns the blueprint of the saga that a `SubSaga` or a `ForEach` runs, and None for any other step."""
    blueprint_of = getattr(step.saga, "_blueprint", None) if isinstance(step, SubSaga | ForEach) else None
    return blueprint_of() if blueprint_of else None


def with_descendants(steps: Iterable[BaseStep[Any]], seen: set[str] | None = None) -> Iterator[BaseStep[Any]]:
    """Yields the steps, the steps nested in them, and the steps of the child sagas that they run."""
    seen = set() if seen is None else seen
    for step in walk(list(steps)):
        yield step
        if (child := child_of(step)) is not None and child.name not in seen:
            seen.add(child.name)
            yield from with_descendants(child.steps.values(), seen)


def asks_providers(blueprint: Blueprint) -> bool:
    """Says whether any step of the saga, or of its descendants, has a question."""
    below = map(child_of, with_descendants(blueprint.steps.values()))
    return any(each.rules.has_questions for each in (blueprint, *below) if each is not None)


def _check_children(saga: str, steps: Iterable[BaseStep[Any]]) -> None:
    for step in steps:
        owner = f"{saga}, step {step.name}"
        if isinstance(step, SubSaga | ForEach):
            given = getattr(step, "saga", None)
            if not (isinstance(given, type) and issubclass(given, Declaration) and "name" in vars(given)):
                raise DefinitionError(f"{owner}: `saga` must be a saga class that has a `name`, not {given!r}.")
            wanted = type_arguments(type(step), SubSaga if isinstance(step, SubSaga) else ForEach)[1]
            child = child_of(step)
            if child and isinstance(wanted, type) and wanted is not Any and wanted is not child.context_type:
                raise DefinitionError(
                    f"{owner} makes a {wanted.__name__}, but the context of {child.name} is "
                    f"{child.context_type.__name__}."
                )
        if isinstance(step, Group):
            inside: set[str] = set()
            list(with_descendants([step], inside))
            if saga in inside:
                raise DefinitionError(f"{saga} contains itself, through {step.name}. Use a ForEach for repetition.")
            if (is_optional(step) or is_always_undone(step)) and (final := _final_part_of(step)):
                option = "is optional" if is_optional(step) else "sets `always_undo`"
                raise DefinitionError(f"{owner} {option}, but holds {final}.")


def _final_part_of(group: BaseStep[Any]) -> str:
    """Names the first thing in a group that can keep it from being undone, or returns '' if there is none."""
    for step in with_descendants([group]):
        if step.irreversible:
            return f"the irreversible step {step.name}"
        if (child := child_of(step)) is not None and child.graph is not None and child.graph.has_commit:
            return f"the machine {child.name}, which has a commit"
    return ""


def _check_transition(owner: str, transition: Transition[Any]) -> None:
    step, on = transition.step, transition.on
    if transition.on_failure is not None and isinstance(step, Group | If) and (final := _final_part_of(step)):
        raise DefinitionError(f"{owner} has on_failure=, but its step {step.name} holds {final}.")
    if isinstance(step, Sleep):
        raise DefinitionError(f"{owner} has a Sleep as its step. Use a phase and Transition(after=).")
    if isinstance(step, WaitFor):
        wanted = event_type_of(step)
        if on is None or not issubclass(on, wanted):
            raise DefinitionError(f"{owner} has the step {step.name}, which takes a {wanted.__name__}.")
        if step.wait_timeout is not None:
            raise DefinitionError(f"{owner}: {step.name} sets `wait_timeout`. Use Transition(after=).")


def _rules_of(step: BaseStep[Any], saga: Declaration[Any]) -> StepRules:
    return StepRules(
        kind=kind_of(step),
        undoable=isinstance(step, Group) or overrides(step, BaseStep, "compensate"),
        conditional=isinstance(step, If) or overrides(step, BaseStep, "applies"),
        atomic=step.atomic,
        irreversible=step.irreversible,
        always_undo=is_always_undone(step),
        holds_clean_up=holds_clean_up(step),
        waits=isinstance(step, WaitFor | Sleep),
        retry=step.retry or saga.retry or NO_RETRY,
        compensation_retry=step.compensation_retry or saga.compensation_retry,
        **_questions_of(step, saga.name),
    )


def _event_types(
    name: str, saga: Declaration[Any], steps: Iterable[BaseStep[Any]], on: list[type[Event]]
) -> tuple[type[Event], ...]:
    types = [*on, *(event_type_of(step) for step in steps if isinstance(step, WaitFor))]
    if saga.starts_on is not None:
        if not is_event_type(saga.starts_on):
            raise DefinitionError(f"{name}: `starts_on` must be a subclass of Event, not {saga.starts_on!r}.")
        if not overrides(saga, Declaration, "context_from"):
            raise DefinitionError(f"{name} sets `starts_on`, so it needs a method context_from(self, event).")
        types.append(saga.starts_on)
    by_name: dict[str, type[Event]] = {}
    for event in types:
        if by_name.setdefault(event.event_name, event) is not event:
            raise DefinitionError(f"{name} listens for two events named {event.event_name!r}. Set `event_name`.")
    return tuple(by_name.values())
