"""Repairs of many sagas at once, which workers carry out in batches. These tables are private."""

from uuid import uuid4

from django.db import models

from sagas.definition.names import MAX_ACTOR_LENGTH, MAX_NAME_LENGTH
from sagas.models.fields import ExactCharField, ExactTextField
from sagas.models.routing import PrimaryQuerySet


class BulkAction(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid4)
    operation = models.CharField(max_length=16)
    actor = ExactCharField(max_length=MAX_ACTOR_LENGTH)
    #: The operation's arguments, with users given by primary key, and the values that carriers took from the request.
    arguments_json = ExactTextField()
    carried_json = ExactTextField(null=True)
    #: The id of the last history entry when the operator was asked to confirm. A saga with a later entry has changed
    #: since.
    watermark = models.BigIntegerField()
    #: The id of one of the action's sagas. Whoever may see that saga may see this action.
    example = models.UUIDField()
    total = models.IntegerField()
    applied = models.IntegerField(default=0)
    skipped = models.IntegerField(default=0)
    #: The first few sagas that the operation was applied to.
    sample_json = ExactTextField(default="[]")
    #: The error for which the last batch has to be tried again.
    error = ExactTextField(blank=True)
    stopped_by = ExactCharField(max_length=MAX_ACTOR_LENGTH, blank=True)
    queue = ExactCharField(max_length=MAX_NAME_LENGTH)
    created_at = models.DateTimeField()
    #: When the sweep is to enqueue a job for this action. It is null once the action has ended.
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
    """Some of a bulk action's sagas. The row is deleted in the transaction that repairs them."""

    action = models.ForeignKey(BulkAction, models.CASCADE, related_name="batches")
    #: Each saga's id, with the version and the state that it had when the action was confirmed.
    sagas_json = ExactTextField()

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        return f"batch {self.pk}"
