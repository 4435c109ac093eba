import pytest

from sagaproject.gateway.server import serving


@pytest.fixture
def gateway(settings, monkeypatch):
    """The demo's payment provider, with an empty ledger, for this process and for the workers that it starts.

    Nothing settles or bounces until the test calls `gateway.ledger.settle`.
    """
    with serving(":memory:") as server:
        settings.PAYMENTS_URL = server.url
        monkeypatch.setenv("PAYMENTS_URL", server.url)
        yield server
