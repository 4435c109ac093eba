"""System checks of `SAGAS["ALERTS"]`."""

from typing import Any

from django.core import checks

from sagas.alerts._functions import NO_RECIPIENTS, entries, function_of, mails_nobody
from sagas.checks.levels import new_finding
from sagas.errors import ConfigurationError


def _entries() -> list[Any]:
    try:
        return list(entries().values())
    except ConfigurationError:
        return []  # Another check reports that the setting does not load.


@checks.register("sagas")
def check_functions(**kwargs: Any) -> list[checks.CheckMessage]:
    found: list[checks.CheckMessage] = []
    for entry in _entries():
        try:
            function_of(entry)
        except ConfigurationError as error:
            hint = "List functions that take an Alert, or their dotted paths, such as 'sagas.alerts.mail'."
            found.append(checks.Error(str(error), hint=hint, id="sagas.E040"))
    return found


@checks.register("sagas", deploy=True)
def check_recipients(**kwargs: Any) -> list[checks.CheckMessage]:
    hint = "Add an address to either, and try it with `manage.py sagas alerts --test`."
    return [new_finding(NO_RECIPIENTS, hint, "041")] if any(map(mails_nobody, _entries())) else []
