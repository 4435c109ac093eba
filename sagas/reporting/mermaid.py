"""A saga's definition as a Mermaid flowchart."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from sagas.definition.blueprint import Blueprint, event_type_of
from sagas.definition.phases import PhaseGraph, leaves_machine, stored_name
from sagas.definition.step import Sleep, WaitFor
from sagas.definition.transition import Transition


def diagram(blueprint: Blueprint) -> str:
    lines = _machine(blueprint.graph) if blueprint.graph else _sequence(blueprint)
    return "\n    ".join(["flowchart TD", *lines])


def _quote(*lines: str) -> str:
    def escape(line: str) -> str:
        return "".join(c if c.isalnum() or c in " _.,:-" else f"#{ord(c)};" for c in line)

    return '"' + "<br>".join(escape(line) for line in lines if line) + '"'


def _sequence(blueprint: Blueprint) -> Iterator[str]:
    yield "started([start])"
    previous, fallback, sealed = "started", "compensated", False
    ends = {"completed"}
    for index, name in enumerate(blueprint.plan):
        step, rules, node = blueprint.steps[name], blueprint.rules.steps[name], f"step{index}"
        notes = [
            f"waits for {event_type_of(step).__name__}" if isinstance(step, WaitFor) else "",
            f"sleeps {step.until}" if isinstance(step, Sleep) and isinstance(step.until, timedelta) else "",
            "if it applies" if rules.conditional else "",
            "irreversible" if rules.irreversible else "",
        ]
        yield f"{previous} --> {node}[{_quote(name, *notes)}]"
        yield f"{node} -. fails .-> {fallback}"
        ends.add("failed" if sealed else "compensated")
        sealed |= rules.irreversible
        if sealed:
            fallback = "failed"
        elif rules.undoable:
            yield f"undo{index}[{_quote(f'undo {name}')}] -.-> {fallback}"
            fallback = f"undo{index}"
        previous = node
    yield f"{previous} --> completed"
    yield from (f"{end}([{end}])" for end in sorted(ends))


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


def _label(way: Transition[Any]) -> str:
    guard = getattr(way.guard, "__name__", "<guard>")
    return _quote(
        way.on.__name__ if way.on else f"after {way.after}",
        "" if way.guard is None else "guarded" if guard.startswith("<") else f"if {guard}",
        way.step.name if way.step else "",
    )
