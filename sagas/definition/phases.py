"""Builds the graph of a state machine's phases, and checks it for mistakes."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

from sagas.definition.event import Event, is_event_type
from sagas.definition.names import check_name
from sagas.definition.states import SagaState
from sagas.definition.transition import Transition
from sagas.errors import DefinitionError

EXITS = (SagaState.COMPENSATING, SagaState.FAILED)


def stored_name(phase: Enum) -> str:
    """A phase is stored as its value if that is text, and otherwise as its name."""
    return phase.value if isinstance(phase.value, str) else phase.name


def leaves_machine(transition: Transition[Any]) -> bool:
    # The comparison is by identity, because a user's phase may equal the text "failed".
    return any(transition.to is exit_ for exit_ in EXITS)


@dataclass(frozen=True)
class PhaseGraph:
    initial: str
    final: frozenset[str]
    #: The transitions out of each phase, in the order of their declaration. The phases are in the enum's order.
    exits: dict[str, list[Transition[Any]]]
    deferred: tuple[type[Event], ...]
    transitions: tuple[Transition[Any], ...]

    def on_event(self, phase: str, event_name: str) -> list[Transition[Any]]:
        """Returns the transitions on this event in the order to try them. The one without a guard comes last."""
        found = [each for each in self.exits[phase] if each.on and each.on.event_name == event_name]
        return sorted(found, key=lambda each: each.guard is None)

    def timers(self, phase: str) -> list[Transition[Any]]:
        """Returns the transitions that are taken `after` a duration or `at` a date."""
        return [each for each in self.exits[phase] if each.on is None]

    def date_key(self, transition: Transition[Any]) -> str:
        """Names a transition with `at` in a stored saga, by where it leads. This is a stored format."""
        alike = [each for each in self.transitions if each.at and each.to is transition.to]
        return f"{stored_name(transition.to)}/{alike.index(transition)}"

    @property
    def has_commit(self) -> bool:
        return any(each.commit for each in self.transitions)


def build_graph(
    machine: str, phases: Any, initial: Any, final: Any, transitions: Sequence[Any], deferred: Sequence[Any]
) -> PhaseGraph:
    if not (isinstance(phases, type) and issubclass(phases, Enum)):
        raise DefinitionError(f"{machine}: `phases` must be an Enum class, not {phases!r}.")

    def member(value: Any, where: str) -> str:
        if not isinstance(value, phases):
            raise DefinitionError(f"{machine}: {where} names {value!r}, which is not in {phases.__name__}.")
        return stored_name(value)

    exits: dict[str, list[Transition[Any]]] = {
        check_name(stored_name(phase), f"{machine}: a phase"): [] for phase in phases
    }
    for transition in transitions:
        if not isinstance(transition, Transition):
            raise DefinitionError(f"{machine}: `transitions` holds {transition!r}, which is not a Transition.")
        if not leaves_machine(transition):
            member(transition.to, repr(transition))
        if transition.on_failure is not None:
            member(transition.on_failure, f"the on_failure of {transition!r}")
        for source in transition.sources:
            exits[member(source, repr(transition))].append(transition)
    if not all(map(is_event_type, deferred)):
        raise DefinitionError(f"{machine}: `deferred` must list subclasses of Event, not {deferred!r}.")

    finals = final if isinstance(final, Iterable) and not isinstance(final, Enum) else [final]
    graph = PhaseGraph(
        initial=member(initial, "`initial`"),
        final=frozenset(member(phase, "`final`") for phase in finals),
        exits=exits,
        deferred=tuple(deferred),
        transitions=tuple(transitions),
    )
    if mistakes := list(_mistakes(graph)):
        raise DefinitionError(f"{machine}: {'; '.join(mistakes)}.")
    return graph


def reachable_from(graph: PhaseGraph, start: str, *, without_commit: bool = False) -> set[str]:
    seen, frontier = {start}, [start]
    while frontier:
        ways = graph.exits[frontier.pop()]
        onward = {stored_name(way.to) for way in ways if not (leaves_machine(way) or (without_commit and way.commit))}
        onward |= {stored_name(way.on_failure) for way in ways if way.on_failure is not None}
        frontier.extend(onward - seen)
        seen |= onward
    return seen


def _mistakes(graph: PhaseGraph) -> Iterable[str]:
    reachable = reachable_from(graph, graph.initial)
    ends = graph.final | {phase for phase, ways in graph.exits.items() if any(map(leaves_machine, ways))}
    for phase, ways in graph.exits.items():
        if phase not in reachable:
            yield f"the phase {phase!r} cannot be reached from {graph.initial!r}"
        if phase in graph.final:
            if ways:
                yield f"the phase {phase!r} is final, so {ways[0]!r} can never be taken"
        elif not any(way.on or way.guard is None for way in ways):
            yield f"the phase {phase!r} has no way out: give it an event or an unguarded timer, or make it final"
        elif not ends & reachable_from(graph, phase):
            yield f"the phase {phase!r} has no way out to a final phase, to compensation or to failed"
        unguarded = Counter(way.on.__name__ if way.on else "a timer" for way in ways if not (way.guard or way.at))
        for trigger, count in unguarded.items():
            if count > 1:
                yield f"the phase {phase!r} has {count} unguarded transitions on {trigger}"
    for event in graph.deferred:
        if not any(transition.on is event for transition in graph.transitions):
            yield f"{event.__name__} is deferred, but no transition is on it"
