"""A stand-in warehouse."""

from django.db import transaction
from django.db.models import F

from sagaproject.providers.models import ProviderError, Reservation, Stock


class OutOfStock(ProviderError):
    pass


class Warehouse:
    @transaction.atomic
    def reserve(self, items: dict[str, int], *, reference: str, key: str) -> None:
        _, created = Reservation.enter(key, reference=reference, items=items)
        for sku, quantity in sorted(items.items()) if created else ():
            if not Stock.objects.filter(sku=sku, available__gte=quantity).update(available=F("available") - quantity):
                raise OutOfStock(f"There are fewer than {quantity} of {sku} in stock.")

    @transaction.atomic
    def release(self, *, reference: str, reservation_key: str) -> None:
        if reservation := Reservation.reverse(reservation_key, reference):
            for sku, quantity in sorted(reservation.items.items()):
                Stock.objects.filter(sku=sku).update(available=F("available") + quantity)
