"""Projects whose database backend, pool or time zone is not the plain one."""

import pytest
from django.db import connection

from tests.support.database import only_on


@only_on("postgresql")
def test_each_tenants_sagas_land_in_its_own_schema(site, empty_database):
    environment = {"DJANGO_SETTINGS_MODULE": "tests.infrastructure.tenants.settings", "LAB_DATABASE": empty_database}
    assert site.program("tenants", **environment) == {
        schema: {f"{schema} {number}": "pending" if number < 3 else "completed" for number in range(6)}
        for schema in ("north", "south")
    }


@only_on("postgresql")
def test_a_greenlet_that_starts_a_held_key_waits_and_gets_the_holder(site):
    first, second = site.program("greenlets")
    assert first == second


@only_on("postgresql")
def test_scrapes_leave_no_connection_open(site):
    site.change(database={"OPTIONS": {"application_name": "scraped"}})
    assert site.program("scraped") == {"statuses": [200] * 8, "state": "pending", "other connections": 0}


@only_on("postgresql")
def test_scrapes_give_their_connections_back_to_the_pool(site):
    site.change(database={"OPTIONS": {"pool": {"min_size": 1, "max_size": 4, "timeout": 3}}})
    found = site.program("scraped")
    assert (found["statuses"], found["state"]) == ([200] * 8, "pending")


def is_refused(site, **database):
    site.change(database=database)
    result = site.python("manage.py", "check")
    assert result.returncode == ("sagas.E011" in result.stderr), result.stderr
    return bool(result.returncode)


@pytest.mark.parametrize(
    ("zone", "refused"), [("Europe/Berlin", True), ("Australia/Sydney", True), ("UTC", False), ("Etc/GMT-3", False)]
)
def test_sqlite_may_not_keep_time_in_a_zone_whose_clocks_go_back(site, zone, refused):
    assert is_refused(site, ENGINE="django.db.backends.sqlite3", NAME=":memory:", TIME_ZONE=zone) == refused


def test_only_postgresql_may_keep_time_in_such_a_zone(site):
    assert is_refused(site, TIME_ZONE="Europe/Berlin") == (connection.vendor != "postgresql")
