"""Repairs of many sagas, which workers carry out. These tables are private."""

from uuid import uuid4

from django.db import models

from sagas.definition.names import MAX_ACTOR_LENGTH, MAX_NAME_LENGTH
from sagas.models.fields import ExactCharField, ExactTextField
from sagas.models.routing import PrimaryQuerySet


class BulkAction(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid4)
    operation = models.CharField(max_length=16)
    actor = ExactCharField(max_length=MAX_ACTOR_LENGTH)
    #: The operation's arguments, with users by primary key, and what was carried from the request.
    arguments_json = ExactTextField()
    carried_json = ExactTextField(null=True)
    #: The last history entry when the operator was asked. A saga with a later one has moved.
    watermark = models.BigIntegerField()
    #: One of its sagas. Who may see that, may see this.
    example = models.UUIDField()
    total = models.IntegerField()
    applied = models.IntegerField(default=0)
    skipped = models.IntegerField(default=0)
    #: The first sagas that it was applied to.
    sample_json = ExactTextField(default="[]")
    #: Why the last batch is to be tried again.
    error = ExactTextField(blank=True)
    stopped_by = ExactCharField(max_length=MAX_ACTOR_LENGTH, blank=True)
    queue = ExactCharField(max_length=MAX_NAME_LENGTH)
    created_at = models.DateTimeField()
    #: When the sweep is to send a job for it. Null once it has ended.
    due_at = models.DateTimeField(null=True, db_index=True)

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        return f"{self.operation} of {self.total:,} sagas"

    @property
    def left(self) -> int:
        return self.total - self.applied - self.skipped


class BulkBatch(models.Model):
    """It is deleted in the transaction that repairs its sagas."""

    action = models.ForeignKey(BulkAction, models.CASCADE, related_name="batches")
    #: For each saga: its id, and its version and state when the action was confirmed.
    sagas_json = ExactTextField()

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        return f"batch {self.pk}"
