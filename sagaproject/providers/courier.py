"""A stand-in courier."""

import json
import uuid

from django.conf import settings
from django.db import transaction

from sagaproject import signatures
from sagaproject.providers.models import Fault, ProviderError, Shipment


class CourierUnavailable(ProviderError):
    pass


class BadAddress(ProviderError):
    pass


class Courier:
    def days_for(self, items: int) -> int:
        return 2 if items < 10 else 5

    @transaction.atomic
    def book(self, address: str, *, reference: str, key: str) -> str:
        shipment, created = Shipment.enter(key, reference=reference, address=address)
        if created and Fault.is_on(Fault.Kind.COURIER):
            raise CourierUnavailable("The courier is taking no bookings.")
        if created and not any(character.isdigit() for character in address):
            raise BadAddress("The courier refuses the address, because it has no house number.")
        return f"TRK{shipment.pk:06}"

    @transaction.atomic
    def cancel(self, *, reference: str, booking_key: str) -> None:
        Shipment.reverse(booking_key, reference)


def notification(tracking: str, status: str) -> dict[str, str]:
    """The body and the `Courier-Signature` header of a webhook call, as the courier would make it."""
    body = json.dumps({"id": uuid.uuid4().hex, "tracking": tracking, "status": status})
    return {"body": body, "signature": signatures.sign(body.encode(), settings.COURIER_WEBHOOK_SECRET)}
