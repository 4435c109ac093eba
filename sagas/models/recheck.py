"""The private tables of rechecks and of search values."""

from django.db import models

from sagas.definition.names import MAX_NAME_LENGTH
from sagas.models.bulk import BulkAction
from sagas.models.fields import ExactCharField, SparseIndex
from sagas.models.instance import SagaInstance
from sagas.models.routing import PrimaryQuerySet


class Recheck(models.Model):
    """A recheck that a tree is owed, or that is under way. Released workers never touch this table."""

    #: The root of the tree. There is no constraint, because MySQL would check it by locking the saga.
    saga = models.ForeignKey(SagaInstance, models.CASCADE, related_name="+", db_constraint=False)
    #: A recheck that a saga's `recheck_after` has scheduled asks only about the undone steps of that one saga.
    undos_of = models.UUIDField(null=True)
    queue = ExactCharField(max_length=MAX_NAME_LENGTH)
    #: When the recheck is to begin, or when a worker next looks whether it has ended. It is null after that.
    due_at = models.DateTimeField(null=True)
    began_at = models.DateTimeField(null=True)
    #: A large tree is told in parts. This is the last saga that has been told, until all have.
    told_up_to = models.UUIDField(null=True)
    #: The rows of an audit are kept after they have ended, with a `RecheckResult`. The others are deleted.
    audit = models.ForeignKey(BulkAction, models.CASCADE, null=True, related_name="rechecks", db_index=False)
    result = models.IntegerField(null=True)

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()
        indexes = [
            SparseIndex(fields=["queue", "due_at"], present="due_at", name="sagas_recheck_due"),
            models.Index(fields=["audit", "result"], name="sagas_recheck_audit"),
        ]

    def __str__(self) -> str:
        return f"Recheck of {self.saga_id}"


class SearchValue(models.Model):
    """One value that a search field of a saga has held."""

    #: A digest has a fixed length, so a value of any length can be indexed.
    digest = ExactCharField(max_length=80)
    #: The root of the tree that holds the value.
    saga = models.ForeignKey(SagaInstance, models.CASCADE, related_name="+", db_constraint=False)

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()
        # The index is not unique. Two children that store one value would otherwise wait for each other's commits.
        indexes = [models.Index(fields=["digest"], name="sagas_search_digest")]

    def __str__(self) -> str:
        return self.digest
