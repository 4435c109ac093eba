"""Making the providers misbehave. The payment provider keeps its own switches, and the others are in our database."""

from sagaproject.providers.models import Fault
from sagaproject.providers.payments import http

LABELS = {
    "down": "The payment provider is switched off",
    "card": "Cards are declined",
    "drop": "Payments charge, then drop the connection",
    "later": "Payments settle later",
    "dispute": "Customers dispute their charges",
    "courier": "The courier is down",
    "refund": "Refunds fail",
    "bounce": "Refunds bounce",
    "release": "The warehouse cannot release coffee beans",
}


def current() -> list[str]:
    return [*Fault.objects.values_list("kind", flat=True), *http().get("/switches").raise_for_status().json()]


def set_only(*names: str) -> None:
    http().put("/switches", json=[name for name in names if name not in Fault.Kind.values]).raise_for_status()
    Fault.set_only(*(name for name in names if name in Fault.Kind.values))
