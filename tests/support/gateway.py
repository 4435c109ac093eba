import pytest

from sagaproject.gateway.server import serving


@pytest.fixture
def gateway(settings, monkeypatch):
    """The demo's payment provider, with an empty ledger, for this process and for the workers that it starts."""
    with serving(":memory:") as url:
        settings.PAYMENTS_URL = url
        monkeypatch.setenv("PAYMENTS_URL", url)
        yield url
