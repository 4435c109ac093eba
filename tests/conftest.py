import io
import os

import pytest
from django.core.management import call_command
from django.db import connection

from sagas.definition import registry
from tests.support.cluster import Cluster
from tests.support.servers import Valkey


@pytest.fixture(autouse=True)
def _own_sagas_and_journal(tmp_path, monkeypatch):
    monkeypatch.setenv("LAB_JOURNAL", str(tmp_path))
    monkeypatch.setattr(registry, "blueprints", dict(registry.blueprints))


@pytest.fixture(autouse=True)
def _defaults_as_marked(request, monkeypatch):
    if "LAB_DEFAULTS" in os.environ and request.node.get_closest_marker("without_defaults"):
        monkeypatch.delenv("LAB_DEFAULTS")
        settings = request.getfixturevalue("settings")
        settings.SAGAS = {name: value for name, value in settings.SAGAS.items() if name != "DEFAULTS"}


@pytest.fixture
def configure(settings):
    """Sets keys of SAGAS."""

    def configure(**values):
        settings.SAGAS = {**settings.SAGAS, **values}

    return configure


@pytest.fixture
def valkey(settings):
    with Valkey() as server:
        settings.RQ_QUEUES = {name: {"URL": server.url} for name in settings.RQ_QUEUES}
        yield server


@pytest.fixture
def cluster(transactional_db, valkey, tmp_path):
    log = tmp_path / "workers.log"
    log.touch()
    cluster = Cluster(valkey, log, LAB_DATABASE=os.fspath(connection.settings_dict["NAME"]))
    yield cluster
    cluster.close()
    print(log.read_text()[-20_000:])


@pytest.fixture
def command():
    """Runs `manage.py sagas` here, and returns what it printed."""

    def command(*args, **options):
        output = io.StringIO()
        call_command("sagas", *map(str, args), stdout=output, **{"stderr": io.StringIO(), **options})
        return output.getvalue()

    return command
