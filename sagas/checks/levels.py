"""The level of checks that a released project has never seen."""

from django.conf import settings
from django.core import checks


def new_finding(message: str, hint: str, number: str, obj: object = None) -> checks.CheckMessage:
    """Without `DEFAULTS` this is only information, because some projects fail their build on a warning."""
    given = getattr(settings, "SAGAS", {})
    if isinstance(given, dict) and given.get("DEFAULTS"):
        return checks.Warning(message, hint=hint, obj=obj, id=f"sagas.W{number}")
    return checks.Info(message, hint=hint, obj=obj, id=f"sagas.I{number}")
