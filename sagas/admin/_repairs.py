"""The operations as the admin offers them: their names, explanations and forms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.contrib import messages
from django.db.models import Q
from django.utils.translation import gettext_lazy as _

from sagas import operations
from sagas.admin._forms import EraseForm, EscalateForm, EventForm, NoteForm
from sagas.definition.states import ACTIVE, SagaState
from sagas.engine.progress import Progress
from sagas.engine.repairs import only_doubt_prevents_cancel
from sagas.models.instance import is_dismissable
from sagas.models.progress import EXTENSION_KEYS
from sagas.operations._escalation import address_of
from sagas.operations._sending import send_awaited

Text = Any  # The text is lazy, and is translated when it is shown.


@dataclass(frozen=True)
class Repair:
    name: str
    function: Callable[..., Any]
    label: Text
    explanation: Text
    #: What the operator is told afterwards. It says only what is certain by then.
    confirmed: Text
    #: The repair only sets work going, so its outcome is not known when it has been confirmed.
    needs_workers: bool = False
    form: type[NoteForm] = NoteForm
    note_required: bool = False
    #: This function narrows a selection, in the database, to the sagas that the repair may apply to.
    candidates: Callable[[Any], Any] = lambda sagas: sagas

    @property
    def level(self) -> int:
        return messages.INFO if self.needs_workers else messages.SUCCESS

    def label_for(self, p: Progress) -> Text:
        if self.name == "mark_done":
            return _("Mark done (%(action)s)") % {"action": _stuck_action(p)}
        if self.name != "retry":
            return self.label
        if p.operator_fields:
            return _("Correct and retry")
        if p.cleaning_up and not p.children.blocked and p.state == SagaState.FAILED:
            return _("Retry clean-up")
        if p.children.blocked or (p.state != SagaState.FAILED and not p.hook.given_up):
            return _("Retry what is stuck")
        if p.state != SagaState.FAILED:
            return _("Retry hook")
        return _("Retry compensation") if p.undoing else _("Retry step") if p.step else _("Resume")

    def notice_for(self, p: Progress) -> Text:
        if self.name == "cancel" and p.has_committed:
            return _("What it has committed stands. Only the steps since its last commit are undone.")
        return ""

    def warning_for(self, p: Progress) -> Text:
        if self.name == "cancel" and only_doubt_prevents_cancel(p):
            return _(
                "The irreversible step %(step)s is in doubt. Cancel only if you have made sure that it never "
                "happened, and say how you know."
            ) % {"step": p.step}
        return ""


def _stuck_action(p: Progress) -> Text:
    if p.state != SagaState.FAILED:
        return p.hook.name
    if not p.step:
        return _("the phase %(phase)s") % {"phase": p.phase} if p.phase and not p.undoing else _("what is left")
    return _("undo %(step)s") % {"step": p.step} if p.undoing else p.step


def no_address_warning(arguments: dict[str, Any]) -> Text:
    if (assignee := arguments.get("assignee")) is None or address_of(assignee):
        return ""
    return _("%(name)s has no email address, so tell them yourself.") % {"name": assignee.get_username()}


def _stores(key: str) -> Q:
    """Matches the sagas whose stored progress has this key. A key is stored only while it differs from its default."""
    return Q(**{"extension_json__contains" if key in EXTENSION_KEYS else "progress_json__contains": f'"{key}":'})


def _retriable(sagas: Any) -> Any:
    stuck = Q(failure__isnull=False) & ~(_stores("sealed") & Q(state=SagaState.FAILED, reason__isnull=False))
    return sagas.filter(stuck) | sagas._roots_of(stuck)


def _cancellable(sagas: Any) -> Any:
    """A saga whose irreversible step is only in doubt is left out too, as somebody has to rule on each of those."""
    unfinished = Q(state=SagaState.FAILED) | (Q(state__in=ACTIVE) & ~_stores("cancel_requested"))
    return (
        sagas.roots()
        .filter(unfinished, reason=None)
        .exclude(_stores("sealed") | _stores("reopened") | _stores("cleaning_up"))
    )


REPAIRS = {
    repair.name: repair
    for repair in [
        Repair(
            "retry",
            operations.retry,
            _("Retry compensation or step"),
            _(
                "Runs what is still owed, with fresh attempts. Fix the cause first. "
                "Without a correction or a new key, the idempotency keys stay the same."
            ),
            _("The retry was handed to the workers. This page shows what comes of it."),
            needs_workers=True,
            candidates=_retriable,
        ),
        Repair(
            "send",
            send_awaited,
            _("Send event"),
            _("Sends the event as if it had come from outside, and the saga goes on."),
            _("The event was sent. A worker hands it to the saga."),
            needs_workers=True,
            form=EventForm,
        ),
        Repair(
            "mark_done",
            operations.mark_done,
            _("Mark done"),
            _("Use this if you have done the stuck action by hand. It is not run again, and the saga goes on."),
            _("The action was recorded as done by hand. Workers run whatever is left."),
            needs_workers=True,
        ),
        Repair(
            "recheck",
            lambda saga, expected_version, **arguments: operations.recheck(saga, **arguments),
            _("Recheck"),
            _("Asks the providers about the finished steps. An undo that has not happened is run again, once."),
            _("Workers will ask the providers. The answers will appear here."),
            needs_workers=True,
        ),
        Repair(
            "dismiss",
            operations.dismiss,
            _("Dismiss"),
            _("Clears the attention, and runs nothing. The same cause does not raise it again."),
            _("It was dismissed, and nothing was run."),
            note_required=True,
            candidates=lambda sagas: (
                sagas.filter(is_dismissable()) | sagas.filter(failure=None)._roots_of(is_dismissable())
            ),
        ),
        Repair(
            "escalate",
            operations.escalate,
            _("Escalate"),
            _("Marks it as escalated and notifies people. Nothing is run, and it can still be repaired."),
            _("It was marked as escalated."),
            form=EscalateForm,
            candidates=lambda sagas: sagas._troubled() | sagas.needs_attention(),
        ),
        Repair(
            "restart",
            operations.restart,
            _("Restart"),
            _("Starts the same input anew, as a new saga that takes over the key. Every step runs again."),
            _("A new saga was started, and this is its page."),
            needs_workers=True,
            candidates=lambda sagas: sagas.roots().filter(
                ~_stores("hook"), ~_stores("committed_at"), state=SagaState.COMPENSATED, holds_key=True
            ),
        ),
        Repair(
            "cancel",
            operations.cancel,
            _("Cancel and undo"),
            _("Lets an attempt that is under way settle, and then undoes what was done. It cannot be taken back."),
            _("The cancel was asked for. This page shows what comes of it."),
            needs_workers=True,
            candidates=_cancellable,
        ),
        Repair(
            "resolve",
            operations.resolve,
            _("Resolve"),
            _("Closes it for good. No more code runs, so whatever is still in effect stays in effect."),
            _("It was resolved, and nothing was run."),
            note_required=True,
            candidates=lambda sagas: sagas.roots().filter(state=SagaState.FAILED),
        ),
        Repair(
            "erase",
            operations.erase,
            _("Erase personal data"),
            _("Erasing cannot be taken back. Ids, types, states and times are kept, and nothing is run or undone."),
            _("Its data was erased."),
            form=EraseForm,
        ),
    ]
}
