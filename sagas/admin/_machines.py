"""Lays out the drawing of a state machine: a box for each phase, with a line and an arrow for each transition."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from django.utils import timezone
from django.utils.text import Truncator

from sagas._durations import LATEST
from sagas.definition.phases import PhaseGraph, leaves_machine, stored_name
from sagas.reporting.mermaid import failure_words, words_for

#: These sizes are in pixels. The text is monospaced, so that its width is known.
_LETTER, _HEAD, _LINE, _GAP, _LANE = 8, 32, 22, 14, 14
_MOST_LETTERS = 64


@dataclass
class _Box:
    name: str
    kind: str
    note: str = ""
    y: int = 0
    height: int = 0
    ways: list[dict[str, Any]] = field(default_factory=list)


def draw(
    graph: PhaseGraph, notes: Mapping[str, str], current: str = "", dates: Mapping[str, datetime] | None = None
) -> dict[str, Any]:
    """Returns the boxes and arrows for the template. `notes` are shown beside the names of the phases.

    `dates` are those that the current phase is waiting for.
    """
    boxes: dict[tuple[bool, str], _Box] = {}
    for phase in dict.fromkeys([graph.initial, *graph.exits]):
        kind = "current" if phase == current else "final" if phase in graph.final else "phase"
        boxes[False, phase] = _Box(phase, kind, notes.get(phase, ""))
    for phase, ways in graph.exits.items():
        for way in ways:
            target = leaves_machine(way), stored_name(way.to)
            boxes.setdefault(target, _Box(target[1], "exit"))
            trigger, guard, step = words_for(way)
            trigger = trigger.removesuffix(", 0:00:00")  # Whole days need no time of day.
            if way.at and phase == current and (date := (dates or {}).get(graph.date_key(way))):
                trigger = f"at {timezone.localtime(min(date, LATEST)):%Y-%m-%d %H:%M}"
            text = " ".join(filter(None, [trigger, guard])) + (f": {step}" if step else "")
            boxes[False, phase].ways.append(_way(phase, target, text))
            if way.on_failure is not None:
                failure = _way(phase, (False, stored_name(way.on_failure)), failure_words(way))
                boxes[False, phase].ways.append({**failure, "is_failure": True})
    y, letters = 2, 16
    for box in boxes.values():
        box.y, box.height = y, _HEAD + _LINE * len(box.ways) + 4 * bool(box.ways)
        y += box.height + _GAP
        letters = max(letters, len(box.name) + len(box.note) + 3, *(len(way["text"]) for way in box.ways))
        for number, line in enumerate(box.ways):
            line["y"] = box.y + _HEAD + _LINE * number + _LINE // 2
    edge = letters * _LETTER + 26
    lanes = _route([way for box in boxes.values() for way in box.ways], boxes, edge)
    return {"boxes": list(boxes.values()), "edge": edge, "width": edge + _LANE * (lanes + 2), "height": y - _GAP + 2}


def _way(phase: str, target: tuple[bool, str], text: str) -> dict[str, Any]:
    return {"text": Truncator(text).chars(_MOST_LETTERS), "title": f"{phase} → {target[1]}: {text}", "to": target}


def _route(ways: list[dict[str, Any]], boxes: Mapping[tuple[bool, str], _Box], edge: int) -> int:
    """Gives each arrow a path in a vertical lane beside the boxes, and returns the number of lanes.

    The arrows to one box share a lane. Short arrows get the inner lanes.
    """
    spans = {}
    for target, box in boxes.items():
        if heights := [way["y"] for way in ways if way["to"] == target]:
            spans[target] = min(*heights, box.y + _HEAD // 2), max(*heights, box.y + _HEAD // 2)
    lanes: list[list[tuple[int, int]]] = []
    for target, (top, bottom) in sorted(spans.items(), key=lambda each: each[1][1] - each[1][0]):
        free = (n for n, lane in enumerate(lanes) if all(bottom < start or top > end for start, end in lane))
        if (number := next(free, len(lanes))) == len(lanes):
            lanes.append([])
        lanes[number].append((top, bottom))
        x, y = edge + _LANE * (number + 2), boxes[target].y + _HEAD // 2
        for way in ways:
            if way["to"] == target:
                turn = 6 if y > way["y"] else -6
                way["path"] = (
                    f"M{edge} {way['y']}H{x - 6}q6 0 6 {turn}V{y - turn}q0 {turn} -6 {turn}H{edge + 2}m7 -4l-7 4l7 4"
                )
    return len(lanes) + 1
