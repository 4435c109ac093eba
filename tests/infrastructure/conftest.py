import pytest

from tests.infrastructure.site import Site


@pytest.fixture
def site(cluster):
    return Site(cluster)
