"""The private records of what operators have confirmed: bulk actions, and the submissions of forms."""

import json
from collections.abc import Mapping
from typing import Any
from uuid import uuid4

from django.contrib.auth import get_user_model
from django.db import models

from sagas.definition.names import MAX_ACTOR_LENGTH, MAX_NAME_LENGTH
from sagas.models.fields import ExactCharField, ExactTextField
from sagas.models.routing import PrimaryQuerySet

_USERS = ("actor", "assignee")


class BulkAction(models.Model):
    """A repair of many sagas, which is done in batches.

    An escalation ends only once its mail has gone. So the escalation of a single saga has a row too, until then.
    """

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
    #: The error for which the last batch, or an escalation's mail, has to be tried again.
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

    @property
    def is_under_way(self) -> bool:
        """Says whether batches are left to do. An escalation's mail may be owed after that."""
        return self.due_at is not None and self.left > 0 and not self.stopped_by

    def store_arguments(self, arguments: Mapping[str, Any]) -> None:
        users = {key: getattr(arguments[key], "pk", None) for key in _USERS if key in arguments}
        self.arguments_json = json.dumps(
            {**arguments, **{key: pk if pk is None else str(pk) for key, pk in users.items()}}
        )

    def load_arguments(self) -> dict[str, Any]:
        arguments: dict[str, Any] = json.loads(self.arguments_json)
        for key in _USERS:
            if arguments.get(key) is not None:
                arguments[key] = get_user_model()._default_manager.filter(pk=arguments[key]).first()
        return {**arguments, "actor": arguments["actor"] or self.actor}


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


class BulkMember(models.Model):
    """A saga that a bulk action has repaired. For a restart, this is the new saga."""

    # There is no constraint, because earlier releases purge bulk actions without knowing this table.
    action = models.ForeignKey(BulkAction, models.CASCADE, related_name="members", db_constraint=False)
    saga_id = models.UUIDField()

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.saga_id)


class Submission(models.Model):
    """The result of a confirmation in the admin. It is kept for a day, so that a repeat can be led to it."""

    #: A keyed hash of the user and the form's values.
    id = models.UUIDField(primary_key=True)
    created_at = models.DateTimeField(db_index=True)
    url = ExactTextField()
    #: The message as HTML, and its level in Django's messages framework.
    message = ExactTextField()
    level = models.IntegerField(default=0)

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        return str(self.id)
