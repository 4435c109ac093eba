"""A client for the payment provider, which is `sagaproject.gateway`."""

from decimal import Decimal
from functools import cache
from typing import Literal

import httpx
from django.conf import settings
from pydantic import BaseModel


class CardDeclined(Exception):
    """A definite no: nothing was charged. After any other error, the card may have been."""


class Charge(BaseModel):
    id: str
    amount: Decimal
    state: Literal["pending", "charged", "declined", "refunded", "bounced", "disputed", "voided"]
    #: These are all the states that it has had, ending with the present one.
    states: list[str]


class Payments:
    def charge(self, amount: Decimal, *, reference: str, key: str) -> Charge:
        """Returns a charge that is charged or pending. A repeat with the same key returns it as it is by then."""
        body = {"amount": str(amount), "reference": reference}
        response = http().post("/charges", json=body, headers={"Idempotency-Key": key})
        if response.status_code == httpx.codes.PAYMENT_REQUIRED:
            raise CardDeclined(response.json()["error"])
        return Charge.model_validate(response.raise_for_status().json())

    def refund(self, *, reference: str, charge_key: str, key: str) -> None:
        """Refunds the charge in full, once. If there is none, there never will be one."""
        body = {"charge_key": charge_key, "reference": reference}
        http().post("/refunds", json=body, headers={"Idempotency-Key": key}).raise_for_status()

    def find(self, charge_key: str) -> Charge | None:
        found = http().get(f"/charges/{charge_key}").raise_for_status().json()
        return None if found is None else Charge.model_validate(found)

    def charges(self, reference: str) -> list[Charge]:
        found = http().get("/charges", params={"reference": reference}).raise_for_status().json()
        return [Charge.model_validate(each) for each in found]


def http() -> httpx.Client:
    """One client for the process, which its threads share."""
    if not settings.PAYMENTS_URL:
        raise httpx.ConnectError(
            "No payment provider is running. Start `make demo` or `python -m sagaproject.gateway`."
        )
    return _client(settings.PAYMENTS_URL)


@cache
def _client(url: str) -> httpx.Client:
    # It gives up well before the step's own timeout. A proxy in the environment could not reach loopback.
    return httpx.Client(base_url=url, timeout=10, trust_env=False)
