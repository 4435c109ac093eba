"""`explore`, which runs a saga once for each fault that it can meet."""

import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from django.db import DEFAULT_DB_ALIAS, transaction

from sagas._facade import SagaType
from sagas._text import describe_exception
from sagas.definition.blueprint import Blueprint, child_of, with_descendants
from sagas.definition.declaration import C
from sagas.definition.event import Event
from sagas.definition.shape import Kind as StepKind
from sagas.definition.states import Direction
from sagas.errors import InvalidArgument
from sagas.models import SagaInstance
from sagas.models.routing import write_alias
from sagas.runtime.logs import logger
from sagas.testing._scenario import Fault, Kind, Scenario, Visit
from sagas.testing._tracing import trace

_FORWARD = (Kind.FAILS, Kind.DOUBT_BEFORE, Kind.DOUBT_AFTER, Kind.TWICE, Kind.CANCEL)
_BACKWARD = (Kind.FAILS, Kind.DOUBT_AFTER, Kind.TWICE)
_MOST_SHOWN = 5
_ROUNDS = 3
_QUIET_SECONDS = 2


def explore(
    saga: type[SagaType[C]],
    make_context: Callable[[], C | Mapping[str, Any]],
    invariant: Callable[[SagaInstance], object],
    *,
    events: Sequence[Event] = (),
    databases: Iterable[str] = (DEFAULT_DB_ALIAS,),
    thorough: bool = False,
    rounds: int | None = None,
) -> list[str]:
    """Run the saga once for each fault that it can meet, and check the invariant after each.

    `make_context` is called for each case, and should reset any fake that lives in memory; the sagas'
    database and `databases` are rolled back. `invariant` is given the saga once it is completed or
    compensated, and fails by raising or by returning False. `events` are sent as the saga waits for them.
    A saga whose steps have questions also meets answers that lag, late requests, and rechecks.

    `thorough` adds a plain exception after each effect, a request that arrives after its undo, and a hook
    that is delivered twice.

    A state machine that loops is cancelled once it has entered one phase more than `rounds` times. By default that is 3
    for a machine that has a commit or a date, or that would otherwise never end.

    Returns the names of the cases. Raises `AssertionError`, with the fault and trace of each that failed.
    """
    __tracebackhide__ = True
    names: list[str] = []
    failures: list[str] = []
    aliases, counter = {write_alias(), *databases}, _CaseCounter(saga.name)
    if rounds is not None and (type(rounds) is not int or rounds < 1):
        raise InvalidArgument(f"`rounds` must be a whole number, 1 or more, not {rounds!r}.")
    rounds = rounds or (_ROUNDS if _is_long_lived(saga._blueprint()) else None)

    def run(*faults: Fault, backwards: bool) -> Scenario:
        name = (", then ".join(map(str, faults)) or "no fault") + ", with the last child first" * backwards
        with _rolled_back(aliases), _unlogged():
            scenario = Scenario(saga.start(make_context()), faults, events, backwards=backwards, rounds=rounds)
            problem = scenario.play()
            story = trace(scenario.saga)
            if problem := problem or _violation(invariant, scenario.saga):
                failures.append(f"Case: {name}\nThe saga is {scenario.saga.state}. {problem}\n{story}")
        names.append(name)
        counter.show(len(names))
        return scenario

    search = _Search(thorough=thorough)
    for backwards in False, True:
        plain = run(backwards=backwards)
        if plain.is_endless and rounds is None:
            rounds, names[-1:], failures[-1:] = _ROUNDS, [], []
            plain = run(backwards=backwards)
        if not failures:
            search.from_plain(plain, partial(run, backwards=backwards))
        if failures or not plain.has_choice:
            break
    counter.close()
    if failures:
        more = [f"And {len(failures) - _MOST_SHOWN} more."] if len(failures) > _MOST_SHOWN else []
        heading = f"{saga.name}: {len(failures)} of {len(names)} cases failed."
        raise AssertionError("\n\n".join([heading, *failures[:_MOST_SHOWN], *more]))
    return names


def _is_long_lived(blueprint: Blueprint) -> bool:
    below = filter(None, map(child_of, with_descendants(blueprint.steps.values())))
    return any(way.commit or way.at for each in (blueprint, *below) if each.graph for way in each.graph.transitions)


class _CaseCounter:
    """Shows on a terminal how many cases have run, once the run has taken a while."""

    def __init__(self, name: str) -> None:
        self._name, self._quiet_until, self._is_shown = name, time.monotonic() + _QUIET_SECONDS, False

    def show(self, count: int) -> None:
        if time.monotonic() >= self._quiet_until and sys.stderr.isatty():
            print(f"\rExploring {self._name}: {count:,} cases", end="", file=sys.stderr, flush=True)
            self._is_shown = True

    def close(self) -> None:
        if self._is_shown:
            print(file=sys.stderr)


