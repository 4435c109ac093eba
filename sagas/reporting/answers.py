"""What the providers have said about sagas, as opposed to what the steps' calls returned."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from django.db.models import Count, Max, Q
from django.utils.translation import gettext_lazy as _

from sagas.engine.progress import Mismatch, Progress
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.bulk import BulkAction
from sagas.models.recheck import Recheck
from sagas.store.trees import descendants_of, label_of

_MOST_ANSWERS = 50
_SENTENCES = {
    ("verify_execute", "confirmed"): _("It has happened, and it stands."),
    ("verify_execute", "denied"): _("It has not happened, or it no longer stands."),
    ("verify_compensate", "confirmed"): _("Nothing of it is left to undo."),
    ("verify_compensate", "denied"): _("Something of it is left to undo."),
}
_FINDINGS = {
    Mismatch.NOT_STANDING: _("%(step)s succeeded, but the provider says that it does not stand. Nothing was run."),
    Mismatch.STILL_STANDING: _("The provider says that something of %(step)s is left to undo. Nothing was run."),
    Mismatch.UNANSWERED: _("The provider gave no answer about %(step)s."),
}


@dataclass(frozen=True)
class Answer:
    step: str
    #: The label of the descendant that the step belongs to. It is empty for the saga's own steps.
    where: str
    outcome: str
    sentence: Any
    at: datetime


def last_answers(row: SagaInstance, p: Progress) -> list[Answer]:
    """Returns the last answer about each step of the saga and its descendants, the newest first."""
    questions = HistoryEntry.objects.filter(kind=HistoryEntry.Kind.QUESTION).exclude(outcome=HistoryEntry.Outcome.LATE)
    in_tree = Q(saga=row) | Q(saga__in=list(descendants_of(row, p).values_list("pk", flat=True)[:500]))
    latest = questions.filter(in_tree).order_by().values("saga", "step").annotate(last=Max("pk")).order_by("-last")
    if not (ids := [each["last"] for each in latest[:_MOST_ANSWERS]]):
        return []
    entries = HistoryEntry.objects.filter(pk__in=ids).select_related("saga").order_by("-pk")
    return [
        Answer(
            entry.step,
            "" if entry.saga_id == row.pk else label_of(entry.saga),
            entry.outcome,
            _SENTENCES.get((entry.detail, entry.outcome))
            or (_("It has not settled yet.") if entry.outcome == "unsettled" else _("The question failed.")),
            entry.started_at,
        )
        for entry in entries.defer("saga__context_json", "saga__input_json", "traceback")
    ]


def mismatches(p: Progress) -> list[str]:
    """Returns one sentence for each thing that needs attention although no action is stuck."""
    found = [
        _FINDINGS[each.kind] % {"step": p.plan[each.index]} for each in p.recheck.findings if not each.is_dismissed
    ]
    if p.recheck.warning:
        found.append(p.recheck.warning)
    if event := p.recheck.unhandled_event:
        found.append(_("The event %(event)s had to be handled, but was not.") % {"event": event})
    return found


def audit_counts(audit: BulkAction) -> dict[int | None, int]:
    """Counts an audit's sagas by their `RecheckResult`. Those that have none yet are counted under None."""
    return dict(Recheck.objects.filter(audit=audit).order_by().values_list("result").annotate(Count("pk")))
