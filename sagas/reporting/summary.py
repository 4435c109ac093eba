"""Summarizes a saga in a few sentences: what happened, what is still in effect, and what comes next."""

from collections import Counter
from dataclasses import dataclass, replace
from datetime import datetime

from django.db.models import Q
from django.utils import timezone
from django.utils.formats import date_format
from django.utils.text import Truncator, get_text_list
from django.utils.translation import gettext as _

from sagas import _clock
from sagas._conf import config
from sagas._durations import LATEST
from sagas._language import own_language
from sagas.definition import registry
from sagas.definition.shape import PLAIN
from sagas.definition.states import ACTIVE, Reason, SagaState
from sagas.engine.progress import OWED, Mark, Progress
from sagas.models import SagaInstance
from sagas.models.erased import is_erased
from sagas.models.instance import is_late
from sagas.models.progress import progress_of, turning_step
from sagas.reporting.answers import mismatches
from sagas.reporting.holds import is_held, shown_state, what_holds
from sagas.reporting.steps import Status, StepView
from sagas.reporting.trees import steps_in_tree
from sagas.store.trees import descendants_of, label_of

_IN_EFFECT = (Status.DONE, Status.OWED, Status.UNDO_FAILED, Status.UNDO_PENDING, Status.CLEANING_UP)
_IN_DOUBT = (Status.IN_DOUBT, Status.PENDING)
_MOST_NAMES = 5


@dataclass(frozen=True)
class Summary:
    happened: str
    in_effect: str
    next: str
    #: These sentences say what a recheck has found or that the saga is late, and come before the others.
    mismatches: tuple[str, ...] = ()
    #: The state as pages show it, and its label.
    state: tuple[str, str] = ("", "")

    def __str__(self) -> str:
        return " ".join(filter(None, [*self.mismatches, self.happened, self.in_effect, self.next]))


@own_language()
def summarize(row: SagaInstance, p: Progress, steps: list[StepView]) -> Summary:
    statuses = steps_in_tree(row, p, steps)
    raised = _counted(statuses, Status.NOT_UNDONE)
    warning = _("%(step)s raised and was not undone: check whether it took effect.") % {"step": ", ".join(raised)}
    in_effect = " ".join(filter(None, [_committed(p), _in_effect(p, statuses), warning if raised else ""]))
    if is_erased(row):
        happened = _happened(_with_erased_errors(p), in_part=bool(raised)) + " " + _("Its data has been erased.")
    else:
        happened = _happened(p, in_part=bool(raised))
    return Summary(happened, in_effect, _next(row, p), _mismatches(row, p), shown_state(row))


def _with_erased_errors(before: Progress) -> Progress:
    """Returns a copy with a word in the place of each error that a sentence quotes in brackets."""
    original_error = before.original_error or (_("error erased") if before.reason == Reason.STEP_FAILED else "")
    return replace(before, last_error=before.last_error or _("error erased"), original_error=original_error)


def _mismatches(row: SagaInstance, p: Progress) -> tuple[str, ...]:
    flagged = descendants_of(row, p).filter(Q(mismatch__isnull=False) | is_late()).defer("context_json", "input_json")
    below = [
        f"{label_of(each)}: {sentence}"
        for each in flagged[:_MOST_NAMES]
        for sentence in (*mismatches(progress_of(each)), *_lateness(each))
    ]
    return (*mismatches(p), *_lateness(row), *below)[:_MOST_NAMES]


def _lateness(row: SagaInstance) -> list[str]:
    if row.expected_by is None or row.completed_at is not None or row.expected_by >= _clock.now():
        return []
    return [
        _("It is late: it was expected to end by %(when)s. Nothing is undone for that.")
        % {"when": _time(row.expected_by)}
    ]


def _committed(p: Progress) -> str:
    if not p.machine.committed_steps:
        return ""
    return _("Committed, and never undone: %(steps)s.") % {"steps": _names(list(p.machine.committed_steps), _("and"))}


def _counted(statuses: Counter[tuple[str, Status]], *wanted: Status) -> list[str]:
    counts: Counter[str] = Counter()
    for (name, status), count in statuses.items():
        if status in wanted:
            counts[name] += count
    times = _("%(step)s (%(count)s times)")
    return [name if count == 1 else times % {"step": name, "count": f"{count:,}"} for name, count in counts.items()]


