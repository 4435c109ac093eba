"""What the providers have said about sagas, as opposed to what the steps' calls returned."""

from dataclasses import dataclass
from datetime import datetime
from typing import Any

from django.db.models import Count, Max, Q
from django.utils.translation import gettext_lazy as _

from sagas.definition.states import Direction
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
#: An answer is out of date once the step has been done in this direction after it.
_OUT_OF_DATE = {
    ("verify_execute", "confirmed"): (
        Direction.COMPENSATE,
        _("It had happened. It has been undone since this answer."),
    ),
    ("verify_execute", "denied"): (Direction.EXECUTE, _("It had not happened. It has been done since this answer.")),
    ("verify_compensate", "denied"): (
        Direction.COMPENSATE,
        _("Something of it was left to undo. It has been undone since, and this answer is older than that undo."),
    ),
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
    #: The outcome of the question, or "out_of_date".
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
    asked = list(entries.defer("saga__context_json", "saga__input_json", "traceback"))
    done = _last_done(asked)
    return [_answer(row, entry, done) for entry in asked]


def _last_done(asked: list[HistoryEntry]) -> dict[tuple[Any, str, str], int]:
    """Maps a saga, a step and a direction to the last entry in which that succeeded, or was done by hand."""
    later = HistoryEntry.objects.filter(
        saga__in={entry.saga_id for entry in asked},
        step__in={entry.step for entry in asked},
        pk__gt=min((entry.pk for entry in asked), default=0),
        outcome__in=[HistoryEntry.Outcome.SUCCEEDED, HistoryEntry.Outcome.MARK_DONE],
    )
    found = later.values_list("saga", "step", "outcome", "direction", "detail").annotate(last=Max("pk"))
    return {
        # The detail of an action that was done by hand is its direction.
        (saga, step, detail if outcome == HistoryEntry.Outcome.MARK_DONE else direction): last
        for saga, step, outcome, direction, detail, last in found.order_by("last")
    }


def _answer(row: SagaInstance, entry: HistoryEntry, done: dict[tuple[Any, str, str], int]) -> Answer:
    said, where = (entry.detail, entry.outcome), "" if entry.saga_id == row.pk else label_of(entry.saga)
    if said in _OUT_OF_DATE:
        direction, sentence = _OUT_OF_DATE[said]
        if done.get((entry.saga_id, entry.step, direction), 0) > entry.pk:
            return Answer(entry.step, where, "out_of_date", sentence, entry.started_at)
    no_answer = _("It has not settled yet.") if entry.outcome == "unsettled" else _("The question failed.")
    return Answer(entry.step, where, entry.outcome, _SENTENCES.get(said, no_answer), entry.started_at)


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
