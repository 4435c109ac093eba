"""The table of the events that have been sent to sagas."""

from typing import Any, Self

from django.db import models
from django.utils.translation import gettext_lazy as _

from sagas.definition.names import MAX_ACTOR_LENGTH, MAX_KEY_LENGTH, MAX_NAME_LENGTH
from sagas.models.fields import ExactCharField, ExactTextField, SparseIndex
from sagas.models.instance import SagaInstance
from sagas.models.routing import PrimaryQuerySet
from sagas.serialization.document import shown


class EventQuerySet(PrimaryQuerySet["SagaEvent"]):
    def unhandled(self) -> Self:
        """Returns the events that had to be handled but were ignored or are dead, unless they have been dismissed."""
        return self.filter(must_be_handled=True, state__in=["ignored", "dead"])


class SagaEvent(models.Model):
    """An event that was sent to one saga type and key."""

    class State(models.TextChoices):
        PENDING = "pending", _("Pending")
        CONSUMED = "consumed", _("Consumed")
        IGNORED = "ignored", _("Ignored")
        DEAD = "dead", _("Dead")

    #: This is empty for a published event that no saga type listens for.
    saga_type = ExactCharField(_("saga type"), max_length=MAX_NAME_LENGTH, blank=True)
    key = ExactCharField(_("key"), max_length=MAX_KEY_LENGTH)
    name = ExactCharField(_("event"), max_length=MAX_KEY_LENGTH)
    event_id = ExactCharField(_("event id"), max_length=MAX_KEY_LENGTH, null=True)
    state = models.CharField(_("state"), max_length=16, choices=State, default=State.PENDING)
    #: Why the event was ignored or is dead.
    reason = ExactTextField(_("reason"), blank=True)
    # There is no constraint, because MySQL would check it by locking the saga.
    saga = models.ForeignKey(SagaInstance, models.CASCADE, null=True, related_name="events", db_constraint=False)
    created_at = models.DateTimeField(_("sent"))
    handled_at = models.DateTimeField(_("handled"), null=True)

    # The columns below are private. While the event is pending, `due_at` says when a worker next looks for its saga.
    due_at = models.DateTimeField(null=True)
    queue = ExactCharField(max_length=MAX_NAME_LENGTH, blank=True)
    payload_json = ExactTextField()
    #: An event from an operator answers only the wait that the admin page showed, and this identifies that wait.
    wait_id = ExactCharField(max_length=MAX_NAME_LENGTH, null=True)
    #: The username of the operator who sent it from the admin.
    sent_by = ExactCharField(max_length=MAX_ACTOR_LENGTH, null=True)
    #: This is True if the event's class says so, until an operator dismisses the event. Otherwise it is null.
    must_be_handled = models.BooleanField(null=True)

    objects = EventQuerySet.as_manager()

    class Meta:
        verbose_name = _("event")
        verbose_name_plural = _("events")
        base_manager_name = "objects"
        default_permissions = ("view",)
        ordering = ["id"]
        constraints = [models.UniqueConstraint(fields=["key", "saga_type", "event_id"], name="sagas_event_id")]
        indexes = [
            SparseIndex(fields=["queue", "due_at"], present="due_at", name="sagas_event_due"),
            models.Index(fields=["state", "id"], name="sagas_event_state"),
            models.Index(fields=["key", "saga_type", "state"], name="sagas_event_pending"),
            SparseIndex(fields=["must_be_handled", "state"], present="must_be_handled", name="sagas_event_unhandled"),
        ]

    def __str__(self) -> str:
        return f"{self.name} for {self.key}"

    @property
    def payload(self) -> dict[str, Any]:
        """The event's fields as JSON values, with secrets masked."""
        return shown(self.payload_json)