def awaited_names(row: SagaInstance) -> list[str]:
    """Returns the names of the events that the saga is waiting for."""
    blueprint = registry.blueprints.get(row.saga_type)
    if blueprint is None or row.state != SagaState.WAITING:
        return []
    return [event.event_name for event in blueprint.awaited(row.current_step, row.phase)]


def _brief(error: str) -> str:
    return Truncator(error.strip().partition("\n")[0].rstrip(".")).chars(160)


def _time(moment: datetime) -> str:
    return date_format(timezone.localtime(min(moment, LATEST)), "Y-m-d H:i:s T")


def _names(names: list[str], conjunction: str) -> str:
    if len(names) > _MOST_NAMES:
        names = [*names[: _MOST_NAMES - 1], _("%(count)d more") % {"count": len(names) - _MOST_NAMES + 1}]
    return str(get_text_list(list(names), conjunction))


def _why_it_turned_back(p: Progress) -> str:
    if p.reason == Reason.STEP_FAILED:
        facts = {"step": turning_step(p), "error": _brief(p.original_error)}
        return _("%(step)s failed (%(error)s)") % facts
    if (p.phase or p.ancestry) and p.original_error:
        return _brief(p.original_error)
    return _("It was cancelled") if p.reason == Reason.CANCELLED else _("It ran out of time")


def _happened(p: Progress, *, in_part: bool) -> str:
    facts = {"step": p.step or p.phase, "error": _brief(p.last_error), "phase": p.phase}
    facts["cause"] = _why_it_turned_back(p) if p.backward else ""
    match p.state:
        case SagaState.PENDING:
            return _("It has not begun yet.")
        case SagaState.RUNNING | SagaState.WAITING if p.cleaning_up and p.step:
            return _("Every step has succeeded, and %(step)s is being cleaned up.") % facts
        case SagaState.RUNNING if p.doubt.asking_since:
            return _("It is not known whether %(step)s took effect (%(error)s).") % facts
        case SagaState.RUNNING if p.action.polling_since:
            return _("%(step)s has been pending since %(when)s.") % {**facts, "when": _time(p.action.polling_since)}
        case SagaState.RUNNING | SagaState.WAITING if (
            p.action.failures or p.action.losses or p.action.recoveries or p.action.stalled_since
        ):
            return _("%(step)s has not succeeded yet (%(error)s).") % facts
        case SagaState.RUNNING | SagaState.WAITING:
            return (_("It has reached %(step)s.") if p.step else _("It is in the phase “%(phase)s”.")) % facts
        case SagaState.COMPENSATING:
            return _("%(cause)s, so it is being undone.") % facts
        case SagaState.COMPLETED:
            return (_("It completed in the phase “%(phase)s”.") if p.phase else _("It completed.")) % facts
        case SagaState.COMPENSATED if p.has_committed:
            return _("%(cause)s, and it was undone back to its last commit.") % facts
        case SagaState.COMPENSATED if in_part:
            return _("%(cause)s, and the steps before it were undone.") % facts
        case SagaState.COMPENSATED:
            return _("%(cause)s, and everything was undone.") % facts
        case SagaState.RESOLVED:
            return _("It stopped at %(step)s (%(error)s), and an operator closed it.") % facts
    if p.operator_fields is not None and not p.undoing:
        return _("%(step)s asks for an operator (%(error)s), and nothing has been undone.") % facts
    if p.cleaning_up:
        return _("Every step succeeded, but the clean-up of %(step)s failed (%(error)s).") % facts
    if p.optional.resume_index is not None and p.transition.has_failed:
        return _("The transition failed, and so did the undo of %(step)s (%(error)s).") % facts
    if p.optional.resume_index is not None:
        return _("The optional step %(step)s failed, and so did its undo (%(error)s).") % facts
    if p.backward and p.mark(p.index) == Mark.STUCK:
        return _("%(cause)s, and then the undo of %(step)s failed (%(error)s).") % facts
    if p.backward:
        return _("%(cause)s, and then the unwinding stopped (%(error)s).") % facts
    if p.irreversible_index is not None and p.shape.get(p.irreversible_index, PLAIN).is_group:
        facts["irreversible"] = p.plan[p.irreversible_index]
        return _("It stopped at %(step)s (%(error)s), and a step inside %(irreversible)s cannot be undone.") % facts
    if p.irreversible_index is not None:
        facts["irreversible"] = p.plan[p.irreversible_index]
        return _("It stopped at %(step)s (%(error)s), and %(irreversible)s cannot be undone.") % facts
    return _("It stopped at %(step)s (%(error)s).") % facts


