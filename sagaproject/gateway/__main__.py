"""`python -m sagaproject.gateway` runs the payment provider without the rest of `make demo`."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sagaproject import settings as project
from sagaproject.gateway.server import serving
from sagaproject.gateway.webhooks import settling


@contextmanager
def serving_the_demo() -> Iterator[str]:
    """The ledger lasts as long as the demo's other data, and the URL is noted where the settings look for it.

    Webhooks go to the shop that the environment's BASE_URL names.
    """
    shop = os.environ.get("BASE_URL", "").rstrip("/")
    with (
        serving(project.DATA_DIR / "payments.sqlite3") as server,
        settling(server.ledger, shop and f"{shop}/webhooks/payments/", project.PAYMENTS_WEBHOOK_SECRET),
    ):
        project.PAYMENTS_URL_FILE.write_text(server.url)
        try:
            yield server.url
        finally:
            project.PAYMENTS_URL_FILE.unlink(missing_ok=True)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), serving_the_demo() as address:
        print(f"The payment provider is at {address}. Ctrl-C stops it.", flush=True)
        signal.pause()
