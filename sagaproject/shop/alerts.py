"""A function for `SAGAS["ALERTS"]`. A real shop would page somebody here; the demo keeps the alert for a page."""

from sagaproject.shop.models import StoredAlert
from sagas.alerts import Alert


def store(alert: Alert) -> None:
    # A repeat, a reminder and the all-clear all have the key of the first alert, so each replaces the one before.
    fields = {name: getattr(alert, name) for name in ("title", "text", "url", "count", "resolved")}
    StoredAlert.objects.update_or_create(key=alert.key, defaults=fields)