def _in_effect(p: Progress, statuses: Counter[tuple[str, Status]]) -> str:
    if p.state in (SagaState.PENDING, SagaState.COMPLETED, SagaState.COMPENSATED):
        return ""
    names = _counted(statuses, *_IN_EFFECT)
    names += [_("possibly %(step)s") % {"step": name} for name in _counted(statuses, *_IN_DOUBT)]
    if not names:
        return "" if _counted(statuses, Status.NOT_UNDONE) or p.machine.committed_steps else _("Nothing is in effect.")
    sentence = _("Left as they were: %(steps)s.") if p.state == SagaState.RESOLVED else _("Still in effect: %(steps)s.")
    return sentence % {"steps": _names(names, _("and"))}


def _next(row: SagaInstance, p: Progress) -> str:
    now = _clock.now()
    facts = {"action": p.action_name or p.phase, "attempt": p.action_attempt, "queue": row.queue}
    facts["when"] = _time(row.due_at) if row.due_at else ""
    if p.undoing and not p.hook.name:
        facts["action"] = _("the undo of %(step)s") % {"step": p.step} if p.step else _("the last checkpoint")
    if p.action.is_stuck and row.token is not None:
        return _("An attempt is stuck in the worker %(worker)s, and holds the saga until that process has exited.") % {
            "worker": row.worker
        }
    if p.state == SagaState.FAILED and p.operator_fields is not None:
        return _asked_of_operator(p)
    if p.state == SagaState.FAILED:
        return _("Nothing more happens until an operator acts.")
    if p.state == SagaState.COMPENSATED and p.ancestry is None and not row.holds_key:
        return _("It was restarted as a new saga.")
    if p.hook.given_up:
        facts["error"] = _brief(p.hook.error)
        return _("Its hook %(action)s was given up on (%(error)s), and waits for an operator.") % facts
    if row.due_at is not None and row.due_at < now - config().OVERDUE_AFTER:
        return _("It has been due since %(when)s, and no worker of the queue %(queue)s has taken it.") % facts
    if is_held(row) and (sentence := what_holds(row)):
        return sentence
    if p.node.is_group and p.state in ACTIVE and p.mark(p.index) in OWED and not p.children.joining:
        return _("It is waiting for the children of %(step)s.") % {"step": p.step}
    if p.state == SagaState.PENDING and row.due_at is None:
        return _("It begins when its parent lets it.")
    if p.doubt.asking_since and p.action.not_before and p.action.not_before > now:
        return _("The provider is asked again at %(when)s.") % {"when": _time(p.action.not_before)}
    if p.doubt.asking_since or (p.recheck.cursor is not None and (p.state not in ACTIVE or p.recheck.question)):
        return _("The provider is being asked.")
    if p.cancel_requested:
        return _("It will be cancelled once the attempt under way has settled.")
    if p.state == SagaState.WAITING:
        return _waiting(row)
    if row.due_at is None:
        return ""
    if row.token is not None and row.due_at > now:
        return _("A worker is on attempt %(attempt)d of %(action)s.") % facts
    if row.due_at > now and p.action.polls and p.action.not_before:
        return _("The next poll of %(action)s is at %(when)s.") % {**facts, "when": _time(p.action.not_before)}
    if row.due_at > now:
        return _("Next is attempt %(attempt)d of %(action)s, at %(when)s.") % facts
    return _("Next is %(action)s, as soon as a worker is free.") % facts


def _asked_of_operator(p: Progress) -> str:
    fields = {"fields": _names(list(p.operator_fields or ()), _("and"))}
    sentence = _("Correct %(fields)s, and retry.") % fields if p.operator_fields else _("Fix the cause, and retry.")
    if p.deadline is not None and p.can_expire:
        sentence += " " + _("Otherwise it is undone at %(when)s.") % {"when": _time(p.deadline)}
    return sentence


def _waiting(row: SagaInstance) -> str:
    facts = {"events": _names(awaited_names(row), _("or")), "when": _time(row.due_at) if row.due_at else ""}
    if row.token is not None:
        return _("A worker is looking for its events.")
    if facts["events"] and row.due_at:
        return _("It is waiting for %(events)s until %(when)s.") % facts
    if row.due_at:
        return _("It is waiting until %(when)s.") % facts
    if facts["events"]:
        return _("It is waiting for %(events)s, with no deadline.") % facts
    return _("It is waiting for an event, with no deadline.")
