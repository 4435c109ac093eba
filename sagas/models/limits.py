"""The tables behind gates, pauses and locks, which can hold a saga back. These tables are private.

These words are used here and in `sagas.limits`:

- A barrier is anything at which a saga can be made to wait: a gate, the pause of a saga type, or the locks.
- A lane is the part of a gate that belongs to one value of its `per`. Each lane has its own concurrency and rate. A
  gate without `per` has a single lane, whose name is empty.
- A line is the sagas that wait in one lane or for one lock, in the order in which they began to wait.
- A probe is an attempt that a tripped gate lets through, to find out whether the service has recovered.

A saga's row names its barrier and its lane in the columns `barrier` and `lane`. The column `place` holds its
`AdmissionState` there, and `queued_at` gives its order in the line.
"""

from enum import IntEnum

from django.db import models

from sagas.definition.names import MAX_ACTOR_LENGTH, MAX_KEY_LENGTH, MAX_NAME_LENGTH
from sagas.models.fields import ExactCharField, ExactTextField, SparseIndex
from sagas.models.routing import PrimaryQuerySet

#: The prefix of a barrier's name says whether it is a gate, the pause of a saga type, or a group of locks.
GATE, TYPE, LOCKS = "g:", "s:", "l:"
MAX_BARRIER_LENGTH = MAX_NAME_LENGTH + 2


class AdmissionState(IntEnum):
    """Whether a saga waits at its barrier or has been admitted. This is stored in the saga's column `place`."""

    WAITING = 0
    INSIDE = 1
    #: The saga has been admitted as the probe of a tripped gate.
    PROBING = 2
    #: The saga is new, and has yet to ask for its locks.
    APPROACHING = 3


#: The states of a saga that a gate has admitted. An admission lasts for one attempt.
ADMITTED = (AdmissionState.INSIDE.value, AdmissionState.PROBING.value)


class Barrier(models.Model):
    """A gate, the pause of a saga type, or one of the groups into which lock names are hashed.

    A transaction that changes which sagas may pass locks this row first. `closed_at` is set while a gate is tripped.
    """

    name = ExactCharField(primary_key=True, max_length=MAX_BARRIER_LENGTH)
    paused_at = models.DateTimeField(null=True)
    closed_at = models.DateTimeField(null=True)
    #: How many attempts in a row have met an outage, and the last one's error.
    outages = models.IntegerField(default=0)
    error = ExactTextField(blank=True)
    #: The value of `per` that met the last outage.
    outage_lane = ExactCharField(max_length=MAX_KEY_LENGTH, null=True)
    #: While the gate is tripped, these give the saga that probes next, the lane of the last probe, and when the next
    #: probe may begin.
    prober = models.UUIDField(null=True)
    probed_lane = ExactCharField(max_length=MAX_KEY_LENGTH, blank=True)
    probe_at = models.DateTimeField(null=True)
    #: When the last mail was sent about the whole gate, and about one of its values.
    mailed_at = models.DateTimeField(null=True)
    value_mailed_at = models.DateTimeField(null=True)
    #: While sagas wait here, this is when the sweep next checks that none has been overlooked.
    due_at = models.DateTimeField(null=True)

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()

    def __str__(self) -> str:
        return self.name[2:]


class Lane(models.Model):
    """The state of a gate for one value of its `per`.

    Under a barrier of locks, a row instead names a lock whose next saga the sweep still has to make due.
    """

    barrier = ExactCharField(max_length=MAX_BARRIER_LENGTH)
    name = ExactCharField(max_length=MAX_KEY_LENGTH, blank=True)
    #: When the rate lets the next attempt begin.
    next_at = models.DateTimeField(null=True)
    #: The `queued_at` and the id of the last saga that probed, so that the next probe goes to the saga behind it.
    probed_at = models.DateTimeField(null=True)
    probed_id = models.UUIDField(null=True)
    #: How many attempts in a row have met an outage for this value alone.
    outages = models.IntegerField(default=0, db_default=0)
    #: While this lane is tripped, these say since when, with which error, and when the next probe may begin.
    tripped_at = models.DateTimeField(null=True)
    error = ExactTextField(null=True)
    probe_at = models.DateTimeField(null=True)
    #: When the sweep next checks this lane. It is set for as long as any saga waits here.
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
    """A record that a gate or a saga type was paused or resumed, or that a gate tripped or opened."""

    class What(models.TextChoices):
        PAUSED = "paused"
        RESUMED = "resumed"
        CLOSED = "closed"
        OPENED = "opened"

    barrier = ExactCharField(max_length=MAX_BARRIER_LENGTH)
    what = models.CharField(max_length=16, choices=What)
    at = models.DateTimeField()
    actor = ExactCharField(max_length=MAX_ACTOR_LENGTH, blank=True)
    #: The operator's note, or the error that tripped the gate.
    note = ExactTextField(blank=True)

    objects = PrimaryQuerySet.as_manager()

    class Meta:
        base_manager_name = "objects"
        default_permissions = ()
        indexes = [models.Index(fields=["barrier", "id"], name="sagas_barrier_entry")]

    def __str__(self) -> str:
        return f"{self.barrier[2:]} {self.what}"


class Lock(models.Model):
    """One lock name that a saga holds or waits for."""

    name = ExactCharField(max_length=MAX_KEY_LENGTH)
    saga_id = models.UUIDField()
    #: The saga's order in the line, as the time in microseconds at which it began to wait. The holder has 0.
    turn = models.BigIntegerField()
    #: This is True, or null while the saga waits. Nulls never collide in a unique index.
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
