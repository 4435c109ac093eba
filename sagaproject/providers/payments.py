"""A stand-in payment provider."""

from decimal import Decimal

from django.db import transaction

from sagaproject.providers.models import Charge, Fault, ProviderError


class CardDeclined(ProviderError):
    pass


class Payments:
    @transaction.atomic
    def charge(self, amount: Decimal, *, reference: str, key: str) -> str:
        charge, created = Charge.enter(key, reference=reference, amount=amount)
        if created and Fault.is_on(Fault.Kind.CARD):
            raise CardDeclined("The card was declined.")
        return f"ch_{charge.pk:06}"

    @transaction.atomic
    def refund(self, *, reference: str, charge_key: str) -> None:
        """Refunds the charge in full, once. If there is none, there never will be one."""
        if Fault.is_on(Fault.Kind.REFUND):
            raise ConnectionError("The payment provider answered 503 Service Unavailable.")
        Charge.reverse(charge_key, reference)
