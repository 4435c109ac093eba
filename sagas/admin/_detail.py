"""Builds the template context of a saga's detail page."""

from typing import Any

from django.http import HttpRequest
from django.utils.translation import gettext as _

from sagas.admin import _bulk, _display, _holds, _machines
from sagas.admin._about import link_back
from sagas.admin._operator import OperatorAdmin
from sagas.admin._repairs import REPAIRS
from sagas.definition import registry
from sagas.definition.blueprint import asks_providers
from sagas.definition.states import ACTIVE, Direction, SagaState
from sagas.engine.erasure import why_not_erase
from sagas.engine.progress import Progress
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.erased import is_erased
from sagas.models.limits import LOCKS, AdmissionState
from sagas.models.progress import BY_A_CHILD, progress_of
from sagas.models.recheck import Recheck
from sagas.operations._base import WHY_NOT
from sagas.reporting import holds
from sagas.reporting.answers import last_answers
from sagas.reporting.export import events_of
from sagas.reporting.steps import steps_of
from sagas.reporting.summary import summarize
from sagas.reporting.trees import Drawing
from sagas.serialization.document import shown
from sagas.store.trees import descendants_of, label_of, troubled_below

_MOST_ENTRIES = 200
_MOST_EVENTS = 50
_MOST_CHANGES = 20
_MOST_STUCK = 10


def context_for(admin: OperatorAdmin, request: HttpRequest, row: SagaInstance) -> dict[str, Any]:
    p, blueprint = progress_of(row), registry.blueprints.get(row.saga_type)
    steps = steps_of(row, p)
    latest = list(row.history.order_by("-pk")[: _MOST_ENTRIES + 1])
    events = list(events_of(row).order_by("-pk")[: _MOST_EVENTS + 1])
    graph = blueprint.graph if blueprint and row.phase else None
    troubled = troubled_below(row, p).exclude(failure=BY_A_CHILD).defer("context_json", "input_json")
    stuck = list(troubled.order_by("pk")[: _MOST_STUCK + 1])
    _display.attach_assignees([row])
    sees_all, drawing = not admin.is_only_approver(request), Drawing(row, p, steps)
    successor, mail = _successor(admin, request, row), _bulk.unsent_mail(row)
    return {
        "successor": successor and {"row": successor, "url": admin.url("change", successor.pk)},
        "unsent_mail": mail,
        "title": str(row),
        "saga": row,
        "summary": summarize(row, p, steps),
        "live": row.state in ACTIVE
        or row.due_at is not None
        or _is_being_rechecked(row, latest)
        or bool(mail and mail.due_at),
        "code_is_gone": blueprint is None,
        "hook_error": p.hook.error,
        "buttons": [
            {"name": repair.name, "label": repair.label_for(p), "url": admin.url(repair.name, row.pk)}
            for repair in REPAIRS.values()
            if _is_offered(repair.name, row, p) and admin.may(request, repair.name, row)
        ],
        "steps": steps,
        "answers": last_answers(row, p) if blueprint is None or asks_providers(blueprint) else [],
        "parts": drawing.parts,
        "steps_are_cut": drawing.is_cut,
        "committed": p.machine.committed_steps,
        "committed_at": p.machine.committed_at,
        "list_url": admin.url("changelist"),
        "stuck": [
            {"row": each, "label": label_of(each), "url": admin.url("change", each.pk)} for each in stuck[:_MOST_STUCK]
        ],
        "any_is_stuck": any(each.failure for each in stuck),
        "stuck_are_cut": len(stuck) > _MOST_STUCK,
        "parent_url": admin.url("change", row.parent_id) if row.parent_id and sees_all else "",
        "root_url": admin.url("change", row.root_id) if row.root_id != row.parent_id else "",
        "label": label_of(row),
        "machine": graph and _machines.draw(graph, {row.phase: _("it is here")}, row.phase, p.wait.dates),
        "type_url": blueprint and sees_all and admin.type_url(row.saga_type),
        "holds": _holds.shown(admin, request, _holds_of(admin, request, row, p)),
        "timeline": [_entry(admin, entry) for entry in reversed(latest[:_MOST_ENTRIES])],
        "timeline_is_cut": len(latest) > _MOST_ENTRIES,
        "events": [{"row": each, "payload": _display.json_value(each.payload)} for each in events[:_MOST_EVENTS][::-1]],
        "events_are_cut": len(events) > _MOST_EVENTS,
        "fields": [(name, _display.json_value(value)) for name, value in shown(row.context_json).items()],
        "is_erased": is_erased(row),
        "took": _display.span(row.completed_at - row.created_at) if row.completed_at else "",
        "about": link_back(admin.admin_site, request, row),
        "download_url": admin.url("download", row.pk),
        "restarted_from_url": admin.url("change", row.restarted_from_id) if row.restarted_from_id else "",
    }


def _is_offered(operation: str, row: SagaInstance, p: Progress) -> bool:
    if operation == "erase":  # Its full check reads the whole tree, so that is left to the confirmation.
        return row.parent_id is None and not why_not_erase(p)
    return not WHY_NOT[operation](row, p)


def _successor(admin: OperatorAdmin, request: HttpRequest, row: SagaInstance) -> SagaInstance | None:
    if row.state != SagaState.COMPENSATED or row.holds_key:
        return None
    return admin.get_queryset(request).filter(restarted_from=row).defer("context_json", "input_json").first()


def _is_being_rechecked(row: SagaInstance, latest: list[HistoryEntry]) -> bool:
    if not (latest and latest[0].outcome == HistoryEntry.Outcome.RECHECK):
        return False
    return Recheck.objects.filter(saga=row.root_id or row.pk, undos_of=None, due_at__isnull=False).exists()


def _holds_of(admin: OperatorAdmin, request: HttpRequest, row: SagaInstance, p: Progress) -> list[holds.Hold]:
    """Lists whatever holds back the saga or its children, and the locks that the saga holds."""
    below = descendants_of(row, p).filter(place=AdmissionState.WAITING).order_by().values_list("barrier", flat=True)
    names, sagas = {*below.distinct(), *[row.barrier] * holds.is_held(row)} - {LOCKS}, admin.get_queryset(request)
    found = [hold for hold in holds.gates_and_pauses(sagas) if hold.barrier in names] if names else []
    found = [hold for hold in found if hold.value in (None, row.lane) or not holds.is_held(row)]
    return [*found, *holds.locks_of(row, sagas)]


def _entry(admin: OperatorAdmin, entry: HistoryEntry) -> dict[str, Any]:
    changes, is_restart = entry.changes, entry.outcome == HistoryEntry.Outcome.RESTART
    is_by_hand = entry.outcome == HistoryEntry.Outcome.MARK_DONE  # Its detail is the action's direction.
    is_undo = (entry.detail if is_by_hand else entry.direction) == Direction.COMPENSATE
    return {
        "row": entry,
        "subject": _("Undo %(step)s") % {"step": entry.step} if is_undo else entry.step,
        "detail": "" if is_by_hand else entry.detail,
        "duration": "" if entry.duration is None else _display.span(entry.duration),
        "link": admin.url("change", entry.detail) if is_restart else "",
        "changes": _display.changes(changes[:_MOST_CHANGES]),
        "more_changes": max(len(changes) - _MOST_CHANGES, 0),
    }
