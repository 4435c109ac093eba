import io
from collections.abc import Callable
from typing import Any

import pytest
from django.core import checks
from django.db import connections
from pydantic import BaseModel, ConfigDict, Field, JsonValue, create_model

from sagas import SagaContext, Step
from sagas.checks import project
from tests.lab.script import Final, Scripted
from tests.support.database import only_on, sql
from tests.support.sagas import declare

pytestmark = pytest.mark.without_defaults


def messages():
    return [f"{message.id} {message.msg} {message.hint}" for message in checks.run_checks(tags=["sagas"])]


def assert_reported(check, *phrases):
    (message,) = messages()
    assert message.startswith(f"sagas.{check}")
    assert all(phrase in message for phrase in phrases), message


def test_the_demo_and_the_test_app_are_clean():
    assert messages() == []


@pytest.mark.parametrize(
    ("value", "check", "phrase"),
    [
        ({"LEASE": "30"}, "E001", "SAGAS['LEASE'] must be a timedelta or a number"),
        ({"MAX_RECOVERIES": True}, "E001", "must be of type int"),
        ({"MIDDLEWARE": ["no.such"]}, "E001", "names 'no.such'"),
        ({"ESCALATION_EMAILS": "a@example.com"}, "E001", "must be a list"),
        ([], "E001", "must be a dict"),
        ({"STEP_TIMEOUTS": 1}, "E002", "Did you mean 'STEP_TIMEOUT'?"),
        ({"QUEUE": "defualt"}, "E003", "Did you mean 'default'?"),
    ],
)
def test_settings(settings, value, check, phrase):
    settings.SAGAS = value
    assert_reported(check, phrase)


def test_a_queue_with_async_off(settings):
    settings.RQ_QUEUES = {"default": {"ASYNC": False}, "other": {}}
    assert_reported("W001", "'default'", "drain()")


def test_time_zones_are_needed(settings):
    settings.USE_TZ = False
    assert_reported("E005", "USE_TZ")


def test_django_rq_is_needed(settings):
    settings.INSTALLED_APPS = [app for app in settings.INSTALLED_APPS if app != "django_rq"]
    assert_reported("E004", "INSTALLED_APPS")


def test_database_options(monkeypatch):
    db = connections["default"]
    level = {"postgresql": 3, "mysql": "repeatable read"}.get(db.vendor)
    monkeypatch.setitem(db.settings_dict, "OPTIONS", {"isolation_level": level} if level else {})
    assert_reported(*(("W006", "READ COMMITTED") if level else ("W004", "IMMEDIATE")))


def test_an_undo_after_an_irreversible_step():
    declare(Scripted("A"), Final("B", irreversible=True), Scripted("C"))
    assert_reported("W002", "undo of C can never run, since B")


@pytest.mark.parametrize(
    ("written", "meant"), [("compensates", "compensate"), ("undo", "compensate"), ("irreversable", "irreversible")]
)
def test_a_misspelt_step_method_or_option(written, meant):
    step = type("Odd", (Step,), {"execute": print, "gateway": None, written: print})
    declare(step())
    assert_reported("W003", f"Odd.{written}", f"Did you mean {meant!r}")


def test_a_misspelt_hook():
    declare(on_complete=print)
    assert_reported("W003", "Did you mean 'on_completed'")


class Inner(BaseModel):
    hidden: int = Field(0, exclude=True)


class Loose(SagaContext):
    model_config = ConfigDict(arbitrary_types_allowed=True)
    fine: dict[str, JsonValue] = {}


@pytest.mark.parametrize(
    ("annotation", "check", "path"),
    [
        (list[Inner], "E006", "field.hidden"),
        (io.StringIO | None, "E006", "field"),
        (Callable[[], int], "E006", "field"),
        (dict[str, Any], "W007", "field"),
    ],
)
def test_a_context_that_cannot_round_trip(annotation, check, path):
    declare(context=create_model("Holder", __base__=Loose, field=(annotation, ...)))
    assert_reported(check, f"Holder.{path} ")


@only_on("postgresql")
def test_the_servers_own_default_isolation_is_checked(db):
    assert project.check_default_isolation(["default"]) == []
    sql("SET LOCAL default_transaction_isolation = 'repeatable read'")
    (finding,) = project.check_default_isolation(["default"])
    assert (finding.id, "defaults to REPEATABLE READ" in finding.msg) == ("sagas.I014", True)
