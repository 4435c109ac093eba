import json
import sys

import pytest

from tests.payments import guides
from tests.payments.provider import SECRET_KEY, WEBHOOK_SECRET, Proxy, localstripe


@pytest.fixture(scope="package")
def _localstripe():
    with localstripe() as provider:
        yield provider


@pytest.fixture
def provider(_localstripe):
    _localstripe.clear()
    return _localstripe


@pytest.fixture
def proxy(provider):
    with Proxy(provider) as proxy:
        yield proxy


@pytest.fixture
def load(proxy, settings, configure, monkeypatch):
    """Loads a guide here. With a cluster, it also starts a worker that has loaded the same."""
    settings.STRIPE_SECRET_KEY, settings.STRIPE_WEBHOOK_SECRET = SECRET_KEY, WEBHOOK_SECRET
    configure(DEFAULTS="0.3")
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setitem(sys.modules, "guide", None)

    def load(page, cluster=None, **charge):
        arguments = {"page": page, "url": proxy.url, "charge": charge}
        if cluster:
            cluster.settings.update(DEFAULTS="0.3", CONCURRENCY=16)
            cluster.worker(DJANGO_SETTINGS_MODULE="tests.payments.settings", LAB_GUIDE=json.dumps(arguments))
        return guides.load(**arguments)

    return load
