from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from django.db import DEFAULT_DB_ALIAS, transaction

from sagas._facade import SagaType
from sagas._text import describe_exception
from sagas.definition.declaration import C
from sagas.definition.event import Event
from sagas.definition.rules import SagaRules
from sagas.definition.states import Direction
from sagas.models import SagaInstance
from sagas.models.routing import write_alias
from sagas.runtime.logs import logger
from sagas.testing._scenario import Fault, Kind, Scenario, Visit
from sagas.testing._tracing import trace

_FORWARD = (Kind.FAILS, Kind.DOUBT_BEFORE, Kind.DOUBT_AFTER, Kind.TWICE, Kind.CANCEL)
_BACKWARD = (Kind.FAILS, Kind.DOUBT_AFTER, Kind.TWICE)
_MOST_SHOWN = 5


def explore(
    saga: type[SagaType[C]],
    make_context: Callable[[], C | Mapping[str, Any]],
    invariant: Callable[[SagaInstance], object],
    *,
    events: Sequence[Event] = (),
    databases: Iterable[str] = (DEFAULT_DB_ALIAS,),
    thorough: bool = False,
) -> list[str]:
    """Run the saga once for each fault that it can meet, and check the invariant after each.

    `make_context` is called for each case, and should reset any fake that lives in memory; the sagas'
    database and `databases` are rolled back. `invariant` is given the saga once it is completed or
    compensated, and fails by raising or by returning False. `events` are sent as the saga waits for them.
    `thorough` adds a plain exception after each effect, a request that arrives after its undo, and a hook
    that is delivered twice.

    Returns the names of the cases. Raises `AssertionError`, with the fault and trace of each that failed.
    """
    __tracebackhide__ = True
    names: list[str] = []
    failures: list[str] = []
    aliases = {write_alias(), *databases}

    def run(*faults: Fault) -> Scenario:
        name = ", then ".join(map(str, faults)) or "no fault"
        with _rolled_back(aliases), _unlogged():
            scenario = Scenario(saga._blueprint(), saga.start(make_context()), faults, events)
            problem = scenario.play()
            story = trace(scenario.saga)
            if problem := problem or _breach(invariant, scenario.saga):
                failures.append(f"Case: {name}\nThe saga is {scenario.saga.state}. {problem}\n{story}")
        names.append(name)
        return scenario

    def repeat_hooks(scenario: Scenario, *faults: Fault) -> None:
        for visit in scenario.visits if thorough else ():
            if visit.direction == Direction.HOOK and visit.step not in hooks:
                hooks.add(visit.step)
                run(*faults, Fault(Kind.TWICE, visit))

    hooks: set[str] = set()
    plain = run()
    if not failures:
        repeat_hooks(plain)
    tried: set[tuple[Visit, Kind | None]] = set()
    for fault in () if failures else _first_faults(plain, saga._blueprint().rules, thorough=thorough):
        repeat_hooks(scenario := run(fault), fault)
        for undo in scenario.visits:
            # An undo meets different conditions after each fault of its own step, and after none.
            own = isinstance(fault.at, Visit) and fault.at.index == undo.index
            conditions = undo, fault.kind if own else None
            if undo.direction == Direction.COMPENSATE and conditions not in tried:
                tried.add(conditions)
                for kind in _BACKWARD:
                    repeat_hooks(run(fault, Fault(kind, undo)), fault, Fault(kind, undo))
    if failures:
        more = [f"And {len(failures) - _MOST_SHOWN} more."] if len(failures) > _MOST_SHOWN else []
        heading = f"{saga.name}: {len(failures)} of {len(names)} cases failed."
        raise AssertionError("\n\n".join([heading, *failures[:_MOST_SHOWN], *more]))
    return names


def _first_faults(plain: Scenario, rules: SagaRules, *, thorough: bool) -> Iterator[Fault]:
    for visit in plain.visits:
        if visit.direction == Direction.COMPENSATE:
            yield from (Fault(kind, visit) for kind in _BACKWARD)
        elif visit.direction == Direction.EXECUTE:
            yield from (Fault(kind, visit) for kind in _FORWARD)
            if thorough and not (step := rules.steps[visit.step]).atomic:
                yield Fault(Kind.RAISES_AFTER, visit)
                if step.undoable and not step.irreversible:
                    yield Fault(Kind.ARRIVES_LATE, visit)
    for rest in plain.rests:
        yield Fault(Kind.CANCEL_AT_REST, rest)
        if rest.awaits_event and rest.has_deadline:
            yield Fault(Kind.NO_EVENT, rest)


def _breach(invariant: Callable[[SagaInstance], object], saga: SagaInstance) -> str:
    try:
        return "The invariant returned False." if invariant(saga) is False else ""
    except Exception as error:
        return f"The invariant raised {describe_exception(error)}"


@contextmanager
def _unlogged() -> Iterator[None]:
    """What is logged is about our own faults, and a case that fails shows its history."""

    def drop(record: object) -> bool:
        return False

    logger.addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)


@contextmanager
def _rolled_back(aliases: Iterable[str]) -> Iterator[None]:
    with ExitStack() as stack:
        for alias in aliases:
            stack.enter_context(transaction.atomic(using=alias))
            stack.callback(transaction.set_rollback, True, using=alias)
        yield
