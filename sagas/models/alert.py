"""The private table that records which alerts have been delivered, and which are still owed."""

from enum import IntEnum

from django.db import models

from sagas.definition.names import MAX_NAME_LENGTH
from sagas.models.fields import ExactCharField, ExactTextField
from sagas.models.routing import PrimaryQuerySet


class AlertStage(IntEnum):
    """What a function has been told about a cause. The values are stored."""

    NEW = 0
    RAISED = 1
    #: A delivery of the all-clear has begun, so the function may have it.
    CLEARING = 2
    CLEARED = 3


class AlertRecord(models.Model):
    """One cause, as one function of `ALERTS` knows it."""

    key = ExactCharField(max_length=32)
    function = ExactCharField(max_length=MAX_NAME_LENGTH)
    stage = models.IntegerField(default=AlertStage.NEW.value)
    version = models.BigIntegerField(default=0)
    #: The alert is stored, because it is still owed if its cause ends before it could be delivered.
    alert_json = ExactTextField()
    #: When a look first found that the cause had ended. It is null while the cause lasts.
    ended_at = models.DateTimeField(null=True)
    #: The cause has come back soon after an all-clear.
    has_returned = models.BooleanField(default=False)
    delivered_at = models.DateTimeField(null=True)
    #: No delivery begins before this time. It is the end of a worker's lease, or of the pause after a failure.
    not_before = models.DateTimeField()
    #: How many deliveries have begun since the last one that succeeded.
    attempts = models.IntegerField(default=0)

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["key", "function"], name="sagas_alert_key")]

    def __str__(self) -> str:
        return f"{self.key} for {self.function}"
