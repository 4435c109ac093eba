import os
from threading import Thread

import pytest
import stripe

from tests.clients.provider import Provider


@pytest.fixture(scope="package")
def _serving():
    with Provider() as provider:
        Thread(target=provider.serve_forever, args=[0.05], daemon=True).start()
        yield provider
        provider.shutdown()


@pytest.fixture
def provider(_serving, db, monkeypatch):
    """The clients reach nothing but this, and read none of the machine's credentials."""
    for name in [name for name in os.environ if name.startswith("AWS_") or name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    for name in "AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "NETRC":
        monkeypatch.setenv(name, os.devnull)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(stripe, "enable_telemetry", False)
    _serving.expect()
    return _serving
