"""What must not be taken for a silent or a read-only server. `tests/failover` has the real ones."""

import select
import time

import pytest
from django.db import Error, connection, transaction

from sagas.db import database, watchdog
from sagas.db.pool import ConnectionPool
from sagas.db.sessions import Sessions
from sagas.db.writer_connection import WriterConnection
from sagas.models import SagaInstance
from tests.support.database import only_on, sql

pytestmark = pytest.mark.django_db(transaction=True)
SLEEP = "SELECT pg_sleep(%s)" if connection.vendor == "postgresql" else "SELECT SLEEP(%s)"


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    for name, seconds in {"PATIENCE": 1.1, "_TICK": 0.05, "_BETWEEN_QUESTIONS": 0.1}.items():
        monkeypatch.setattr(watchdog, name, seconds)
    yield
    connection.close()


def test_a_primary_is_writable():
    assert database.is_writable()


@only_on("postgresql", "mysql")
def test_a_slow_statement_and_many_quick_ones_are_not_cut():
    with database.guarded():
        assert sql(f"{SLEEP} AS sagas_pause", 2.5)
    ends = time.monotonic() + 2.5
    with database.guarded():
        while time.monotonic() < ends:
            assert sql(SLEEP, 0.02)


@only_on("postgresql")
def test_nor_under_an_assumed_role(monkeypatch):
    connection.close()
    monkeypatch.setitem(connection.settings_dict["OPTIONS"], "assume_role", "pg_read_all_data")
    with database.guarded():
        assert sql(f"{SLEEP} AS sagas_pause", 2.5)


@only_on("postgresql", "mysql")
def test_the_server_ends_an_idle_transaction_of_ours_and_leaves_the_projects_alone(monkeypatch):
    if connection.vendor == "mysql" and not connection.mysql_is_mariadb:
        pytest.skip("MySQL has no limit for idle transactions")
    monkeypatch.setattr(database, "_ABANDONED_AFTER", 1)
    with database.short_transaction():
        assert not SagaInstance.objects.select_for_update()
    with transaction.atomic():
        assert not SagaInstance.objects.select_for_update()
        time.sleep(1.5)  # Any statement would end the idling.
        assert not SagaInstance.objects.select_for_update()

    def freeze():
        with database.short_transaction():
            assert not SagaInstance.objects.select_for_update()
            # An idle connection has something to read only when the server has hung up.
            assert select.select([connection.connection.fileno()], [], [], 30)[0]

    with pytest.raises(Error):
        freeze()


@only_on("postgresql")
def test_nor_when_the_login_has_another_default_role():
    name = connection.settings_dict["NAME"]
    sql(f'ALTER ROLE current_user IN DATABASE "{name}" SET role = pg_read_all_data')
    connection.close()
    try:
        with database.guarded():
            assert sql(f"{SLEEP} AS sagas_pause", 2.5)
    finally:
        sql("SET ROLE NONE")
        sql(f'ALTER ROLE current_user IN DATABASE "{name}" RESET role')


def test_a_password_that_is_rotated_in_place_reaches_the_workers_own_connections(monkeypatch):
    own = [WriterConnection().db, *Sessions(ConnectionPool(1)).all_wrappers]
    monkeypatch.setitem(connection.settings_dict, "PASSWORD", "rotated")
    assert {db.settings_dict["PASSWORD"] for db in own} == {"rotated"}
