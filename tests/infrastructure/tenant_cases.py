"""The manual's recipe for django-tenants, with real schemas and workers."""

import pytest

from tests.infrastructure.recipes import write_recipes
from tests.infrastructure.site import all_workers
from tests.support.database import only_on

pytestmark = only_on("postgresql")


@pytest.fixture
def project(cluster, site, tmp_path):
    write_recipes("guides/tenants.md", tmp_path)
    cluster.environment.update(DJANGO_SETTINGS_MODULE="tests.infrastructure.tenants.shared", PYTHONPATH=str(tmp_path))
    return site


@pytest.fixture
def tenants(cluster, project, empty_database):
    cluster.environment["LAB_DATABASE"] = empty_database
    project.program("shared_tenants", "prepare")
    return project


@all_workers
def test_each_saga_runs_in_its_own_tenant_or_stops_for_an_operator(cluster, tenants, worker):
    cluster.settings["STALL_TIMEOUT"] = 0.1
    tenants.change(TENANT_LIMIT_SET_CALLS=worker == "eight")  # Then a lent connection keeps its search path longest.
    tenants.worker(worker)
    found = tenants.program("shared_tenants", "work")
    assert found.pop("orphan") == [
        "failed",
        "The carrier 'tenant' cannot restore its value. Tenant.DoesNotExist: Tenant matching query does not exist.",
    ]
    places = ["Plain", "Atomic", "on_commit", "Async", "key", "child", "hook"]
    assert found == {
        name: sorted(f"{name} {tag} {place}" for tag in "abcd" for place in [*places, f"paid by {name}"])
        for name in ("public", "north", "south")
    }


def test_staff_see_and_repair_only_their_own_tenants_sagas(tenants):
    tenants.worker("one")
    found = tenants.program("shared_tenants", "browse")
    for page in "sagainstance/", "overview/", "change/", "history.json", "retry/", "send/", "sagaevent/":
        assert any(url.endswith(page) for url in found["own"]), page
    assert (found["leaks"], found["untouched"]) == ([], True)
    assert found["paid"] == ["south a paid by the landlord"]


_APPS = ["django.contrib.auth", "sagas"]
_TYPES = {"public": {"APPS": _APPS}, "shop": {"APPS": ["sagas.apps.SagasConfig"]}}


@pytest.mark.parametrize(
    ("changes", "codes"),
    [
        ({}, []),
        ({"TENANT_APPS": _APPS}, ["E020"]),
        ({"TENANT_APPS": _APPS, "SAGAS": {}}, ["W020"]),
        ({"HAS_MULTI_TYPE_TENANTS": True, "MULTI_TYPE_DATABASE_FIELD": "type", "TENANT_TYPES": _TYPES}, ["E020"]),
        ({"SAGAS": {"CARRY": ["sagas.carry.language"]}}, ["W021"]),
    ],
)
def test_a_check_names_a_layout_that_cannot_work(project, changes, codes):
    project.change(**changes)
    result = project.python("manage.py", "check")
    assert [code for code in ("E020", "W020", "W021") if code in result.stderr] == codes
    assert result.returncode == (codes == ["E020"]), result.stderr
