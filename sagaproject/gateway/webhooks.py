"""The payment provider's own clock: it settles payments, bounces refunds, and tells the shop."""

import json
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import httpx

from sagaproject import signatures
from sagaproject.gateway.ledger import Ledger


def notification(reference: str, secret: str) -> tuple[bytes, dict[str, str]]:
    """Returns the body and the headers of a webhook call."""
    body = json.dumps({"reference": reference}).encode()
    return body, {"Content-Type": "application/json", "Payments-Signature": signatures.sign(body, secret)}


@contextmanager
def settling(ledger: Ledger, url: str, secret: str) -> Iterator[None]:
    """Runs on a thread. Each webhook is sent until the shop accepts it. With no `url`, they are kept for later."""
    stopped = threading.Event()

    def run() -> None:
        with httpx.Client(timeout=5, trust_env=False) as http:
            while not stopped.wait(0.5):
                for webhook, reference in ledger.settle(time.time()).items():
                    body, headers = notification(reference, secret)
                    with suppress(httpx.HTTPError):
                        if url and not stopped.is_set() and http.post(url, content=body, headers=headers).is_success:
                            ledger.forget_webhook(webhook)

    (thread := threading.Thread(target=run, daemon=True)).start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
