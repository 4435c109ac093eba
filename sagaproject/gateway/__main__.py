"""`python -m sagaproject.gateway` runs the payment provider without the rest of `make demo`."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from sagaproject import settings as project
from sagaproject.gateway.server import serving


@contextmanager
def serving_the_demo() -> Iterator[str]:
    """The ledger lasts as long as the demo's other data, and the URL is noted where the settings look for it."""
    with serving(project.DATA_DIR / "payments.sqlite3") as url:
        project.PAYMENTS_URL_FILE.write_text(url)
        try:
            yield url
        finally:
            project.PAYMENTS_URL_FILE.unlink(missing_ok=True)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt), serving_the_demo() as address:
        print(f"The payment provider is at {address}. Ctrl-C stops it.", flush=True)
        signal.pause()
