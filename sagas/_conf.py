"""The `SAGAS` setting, validated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from datetime import timedelta
from functools import cache
from typing import Any

from django.conf import settings
from django.core.signals import setting_changed
from django.dispatch import receiver
from django.utils.module_loading import import_string

from sagas._durations import to_timedelta
from sagas._keys import Key, parse_keys
from sagas._text import suggest
from sagas._tracebacks import scrub_locals
from sagas.errors import ConfigurationError


@dataclass(frozen=True)
class Config:
    DEFAULTS: str | None = None
    QUEUE: str = "default"
    CONCURRENCY: int = 1
    SHARE_CONNECTIONS: bool = False
    STEP_TIMEOUT: timedelta = timedelta(seconds=180)
    LEASE: timedelta = timedelta(seconds=30)
    SWEEP_INTERVAL: timedelta = timedelta(seconds=1)
    MAX_RECOVERIES: int = 3
    STALL_TIMEOUT: timedelta = timedelta(minutes=5)
    OVERDUE_AFTER: timedelta = timedelta(minutes=5)
    EVENT_TTL: timedelta = timedelta(days=7)
    IN_DOUBT_ON: tuple[type[BaseException], ...] | None = None
    RETRY_OUTAGES: bool = False
    STRICT: bool = False
    ORDERED_LOCKS: bool = True
    MAX_CONTEXT_BYTES: int = 1024 * 1024
    MIDDLEWARE: tuple[Callable[..., Any], ...] = ()
    #: Each carrier, after the name that its values are stored under.
    CARRY: tuple[tuple[str, Any], ...] = ()
    ESCALATION_EMAILS: tuple[str, ...] = ()
    #: Functions or their dotted paths. They are imported on use, because they may need the project's models.
    ALERTS: tuple[Callable[..., Any] | str, ...] = ()
    BASE_URL: str = ""
    TRACING: bool = False
    ENCRYPTION_KEYS: tuple[Key | None, ...] = ()


MAX_CONCURRENCY = 4_096
NAMES = tuple(each.name for each in fields(Config))
#: The settings that each value of `DEFAULTS` stands for. A released entry must never change.
VERSIONED_DEFAULTS: dict[str, dict[str, Any]] = {
    "0.3": {
        "IN_DOUBT_ON": [Exception],
        "RETRY_OUTAGES": True,
        "STRICT": True,
        "ORDERED_LOCKS": False,
        "SHARE_CONNECTIONS": True,
        "ALERTS": ["sagas.alerts.mail"],
    }
}


@cache
@scrub_locals  # An error about any setting would otherwise show the keys among the local variables.
def config() -> Config:
    """The settings in force. Unknown names are left to the system checks."""
    given = getattr(settings, "SAGAS", {})
    if not isinstance(given, dict):
        raise ConfigurationError(f"The SAGAS setting must be a dict, not {type(given).__name__}.")
    given = {**_defaults_for(given.get("DEFAULTS")), **given}
    return Config(**{name: _parse(name, given[name]) for name in NAMES if name in given})


def _defaults_for(version: object) -> dict[str, Any]:
    if version is None:
        return {}
    if not isinstance(version, str) or version not in VERSIONED_DEFAULTS:
        known = " or ".join(map(repr, VERSIONED_DEFAULTS))
        raise ConfigurationError(f"SAGAS['DEFAULTS'] must be the text {known}, not {version!r}.")
    return VERSIONED_DEFAULTS[version]


def _parse(name: str, value: Any) -> Any:
    label, default = f"SAGAS[{name!r}]", getattr(Config, name)
    if name == "DEFAULTS":
        return value
    if name == "ENCRYPTION_KEYS":
        return parse_keys(value)
    if name == "IN_DOUBT_ON":
        return None if value is None else _exception_types(value)
    if isinstance(default, timedelta):
        return to_timedelta(value, label, ConfigurationError, positive=True)
    if isinstance(default, tuple):
        if not isinstance(value, list | tuple):
            raise ConfigurationError(f"{label} must be a list, not {value!r}.")
        if name == "CARRY":
            return _carriers(value)
        return tuple(map(_middleware, value)) if name == "MIDDLEWARE" else tuple(value)
    if type(value) is not type(default):
        raise ConfigurationError(f"{label} must be of type {type(default).__name__}, not {value!r}.")
    if name == "CONCURRENCY" and not 1 <= value <= MAX_CONCURRENCY:
        raise ConfigurationError(f"{label} must be from 1 to {MAX_CONCURRENCY:,}, not {value}.")
    if isinstance(value, int) and value < 0:
        raise ConfigurationError(f"{label} must not be negative.")
    return value


def _imported(entry: Any, name: str) -> Any:
    try:
        return import_string(entry) if isinstance(entry, str) else entry
    except ImportError as error:
        raise ConfigurationError(f"SAGAS[{name!r}] names {entry!r}, but: {error}") from error


def _middleware(entry: Any) -> Any:
    if not callable(function := _imported(entry, "MIDDLEWARE")):
        raise ConfigurationError(f"SAGAS['MIDDLEWARE'] holds {entry!r}, which is not callable.")
    return function


def _carriers(entries: Sequence[Any]) -> tuple[tuple[str, Any], ...]:
    found: dict[str, Any] = {}
    for entry in entries:
        carrier, holds = _imported(entry, "CARRY"), f"SAGAS['CARRY'] holds {entry!r}"
        if isinstance(carrier, type):
            raise ConfigurationError(f"{holds}, which is a class. Name an instance of it.")
        if not all(callable(getattr(carrier, method, None)) for method in ("capture", "restore")):
            raise ConfigurationError(f"{holds}, which lacks capture() or restore(value).")
        if not isinstance(name := getattr(carrier, "name", entry), str):
            raise ConfigurationError(f"{holds}, which needs text as its `name`, or to be given by its dotted path.")
        if name in found:
            raise ConfigurationError(f"SAGAS['CARRY'] holds two carriers with the name {name!r}.")
        found[name] = carrier
    return tuple(found.items())


def _exception_types(value: Any) -> tuple[Any, ...]:
    types = [_imported(entry, "IN_DOUBT_ON") for entry in value] if isinstance(value, list | tuple) else [None]
    if not all(isinstance(each, type) and issubclass(each, BaseException) for each in types):
        raise ConfigurationError(f"SAGAS['IN_DOUBT_ON'] must list exception types, as in [Exception], not {value!r}.")
    return tuple(types)


def queue_names() -> list[str]:
    return list(getattr(settings, "RQ_QUEUES", None) or ())


def require_queue(name: str, wanted_by: str) -> None:
    names = queue_names()
    if name not in names:
        remedy = suggest(name, names) or " Add it there."
        raise ConfigurationError(f"{wanted_by} needs the queue {name!r}, which is not in RQ_QUEUES.{remedy}")


@receiver(setting_changed)
def _forget(*, setting: str, **kwargs: Any) -> None:
    if setting == "SAGAS":
        config.cache_clear()
