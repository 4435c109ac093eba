"""Builds the template context of a saga type's page."""

from collections import Counter
from datetime import timedelta
from typing import Any
from urllib.parse import urlencode

from django.http import Http404, HttpRequest
from django.utils.translation import gettext as _

from sagas import _clock
from sagas.admin import _display, _holds, _machines
from sagas.admin._operator import OperatorAdmin
from sagas.definition import registry
from sagas.definition.states import Direction, SagaState
from sagas.models.instance import STATE_LABELS
from sagas.models.limits import TYPE
from sagas.reporting import holds, outlines


def context_for(admin: OperatorAdmin, request: HttpRequest) -> dict[str, Any]:
    if (blueprint := registry.blueprints.get(name := request.GET.get("name", ""))) is None:
        raise Http404(_("This server's code has no saga with this name."))
    visible = admin.get_queryset(request)
    sagas, list_url = visible.filter(saga_type=name), f"{admin.url('changelist')}?{urlencode({'saga_type': name})}"
    at_steps, in_phases = outlines.standing(sagas)
    attempts, is_sample = outlines.attempts_since(sagas, _clock.now() - timedelta(days=1))
    drawn = set()

    def part(box: outlines.Box) -> dict[str, Any]:
        drawn.add(box.name)
        here = f"{list_url}&{urlencode({'step': box.name})}"
        return {
            "box": box,
            "child_url": box.child and admin.type_url(box.child),
            "counts": [
                (state, label, _display.count(count), f"{here}&state={state}")
                for state, label in STATE_LABELS.items()
                if (count := at_steps[box.name][state])
            ],
            "figures": [
                _figures(found, is_undo=direction == Direction.COMPENSATE)
                for direction in (Direction.EXECUTE, Direction.COMPENSATE)
                if (found := attempts.get((box.name, direction)))
            ],
            "strands": [[part(each) for each in strand] for strand in box.strands],
        }

    graph = blueprint.graph
    declared = [way.step for way in graph.transitions if way.step] if graph else getattr(blueprint.saga, "steps", [])
    parts = [part(box) for box in outlines.boxes_of(blueprint, list({step.name: step for step in declared}.values()))]
    others = sorted({*at_steps, *(step for step, _direction in attempts)} - drawn - {""})
    gates = {gate.name for gate in blueprint.gates.values()}
    own = [hold for hold in holds.gates_and_pauses(visible) if hold.name in (gates if hold.kind == "gate" else [name])]
    is_paused = any(hold.kind == "type" and hold.state == "paused" for hold in own)
    notes = {phase: _phase_note(counts) for phase, counts in in_phases.items()}
    return {
        "title": name,
        "parts": parts,
        "others": [part(outlines.Box(step, [], "", "", False, [])) for step in others],
        "machine": graph and _machines.draw(graph, notes),
        "is_stopped": any(hold.state != "open" for hold in own),
        "holds": _holds.shown(admin, request, own),
        "button": _holds.switch_button(admin, request, TYPE + name, is_paused=is_paused),
        "list_url": list_url,
        "sample": _display.count(outlines.SAMPLE) if is_sample else "",
    }


def _phase_note(counts: Counter[str]) -> str:
    """A saga keeps its last phase when it fails or turns back, so those are counted apart."""
    failed, undoing = counts[SagaState.FAILED], counts[SagaState.COMPENSATING]
    parts = [
        (_("%(count)s here"), counts.total() - failed - undoing),
        (_("%(count)s failed"), failed),
        (_("%(count)s being undone"), undoing),
    ]
    return ", ".join(words % {"count": _display.count(count)} for words, count in parts if count)


def _figures(attempts: outlines.Attempts, *, is_undo: bool) -> dict[str, Any]:
    p50, p95 = (outlines.percentile(attempts.durations, share) for share in (0.5, 0.95))
    return {
        "is_undo": is_undo,
        "count": attempts.count,
        "failures": attempts.failures,
        # The percentage has a minimum, so that one failure among thousands is not shown as 0.
        "percent": max(100 * attempts.failures / attempts.count, 0.1 * bool(attempts.failures)),
        "p50": "" if p50 is None else _display.span(p50),
        "p95": "" if p95 is None else _display.span(p95),
    }
