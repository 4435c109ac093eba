"""Making the providers misbehave. The courier's switch is in our database; the payment provider keeps its own."""

from sagaproject.providers.models import Fault
from sagaproject.providers.payments import http

LABELS = {
    "down": "The payment provider is switched off",
    "card": "Cards are declined",
    "drop": "Payments charge, then drop the connection",
    "courier": "The courier is down",
    "refund": "Refunds fail",
}


def current() -> list[str]:
    return [*Fault.objects.values_list("kind", flat=True), *http().get("/switches").raise_for_status().json()]


def set_only(*names: str) -> None:
    http().put("/switches", json=[name for name in names if name not in Fault.Kind.values]).raise_for_status()
    Fault.set_only(*(name for name in names if name in Fault.Kind.values))
