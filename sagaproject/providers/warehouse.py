"""A stand-in warehouse."""

from django.db import transaction
from django.db.models import F

from sagaproject.providers.models import Fault, ProviderError, Reservation, Stock


class OutOfStock(ProviderError):
    pass


class Warehouse:
    @transaction.atomic
    def reserve(self, items: dict[str, int], *, reference: str, key: str) -> None:
        _, created = Reservation.enter(key, reference=reference, items=items)
        for sku, quantity in sorted(items.items()) if created else ():
            if not Stock.objects.filter(sku=sku, available__gte=quantity).update(available=F("available") - quantity):
                raise OutOfStock(f"We do not have {quantity} of “{sku}” in stock.")

    @transaction.atomic
    def release(self, *, reference: str, reservation_key: str) -> None:
        if reservation := Reservation.reverse(reservation_key, reference):
            if "beans" in reservation.items and Fault.is_on(Fault.Kind.RELEASE):
                raise ProviderError("The warehouse cannot find the reserved beans.")
            for sku, quantity in sorted(reservation.items.items()):
                Stock.objects.filter(sku=sku).update(available=F("available") + quantity)
