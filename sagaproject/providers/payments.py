"""A client for the payment provider, which is `sagaproject.gateway`."""

from decimal import Decimal
from functools import cache

import httpx
from django.conf import settings


class CardDeclined(Exception):
    """A definite no: nothing was charged. After any other error, the card may have been."""


class Payments:
    def charge(self, amount: Decimal, *, reference: str, key: str) -> str:
        body = {"amount": str(amount), "reference": reference}
        response = http().post("/charges", json=body, headers={"Idempotency-Key": key})
        if response.status_code == httpx.codes.PAYMENT_REQUIRED:
            raise CardDeclined(response.json()["error"])
        return str(response.raise_for_status().json()["id"])

    def refund(self, *, reference: str, charge_key: str, key: str) -> None:
        """Refunds the charge in full, once. If there is none, there never will be one."""
        body = {"charge_key": charge_key, "reference": reference}
        http().post("/refunds", json=body, headers={"Idempotency-Key": key}).raise_for_status()

    def charges(self, reference: str) -> list[dict[str, str]]:
        return list(http().get("/charges", params={"reference": reference}).raise_for_status().json())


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
