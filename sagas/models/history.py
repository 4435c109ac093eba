"""The table that holds the history of each saga."""

from typing import Any

from django.db import models
from django.utils.translation import gettext_lazy as _

from sagas.definition.names import MAX_ACTOR_LENGTH, MAX_NAME_LENGTH
from sagas.models.fields import ExactCharField, ExactTextField
from sagas.models.instance import SagaInstance
from sagas.models.routing import PrimaryQuerySet
from sagas.serialization.document import shown_changes


class HistoryEntry(models.Model):
    """One thing that happened to a saga. Entries are only ever added."""

    class Kind(models.TextChoices):
        ATTEMPT = "attempt", _("Attempt")
        EVENT = "event", _("Event")
        OPERATION = "operation", _("Operation")
        NOTE = "note", _("Note")
        QUESTION = "question", _("Question")

    class Outcome(models.TextChoices):
        # The outcomes of attempts.
        SUCCEEDED = "succeeded", _("Succeeded")
        FAILED = "failed", _("Failed")
        IN_DOUBT = "in_doubt", _("In doubt")
        TIMED_OUT = "timed_out", _("Timed out")
        LOST = "lost", _("Worker lost")
        INTERRUPTED = "interrupted", _("Interrupted")
        LATE = "late", _("Finished late")
        SKIPPED = "skipped", _("Skipped")
        PENDING = "pending", _("Pending")
        FORKED = "forked", _("Children made")
        JOINED = "joined", _("Joined")
        CHOSE = "chose", _("Decided")
        # The answers to questions.
        CONFIRMED = "confirmed", _("Provider says yes")
        DENIED = "denied", _("Provider says no")
        UNSETTLED = "unsettled", _("Not settled yet")
        # The outcomes of events.
        CONSUMED = "consumed", _("Consumed")
        IGNORED = "ignored", _("Ignored")
        # The operations of operators.
        RETRY = "retry", _("Retried")
        ESCALATE = "escalate", _("Escalated")
        MARK_DONE = "mark_done", _("Marked as done")
        RESOLVE = "resolve", _("Resolved")
        CANCEL = "cancel", _("Cancelled")
        RESTART = "restart", _("Restarted")
        SEND = "send", _("Event sent")
        RECHECK = "recheck", _("Recheck asked for")
        DISMISS = "dismiss", _("Dismissed")
        ERASE = "erase", _("Erased")
        # The engine's notes.
        CANCEL_TOO_LATE = "cancel_too_late", _("Too late to cancel")
        EXPIRED = "expired", _("Expired")
        HANDED_BACK = "handed_back", _("Handed back")
        GAVE_UP = "gave_up", _("Given up")
        OWED_AGAIN = "owed_again", _("Undo owed again")
        PHASE = "phase", _("Phase entered")
        GROUP_UNDONE = "group_undone", _("Children undone")
        MISMATCH = "mismatch", _("Mismatch")
        COMMITTED = "committed", _("Committed")
        ON_FAILURE = "on_failure", _("Went on after a failure")
        CLEANING_UP = "cleaning_up", _("Clean-up begun")

    # There is no constraint, because an entry is only written with its saga's row, and the check slows each checkpoint.
    saga = models.ForeignKey(SagaInstance, models.CASCADE, related_name="history", db_constraint=False)
    kind = models.CharField(max_length=16, choices=Kind)
    outcome = models.CharField(max_length=16, choices=Outcome)
    #: The name of the step or the hook.
    step = ExactCharField(max_length=MAX_NAME_LENGTH, blank=True)
    direction = models.CharField(max_length=16, blank=True)
    attempt = models.IntegerField(null=True)
    started_at = models.DateTimeField()
    duration = models.DurationField(null=True)
    error = ExactTextField(blank=True)
    traceback = ExactTextField(blank=True)
    worker = ExactCharField(max_length=MAX_NAME_LENGTH, blank=True)
    job_id = ExactCharField(max_length=MAX_NAME_LENGTH, blank=True)
    #: This is a name and not a foreign key, so that the entry outlives the user.
    actor = ExactCharField(max_length=MAX_ACTOR_LENGTH, blank=True)
    note = ExactTextField(blank=True)
    #: The event's name, the phase entered, an escalation's assignee and ticket, or a restart's other saga.
    detail = ExactTextField(blank=True)
    changes_json = ExactTextField(blank=True)

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        verbose_name = _("history entry")
        verbose_name_plural = _("history entries")
        base_manager_name = "objects"
        default_permissions = ()
        ordering = ["id"]

    def __str__(self) -> str:
        return " ".join(filter(None, [self.step, self.direction, self.outcome]))

    @property
    def changes(self) -> list[dict[str, Any]]:
        """What was changed in the context. Each item has a `path`, a `before` and an `after`, with secrets masked."""
        return shown_changes(self.changes_json)