class _Search:
    """Tries each fault that the faultless run can meet, and then each fault of the undos and hooks that follow."""

    def __init__(self, *, thorough: bool) -> None:
        self._thorough = thorough
        self._tried: set[tuple[Visit, Kind | None]] = set()

    def from_plain(self, plain: Scenario, run: Callable[..., Scenario]) -> None:
        def run_and_repeat_hooks(*faults: Fault) -> Scenario:
            self._repeat_hooks(scenario := run(*faults), run, faults)
            return scenario

        self._repeat_hooks(plain, run, ())
        for fault in self._first_faults(plain):
            for undo in _sample(run_and_repeat_hooks(fault).visits, plain):
                # An undo is tried again after each kind of fault in its own step, because each leaves different
                # conditions. It is also tried once with no such fault.
                own = isinstance(fault.at, Visit) and fault.at.is_at(undo)
                if undo.direction == Direction.COMPENSATE and self._is_new(undo, fault.kind if own else None):
                    for kind in _faults_of_undo(undo):
                        run_and_repeat_hooks(fault, Fault(kind, undo))

    def _is_new(self, visit: Visit, after: Kind | None) -> bool:
        is_new = (visit, after) not in self._tried
        self._tried.add((visit, after))
        return is_new

    def _repeat_hooks(self, scenario: Scenario, run: Callable[..., Scenario], faults: Sequence[Fault]) -> None:
        for visit in _sample(scenario.visits, scenario) if self._thorough else ():
            if visit.direction == Direction.HOOK and self._is_new(replace(visit, index=0), None):
                run(*faults, Fault(Kind.TWICE, visit))

    def _first_faults(self, plain: Scenario) -> Iterator[Fault]:
        for visit in _sample(plain.visits, plain):
            if visit.direction == Direction.COMPENSATE:
                yield from (Fault(kind, visit) for kind in _faults_of_undo(visit))
            elif visit.direction == Direction.EXECUTE and (step := visit.rules) is not None:
                is_plain = step.kind is StepKind.STEP
                yield from (Fault(kind, visit) for kind in (_FORWARD if is_plain else (Kind.FAILS, Kind.CANCEL)))
                if step.verifies_execute:
                    yield Fault(Kind.LAGS, visit)
                if self._thorough and is_plain and not step.atomic:
                    yield Fault(Kind.RAISES_AFTER, visit)
                may_arrive_late = is_plain and step.undoable and not (step.atomic or step.irreversible)
                if may_arrive_late and (self._thorough or step.verifies_compensate):
                    yield Fault(Kind.ARRIVES_LATE, visit)
            if plain.asks:
                yield Fault(Kind.RECHECK, visit)
        for rest in plain.rests:
            yield Fault(Kind.CANCEL_AT_REST, rest)
            if plain.asks:
                yield Fault(Kind.RECHECK_AT_REST, rest)
            if rest.awaits_event and rest.has_deadline:
                yield Fault(Kind.NO_EVENT, rest)


def _faults_of_undo(undo: Visit) -> tuple[Kind, ...]:
    has_question = undo.rules is not None and undo.rules.verifies_compensate
    return (*_BACKWARD, Kind.DOUBT_BEFORE, Kind.LAGS, Kind.RECHECK) if has_question else _BACKWARD


def _sample(visits: list[Visit], plain: Scenario) -> list[Visit]:
    """Of the children that run the same step in one group, keeps only the first two and the last."""
    positions: dict[object, set[tuple[int, ...]]] = defaultdict(set)
    for visit in plain.visits:
        positions[visit.step, *(group for group, _ in visit.path)].add(tuple(place for _, place in visit.path))
    left_out = {key: set(sorted(places)[2:-1]) for key, places in positions.items()}
    return [
        visit
        for visit in visits
        if tuple(place for _, place in visit.path) not in left_out.get((visit.step, *(g for g, _ in visit.path)), ())
    ]


def _violation(invariant: Callable[[SagaInstance], object], saga: SagaInstance) -> str:
    try:
        return "The invariant returned False." if invariant(saga) is False else ""
    except Exception as error:
        return f"The invariant raised {describe_exception(error)}"


@contextmanager
def _unlogged() -> Iterator[None]:
    """Silences the log, which would only report the injected faults. A failing case shows its history instead."""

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
