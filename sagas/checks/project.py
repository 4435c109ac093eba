"""System checks of the settings, the queues and the database."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from django.apps import apps
from django.conf import settings
from django.core import checks
from django.db import DEFAULT_DB_ALIAS

from sagas._conf import NAMES, VERSIONED_DEFAULTS, config, queue_names
from sagas._text import suggest
from sagas.checks.levels import new_finding
from sagas.db import database
from sagas.definition import registry
from sagas.definition.blueprint import Blueprint
from sagas.definition.shape import Kind
from sagas.errors import ConfigurationError
from sagas.runtime.attempts import tracing

_SQLITE_OPTIONS = "{'transaction_mode': 'IMMEDIATE', 'timeout': 20, 'init_command': 'PRAGMA journal_mode=WAL;'}"


@checks.register("sagas")
def check_project(**kwargs: Any) -> list[checks.CheckMessage]:
    try:
        if config().TRACING:
            tracing.require()
    except ConfigurationError as error:
        return [checks.Error(str(error), hint="Correct the SAGAS setting.", id="sagas.E001")]
    return [*_settings(), *_queues(), *_database(), *_tenants()]


def _settings() -> Iterator[checks.CheckMessage]:
    for name in getattr(settings, "SAGAS", {}):
        if name not in NAMES:
            hint = suggest(str(name), NAMES).strip() or f"The settings are {', '.join(NAMES)}."
            yield checks.Error(f"SAGAS has no setting {name!r}.", hint=hint, id="sagas.E002")
    if not apps.is_installed("django_rq"):
        yield checks.Error("Sagas run on django-rq.", hint="Add 'django_rq' to INSTALLED_APPS.", id="sagas.E004")
    if not settings.USE_TZ:
        message = "Leases and timers need times that a change of the clocks cannot make ambiguous."
        yield checks.Error(message, hint="Set USE_TZ = True.", id="sagas.E005")


def _queues() -> Iterator[checks.CheckMessage]:
    users = {queue: f"The saga {each.name!r}" for each in registry.blueprints.values() for queue in each.queues()}
    configured: Any = getattr(settings, "RQ_QUEUES", None) or {}
    for queue, user in (users or {config().QUEUE: "SAGAS['QUEUE']"}).items():
        if queue not in configured:
            hint = suggest(queue, queue_names()).strip() or f"Add {queue!r} to RQ_QUEUES."
            yield checks.Error(
                f"{user} needs the queue {queue!r}, which is not in RQ_QUEUES.", hint=hint, id="sagas.E003"
            )
        elif not configured[queue].get("ASYNC", True):
            yield checks.Warning(
                f"The queue {queue!r} has ASYNC off, which sagas do not follow: they still need a worker.",
                hint="Run `manage.py sagas worker`, and in tests call sagas.testing.drain().",
                id="sagas.W001",
            )


def _database() -> Iterator[checks.CheckMessage]:
    db = database.connection()
    options = db.settings_dict.get("OPTIONS", {})
    if db.alias != DEFAULT_DB_ALIAS:
        yield checks.Warning(
            f"Sagas are stored in the database {db.alias!r}, so start() and atomic steps share its transactions only.",
            hint=f"Use atomic(using={db.alias!r}), and silence this check if that is what you mean.",
            id="sagas.W005",
        )
    if db.vendor != "postgresql" and _changes_its_clocks(db.settings_dict.get("TIME_ZONE")):
        yield checks.Error(
            f"The database {db.alias!r} stores times in {db.settings_dict['TIME_ZONE']}, where an hour repeats when "
            "the clocks go back. In that hour two workers could run one step.",
            hint="Remove TIME_ZONE from its entry in DATABASES, or route the sagas app to an alias that has none.",
            id="sagas.E011",
        )
    level = options.get("isolation_level", "read committed")
    if db.vendor != "sqlite" and not _is_read_committed(level, db.vendor):
        yield checks.Warning(
            f"The database {db.alias!r} is not set to READ COMMITTED, so concurrent starts and events can fail.",
            hint="Remove 'isolation_level' from its OPTIONS.",
            id="sagas.W006",
        )
    in_memory = db.vendor == "sqlite" and db.is_in_memory_db()  # type: ignore[attr-defined]
    if db.vendor == "sqlite" and not in_memory:
        immediate = str(options.get("transaction_mode")).upper() in ("IMMEDIATE", "EXCLUSIVE")
        if not (immediate and "WAL" in options.get("init_command", "").upper() and options.get("timeout", 5) >= 5):
            yield checks.Warning(
                "With these options, SQLite will answer 'database is locked' once a worker runs.",
                hint=f"Set its OPTIONS to {_SQLITE_OPTIONS}.",
                id="sagas.W004",
            )


@checks.register(checks.Tags.database)
def check_default_isolation(databases: Sequence[str] | None = None, **kwargs: Any) -> list[checks.CheckMessage]:
    """Only the server knows the level that applies when `OPTIONS` names none."""
    db = database.connection()
    options = db.settings_dict["OPTIONS"]
    is_left_to_server = options.get("isolation_level", "read committed") is None
    if db.alias not in (databases or ()) or not (db.vendor == "postgresql" or is_left_to_server):
        return []
    with db.cursor() as cursor:
        if db.vendor == "postgresql":
            cursor.execute("SHOW default_transaction_isolation")
        else:
            cursor.execute("SHOW VARIABLES WHERE variable_name IN ('tx_isolation', 'transaction_isolation')")
        level = cursor.fetchone()[-1].lower().replace("-", " ")
    if level == "read committed":
        return []
    message = f"The server of the database {db.alias!r} defaults to {level.upper()}, so concurrent starts can fail."
    return [new_finding(message, "Make READ COMMITTED the default of its user or its database.", "014")]


def _tenants() -> Iterator[checks.CheckMessage]:
    if not apps.is_installed("django_tenants"):
        return
    if getattr(settings, "HAS_MULTI_TYPE_TENANTS", False):
        public = getattr(settings, "PUBLIC_SCHEMA_NAME", "public")
        types = getattr(settings, "TENANT_TYPES", {})
        of_tenants = [app for name, each in types.items() if name != public for app in each["APPS"]]
    else:
        of_tenants = getattr(settings, "TENANT_APPS", [])
    if any(app.partition(".")[0] == "sagas" for app in of_tenants):
        message = "'sagas' is among the tenants' apps. Workers look in the public schema only, so its sagas never run."
        hint = "List it in SHARED_APPS and not in TENANT_APPS, and carry the tenant with SAGAS['CARRY']."
        # A project that carries nothing may get by with run() alone.
        level, code = (checks.ERROR, "sagas.E020") if config().CARRY else (checks.WARNING, "sagas.W020")
        yield checks.CheckMessage(level, message, hint=hint, id=code)
    elif not any(hasattr(carrier, "key_prefix") for _, carrier in config().CARRY):
        yield checks.Warning(
            "Nothing carries the tenant, so workers run every saga in the public schema, and tenants share their keys.",
            hint="Add a carrier with key_prefix() to SAGAS['CARRY'], as the manual's page on tenants shows.",
            id="sagas.W021",
        )


def _changes_its_clocks(name: str | None) -> bool:
    if not name:
        return False
    zone, today = ZoneInfo(name), datetime.now(UTC)
    return len({(today + timedelta(weeks=week)).astimezone(zone).utcoffset() for week in range(53)}) > 1


@checks.register("sagas", deploy=True)
def check_doubt(**kwargs: Any) -> list[checks.CheckMessage]:
    try:
        exposed = [each.name for each in registry.blueprints.values() if _leaves_doubt_to_default(each)]
    except ConfigurationError:
        return []
    message = f"In {', '.join(exposed)}, a step that raises a plain exception after its effect is not undone."
    hint = "Set SAGAS['IN_DOUBT_ON'] = [Exception], and return Result.failure() where a step surely had no effect."
    return [checks.Warning(message, hint=hint, id="sagas.W012")] if exposed else []


@checks.register("sagas", deploy=True)
def check_defaults(**kwargs: Any) -> list[checks.CheckMessage]:
    given = getattr(settings, "SAGAS", {})
    if not isinstance(given, dict) or given.get("DEFAULTS"):
        return []
    hint = f"Set SAGAS['DEFAULTS'] = {[*VERSIONED_DEFAULTS][-1]!r}, after reading docs/guides/upgrading.md."
    return [new_finding("Sagas run with the defaults of the first release, which are less safe.", hint, "018")]


def _leaves_doubt_to_default(blueprint: Blueprint) -> bool:
    return any(
        blueprint.in_doubt_on(blueprint.steps[name]) is None
        for name, rules in blueprint.rules.steps.items()
        if rules.kind is Kind.STEP and (rules.undoable or rules.irreversible) and not rules.atomic
    )


def _is_read_committed(level: Any, vendor: str) -> bool:
    if vendor == "postgresql" and isinstance(level, int):
        from django.db.backends.postgresql.psycopg_any import IsolationLevel

        return bool(level == IsolationLevel.READ_COMMITTED)
    return str(level).lower() == "read committed"
