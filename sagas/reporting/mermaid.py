"""Draws a saga's definition as a Mermaid flowchart."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from itertools import count
from typing import Any

from sagas.definition.blueprint import Blueprint, child_of, event_type_of, with_descendants
from sagas.definition.groups import ForEach, Group, If, Parallel
from sagas.definition.layout import is_always_undone, is_optional, parts_of, walk
from sagas.definition.phases import PhaseGraph, leaves_machine, stored_name
from sagas.definition.step import BaseStep, Sleep, WaitFor, overrides
from sagas.definition.transition import Transition


def diagram(blueprint: Blueprint) -> str:
    lines = _machine(blueprint.graph) if blueprint.graph else _sequence(blueprint)
    return "\n    ".join(["flowchart TD", *lines])


def _quote(*lines: str) -> str:
    def escape(line: str) -> str:
        return "".join(c if c.isalnum() or c in " _.,:-" else f"#{ord(c)};" for c in line)

    return '"' + "<br>".join(escape(line) for line in lines if line) + '"'


def _sequence(blueprint: Blueprint) -> Iterator[str]:
    chart = _Chart()
    yield "started([start])"
    last = chart.chain(blueprint.saga.steps, ["started -->"])  # type: ignore[attr-defined]
    yield from chart.lines
    clean_ups = [step for step in walk(blueprint.saga.steps) if is_always_undone(step)]  # type: ignore[attr-defined]
    for number, step in enumerate(reversed(clean_ups)):
        yield from (f"{tail} clean{number}[{_quote(f'clean up {step.name}')}]" for tail in last)
        last = [f"clean{number} -->"]
    yield from (f"{tail} completed" for tail in last)
    yield from (f"{end}([{end}])" for end in sorted(chart.ends))


class _Chart:
    """Collects the lines of a flowchart.

    A "tail" is the first half of an edge, whose target is not known yet. Undos are drawn for the saga's own plan, but
    not for the steps inside a group.
    """

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.ends = {"completed"}
        self._numbers = count()
        self._fallback, self._past_irreversible = "compensated", False

    def chain(self, steps: Sequence[BaseStep[Any]], tails: list[str], *, nested: bool = False) -> list[str]:
        for step in steps:
            number = next(self._numbers)
            node = f"step{number}"
            shape = f"{{{_quote(step.name)}}}" if isinstance(step, If) else f"[{_quote(step.name, *notes_on(step))}]"
            self.lines += [f"{tail} {node}{shape}" for tail in tails]
            if not nested:
                self._unwinding(step, number)
            tails = self._inside(step, node, nested)
        return tails

    def _inside(self, step: BaseStep[Any], node: str, nested: bool) -> list[str]:
        child = child_of(step)
        if isinstance(step, If):
            before = self._past_irreversible, self._fallback
            tails = self.chain(step.then, [f"{node} -->|then|"], nested=nested)
            after_then, (self._past_irreversible, self._fallback) = (self._past_irreversible, self._fallback), before
            tails += self.chain(step.otherwise, [f"{node} -->|otherwise|"], nested=nested)
            if after_then != (self._past_irreversible, self._fallback):
                self.lines.append(f"undo{node}{{{_quote(f'undo the arm of {step.name}')}}} -.-> {after_then[1]}")
                self.lines.append(f"undo{node} -.-> {self._fallback}")
                self._past_irreversible, self._fallback = self._past_irreversible and after_then[0], f"undo{node}"
            return tails
        if isinstance(step, Parallel):
            return [tail for branch in parts_of(step) for tail in self.chain(branch, [f"{node} -->"], nested=True)]
        if child is not None and child.graph is None:
            return self.chain(child.saga.steps, [f"{node} -->"], nested=True)  # type: ignore[attr-defined]
        return [f"{node} -->"]

    def _unwinding(self, step: BaseStep[Any], number: int) -> None:
        if not is_optional(step):
            self.lines.append(f"step{number} -. fails .-> {self._fallback}")
            self.ends.add("failed" if self._past_irreversible else "compensated")
        if isinstance(step, If):
            return
        self._past_irreversible |= any(each.irreversible for each in with_descendants([step]))
        if self._past_irreversible:
            self._fallback = "failed"
        elif isinstance(step, Group) or overrides(step, BaseStep, "compensate"):
            self.lines.append(f"undo{number}[{_quote(f'undo {step.name}')}] -.-> {self._fallback}")
            self._fallback = f"undo{number}"


def notes_on(step: BaseStep[Any]) -> list[str]:
    child = child_of(step)
    return [
        f"waits for {event_type_of(step).__name__}" if isinstance(step, WaitFor) else "",
        f"sleeps {step.until}" if isinstance(step, Sleep) and isinstance(step.until, timedelta) else "",
        f"{'for each:' if isinstance(step, ForEach) else 'runs'} {child.name}" if child else "",
        "in parallel" if isinstance(step, Parallel) else "",
        "if it applies" if overrides(step, BaseStep, "applies") else "",
        "optional" if is_optional(step) else "",
        "always undone" if is_always_undone(step) else "",
        "irreversible" if step.irreversible else "",
    ]


def _machine(graph: PhaseGraph) -> Iterator[str]:
    nodes = {phase: f"phase{index}" for index, phase in enumerate(graph.exits)}
    for phase, node in nodes.items():
        yield f"{node}([{_quote(phase)}])" if phase in graph.final else f"{node}[{_quote(phase)}]"
    yield f"started([start]) --> {nodes[graph.initial]}"
    for phase, ways in graph.exits.items():
        for way in ways:
            if leaves_machine(way):
                yield f"{nodes[phase]} -.->|{_label(way)}| {way.to.value}([{way.to.value}])"
            else:
                yield f"{nodes[phase]} -->|{_label(way)}| {nodes[stored_name(way.to)]}"
            if way.on_failure is not None:
                yield f"{nodes[phase]} -.->|{_quote(failure_words(way))}| {nodes[stored_name(way.on_failure)]}"


def _label(way: Transition[Any]) -> str:
    return _quote(*words_for(way))


def words_for(way: Transition[Any]) -> tuple[str, str, str]:
    """Describes a transition's trigger, its guard, and what it does."""
    guard, date = getattr(way.guard, "__name__", "<guard>"), getattr(way.at, "__name__", "<date>")
    timer = f"after {way.after}" if way.at is None else "at a date" if date.startswith("<") else f"at {date}"
    step = way.step.name + ", always undone" * is_always_undone(way.step) if way.step else ""
    return (
        way.on.__name__ if way.on else timer,
        "" if way.guard is None else "guarded" if guard.startswith("<") else f"if {guard}",
        ", ".join(filter(None, [step, "commit" * way.commit])),
    )


def failure_words(way: Transition[Any]) -> str:
    assert way.step is not None
    return f"if {way.step.name} fails"
