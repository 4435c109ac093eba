"""The operations as the admin offers them: their names, explanations and forms."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from django.db.models import Q
from django.utils.translation import gettext_lazy as _

from sagas import operations
from sagas.admin._forms import EscalateForm, EventForm, MarkDoneForm, NoteForm
from sagas.definition.states import ACTIVE, SagaState
from sagas.engine.progress import Progress
from sagas.engine.repairs import only_doubt_prevents_cancel
from sagas.operations._sending import send_awaited

Text = Any  # The text is lazy, and is translated when it is shown.


@dataclass(frozen=True)
class Repair:
    name: str
    function: Callable[..., Any]
    label: Text
    explanation: Text
    form: type[NoteForm] = NoteForm
    note_required: bool = False
    #: This function narrows a selection, in the database, to the sagas that the repair may apply to.
    candidates: Callable[[Any], Any] = lambda sagas: sagas

    def label_for(self, p: Progress) -> Text:
        if self.name != "retry":
            return self.label
        if p.children.blocked or (p.state != SagaState.FAILED and not p.hook.given_up):
            return _("Retry what is stuck")
        if p.state != SagaState.FAILED:
            return _("Retry hook")
        return _("Retry compensation") if p.undoing else _("Retry step") if p.step else _("Resume")

    def warning_for(self, p: Progress) -> Text:
        if self.name == "cancel" and only_doubt_prevents_cancel(p):
            return _(
                "The irreversible step %(step)s is in doubt. Cancel only if you have made sure that it never "
                "happened, and say how you know."
            ) % {"step": p.step}
        return ""


REPAIRS = {
    repair.name: repair
    for repair in [
        Repair(
            "retry",
            operations.retry,
            _("Retry compensation or step"),
            _("Runs what is still owed, with fresh attempts and the same idempotency keys. Fix the cause first."),
            candidates=lambda sagas: sagas.filter(failure__isnull=False) | sagas._roots_of(Q(failure__isnull=False)),
        ),
        Repair(
            "send",
            send_awaited,
            _("Send event"),
            _("Sends the event as if it had come from outside, and the saga goes on."),
            form=EventForm,
        ),
        Repair(
            "mark_done",
            operations.mark_done,
            _("Mark done"),
            _("Use this if you have done the stuck action by hand. It is not run again, and the saga goes on."),
            form=MarkDoneForm,
        ),
        Repair(
            "recheck",
            lambda saga, expected_version, **arguments: operations.recheck(saga, **arguments),
            _("Recheck"),
            _("Asks the providers about the finished steps. An undo that has not happened is run again, once."),
        ),
        Repair(
            "dismiss",
            operations.dismiss,
            _("Dismiss"),
            _("Clears the attention, and runs nothing. The same answer from the provider does not raise it again."),
            note_required=True,
            candidates=lambda sagas: (
                sagas.filter(mismatch__isnull=False, failure=None)
                | sagas.filter(failure=None)._roots_of(Q(mismatch__isnull=False))
            ),
        ),
        Repair(
            "escalate",
            operations.escalate,
            _("Escalate"),
            _("Marks it as escalated and notifies people. Nothing is run, and it can still be repaired."),
            form=EscalateForm,
            candidates=lambda sagas: sagas._troubled() | sagas.needs_attention(),
        ),
        Repair(
            "restart",
            operations.restart,
            _("Restart"),
            _("Starts the same input anew, as a new saga that takes over the key. Every step runs again."),
            candidates=lambda sagas: sagas.roots().filter(state=SagaState.COMPENSATED, holds_key=True),
        ),
        Repair(
            "cancel",
            operations.cancel,
            _("Cancel and undo"),
            _("Lets an attempt that is under way settle, and then undoes what was done. It cannot be taken back."),
            candidates=lambda sagas: sagas.roots().filter(Q(state__in=ACTIVE) | Q(state=SagaState.FAILED), reason=None),
        ),
        Repair(
            "resolve",
            operations.resolve,
            _("Resolve"),
            _("Closes it for good. No more code runs, so whatever is still in effect stays in effect."),
            note_required=True,
            candidates=lambda sagas: sagas.roots().filter(state=SagaState.FAILED),
        ),
    ]
}
