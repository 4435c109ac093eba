"""The level of checks that a released project has never seen."""

from django.core import checks


def new_finding(message: str, hint: str, number: str, obj: object = None) -> checks.CheckMessage:
    """This is only information, because some projects fail their build on a warning."""
    return checks.Info(message, hint=hint, obj=obj, id=f"sagas.I{number}")
