from typing import Any, ClassVar, Self

from django.db import models, transaction


class Fault(models.Model):
    """A provider misbehaves for as long as its row exists."""

    class Kind(models.TextChoices):
        COURIER = "courier", "The courier is down"
        RELEASE = "release", "The warehouse cannot release coffee beans"

    kind = models.CharField(max_length=16, choices=Kind, primary_key=True)

    def __str__(self) -> str:
        return self.kind

    @classmethod
    def is_on(cls, kind: Kind) -> bool:
        return cls.objects.filter(kind=kind).exists()

    @classmethod
    def set_only(cls, *kinds: str) -> None:
        with transaction.atomic():
            cls.objects.all().delete()
            Fault.objects.bulk_create([Fault(kind=kind) for kind in kinds], ignore_conflicts=True)


class LedgerEntry(models.Model):
    class State(models.TextChoices):
        IN_EFFECT = "in effect"
        REVERSED = "reversed"
        VOIDED = "voided"

    key = models.CharField(max_length=64, unique=True)
    reference = models.CharField(max_length=255, db_index=True)
    state = models.CharField(max_length=16, choices=State, default=State.IN_EFFECT)

    objects: ClassVar[models.Manager[Self]] = models.Manager()

    class Meta:
        abstract = True

    def __str__(self) -> str:
        return f"{self._meta.verbose_name} {self.pk}: {self.state}"

    @classmethod
    def enter(cls, key: str, **fields: Any) -> tuple[Self, bool]:
        """The key's entry, and whether it is new. Call it inside a transaction."""
        entry, created = cls.objects.select_for_update().get_or_create(key=key, defaults=fields)
        if entry.state != cls.State.IN_EFFECT:
            raise ProviderError(f"The key {key} is {entry.state}.")
        return entry, created

    @classmethod
    def reverse(cls, key: str, reference: str) -> Self | None:
        """The entry, if this call took it out of effect. An unknown key is voided."""
        void = {"state": cls.State.VOIDED, "reference": reference}
        entry, _ = cls.objects.select_for_update().get_or_create(key=key, defaults=void)
        if entry.state != cls.State.IN_EFFECT:
            return None
        entry.state = cls.State.REVERSED
        entry.save()
        return entry


class ProviderError(Exception):
    """The provider refused, and did nothing."""


class Stock(models.Model):
    sku = models.CharField(max_length=32, primary_key=True)
    available = models.PositiveIntegerField()

    def __str__(self) -> str:
        return self.sku


class Reservation(LedgerEntry):
    items = models.JSONField(default=dict)


class Shipment(LedgerEntry):
    address = models.TextField(default="")
