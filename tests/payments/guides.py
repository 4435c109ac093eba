"""Runs a guide's code as it is printed, with its Stripe client pointed at a proxy on loopback."""

import re
import sys
from functools import partial
from pathlib import Path
from types import ModuleType

import stripe

GUIDES = Path(__file__).resolve().parents[2] / "docs" / "guides"


class Courier:
    """It refuses the sagas whose key says so."""

    def book(self, reference, *, key):
        return "unshippable" not in reference


def client_at(url, *args, http_client, **options):
    assert url.startswith("http://127.0.0.1:")
    stripe.enable_telemetry = False
    addresses = dict.fromkeys(["api", "connect", "files", "meter_events"], url)
    return stripe.StripeClient(*args, base_addresses=addresses, http_client=http_client, **options)


def load(page, url, charge=None):
    """Returns a module with the guide's names. `charge` replaces attributes of the step of that name."""
    module = sys.modules["guide"] = ModuleType("guide")
    module.courier = Courier()
    # The guide on checkouts uses the client and the webhook of the guide on payments.
    text = (GUIDES / "payments.md").read_text() + ("" if page == "payments.md" else (GUIDES / page).read_text())
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    # A saga reads its steps' options when it is declared.
    steps, saga, rest = re.split(r"^(class \w+\(Saga\[)", code, maxsplit=1, flags=re.MULTILINE)
    exec(compile(steps, page, "exec"), vars(module))
    module.StripeClient = partial(client_at, url)
    for name, value in (charge or {}).items():
        setattr(module.Charge, name, value)
    exec(compile(saga + rest, page, "exec"), vars(module))
    return module
