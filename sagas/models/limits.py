"""What holds sagas back: gates, pauses and locks. These tables are private."""

from enum import IntEnum

from django.db import models

from sagas.definition.names import MAX_ACTOR_LENGTH, MAX_KEY_LENGTH, MAX_NAME_LENGTH
from sagas.models.fields import ExactCharField, ExactTextField, SparseIndex
from sagas.models.routing import PrimaryQuerySet

#: What a barrier's name begins with: that of a gate, of a saga type's pause, and of the locks.
GATE, TYPE, LOCKS = "g:", "s:", "l:"
MAX_BARRIER_LENGTH = MAX_NAME_LENGTH + 2


class AdmissionState(IntEnum):
    """Where a saga stands at its barrier."""

    WAITING = 0
    INSIDE = 1
    #: Inside a closed gate.
    PROBING = 2
    #: It is new, and will ask for locks.
    APPROACHING = 3


#: For one attempt.
ADMITTED = (AdmissionState.INSIDE.value, AdmissionState.PROBING.value)


class Barrier(models.Model):
    """A gate, a saga type's pause, or a share of the lock names. Whoever changes who passes it locks this row."""

    name = ExactCharField(primary_key=True, max_length=MAX_BARRIER_LENGTH)
    paused_at = models.DateTimeField(null=True)
    closed_at = models.DateTimeField(null=True)
    #: How many attempts in a row have met an outage, and the last one's error.
    outages = models.IntegerField(default=0)
    error = ExactTextField(blank=True)
    #: The value of `per` that met the last outage.
    outage_lane = ExactCharField(max_length=MAX_KEY_LENGTH, null=True)
    #: While it is closed: which saga is let through next, from which lane, and when.
    prober = models.UUIDField(null=True)
    probed_lane = ExactCharField(max_length=MAX_KEY_LENGTH, blank=True)
    probe_at = models.DateTimeField(null=True)
    #: When the last mail was sent about the whole gate, and about one of its values.
    mailed_at = models.DateTimeField(null=True)
    value_mailed_at = models.DateTimeField(null=True)
    #: While sagas wait: when the sweep is to see that none has been overlooked.
    due_at = models.DateTimeField(null=True)

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        return self.name[2:]


class Lane(models.Model):
    """One value of a gate's `per`; or a lock whose next saga could not be called."""

    barrier = ExactCharField(max_length=MAX_BARRIER_LENGTH)
    name = ExactCharField(max_length=MAX_KEY_LENGTH, blank=True)
    #: When the rate lets the next attempt begin.
    next_at = models.DateTimeField(null=True)
    #: The place in line of the last saga that was chosen to probe.
    probed_at = models.DateTimeField(null=True)
    probed_id = models.UUIDField(null=True)
    #: How many attempts in a row have met an outage for this value alone.
    outages = models.IntegerField(default=0, db_default=0)
    #: While this value has tripped: since when, the error that tripped it, and when the next probe may begin.
    tripped_at = models.DateTimeField(null=True)
    error = ExactTextField(null=True)
    probe_at = models.DateTimeField(null=True)
    #: As a barrier's. It is set for as long as any saga waits here.
    due_at = models.DateTimeField(null=True)

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["barrier", "name"], name="sagas_lane_name")]
        indexes = [
            SparseIndex(fields=["barrier", "due_at"], present="due_at", name="sagas_lane_due"),
            SparseIndex(fields=["tripped_at"], present="tripped_at", name="sagas_lane_tripped"),
        ]

    def __str__(self) -> str:
        return self.name


class BarrierEntry(models.Model):
    """One thing that happened to a gate or a saga type."""

    class What(models.TextChoices):
        PAUSED = "paused"
        RESUMED = "resumed"
        CLOSED = "closed"
        OPENED = "opened"

    barrier = ExactCharField(max_length=MAX_BARRIER_LENGTH)
    what = models.CharField(max_length=16, choices=What)
    at = models.DateTimeField()
    actor = ExactCharField(max_length=MAX_ACTOR_LENGTH, blank=True)
    #: An operator's, or the error that closed it.
    note = ExactTextField(blank=True)

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()
        indexes = [models.Index(fields=["barrier", "id"], name="sagas_barrier_entry")]

    def __str__(self) -> str:
        return f"{self.barrier[2:]} {self.what}"


class Lock(models.Model):
    """One name that a saga holds or waits for."""

    name = ExactCharField(max_length=MAX_KEY_LENGTH)
    saga_id = models.UUIDField()
    #: Its place in line, in microseconds of saga time. The holder's is 0.
    turn = models.BigIntegerField()
    #: True, or null while it waits. Nulls never collide in a unique index.
    held = models.BooleanField(null=True)
    since = models.DateTimeField()

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()
        constraints = [models.UniqueConstraint(fields=["name", "held"], name="sagas_lock_holder")]
        indexes = [
            models.Index(fields=["name", "turn", "id"], name="sagas_lock_line"),
            models.Index(fields=["saga_id"], name="sagas_lock_saga"),
        ]

    def __str__(self) -> str:
        return self.name
