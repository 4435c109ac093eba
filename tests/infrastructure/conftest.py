import secrets

import pytest

from tests.infrastructure.site import Site
from tests.support.database import sql


@pytest.fixture
def site(cluster):
    return Site(cluster)


@pytest.fixture
def empty_database(transactional_db):
    name = f"tenants_{secrets.token_hex(4)}"
    sql(f"CREATE DATABASE {name}")
    yield name
    sql(f"DROP DATABASE {name} WITH (FORCE)")
