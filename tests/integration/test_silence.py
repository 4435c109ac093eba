"""What must not be taken for a silent or a read-only server. `tests/failover` has the real ones."""

import time

import pytest
from django.db import connection

from sagas.store import database, silence
from tests.support.database import only_on, sql

pytestmark = pytest.mark.django_db(transaction=True)
SLEEP = "SELECT pg_sleep(%s)" if connection.vendor == "postgresql" else "SELECT SLEEP(%s)"


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    for name, seconds in {"PATIENCE": 1.1, "_TICK": 0.05, "_BETWEEN_QUESTIONS": 0.1}.items():
        monkeypatch.setattr(silence, name, seconds)
    yield
    connection.close()


def test_a_primary_is_writable():
    assert database.is_writable()


@only_on("postgresql", "mysql")
def test_a_slow_statement_and_many_quick_ones_are_not_cut():
    with silence.each_statement_watched(connection):
        assert sql(SLEEP, 2.5)
    ends = time.monotonic() + 2.5
    with database.guarded():
        while time.monotonic() < ends:
            assert sql(SLEEP, 0.02)


@only_on("postgresql")
def test_nor_under_an_assumed_role(monkeypatch):
    connection.close()
    monkeypatch.setitem(connection.settings_dict["OPTIONS"], "assume_role", "pg_read_all_data")
    with silence.each_statement_watched(connection):
        assert sql(SLEEP, 2.5)
