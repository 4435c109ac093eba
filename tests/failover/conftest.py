import os
from contextlib import ExitStack
from functools import cache

import pytest

from tests.failover.client import Client
from tests.failover.site import Site
from tests.support.servers import MariaDBPrimary, PostgreSQL


@pytest.fixture(scope="session")
def databases():
    """Gives a primary of the kind, its standby and an observer. No fault harms them, so the tests share them."""
    with ExitStack() as stack:

        @cache
        def databases(kind):
            primary = stack.enter_context(kind())
            observer = stack.enter_context(Client({**os.environ, "DATABASE_URL": primary.url}))
            observer.begin("migrate")
            observer.result(timeout=100)
            return primary, stack.enter_context(primary.standby()), observer

        yield databases


@pytest.fixture(scope="session", params=[PostgreSQL, MariaDBPrimary], ids=["postgresql", "mariadb"])
def kind(request):
    return request.param


@pytest.fixture
def site(kind, databases, tmp_path):
    log = tmp_path / "workers.log"
    log.touch()
    with Site(*databases(kind), log) as site:
        site.open()
        yield site
    print(log.read_text()[-20_000:])
    site.observer.call("clear")
