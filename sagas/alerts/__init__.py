"""Alerts, which tell people that sagas need attention. Each function in `SAGAS["ALERTS"]` is called with an `Alert`."""

import logging
from dataclasses import dataclass

from django.conf import settings
from django.core.mail import mail_admins, send_mail

from sagas._conf import config
from sagas._text import printable, printable_lines

__all__ = ["Alert", "mail"]


@dataclass(frozen=True, kw_only=True)
class Alert:
    """One cause that needs attention, or its all-clear. It holds no value of a context."""

    #: It identifies the cause. An alert, its reminders and its all-clear have the same key.
    key: str
    #: One line of plain text.
    title: str
    text: str
    #: The admin's page for the cause. It is empty if the project has no admin.
    url: str = ""
    #: How many sagas or events have the cause. It is 0 in an all-clear.
    count: int = 1
    resolved: bool = False


def mail(alert: Alert) -> None:
    """Mail the alert to `ESCALATION_EMAILS`, or to `ADMINS` if there are none."""
    subject, body = printable(alert.title), printable_lines(f"{alert.text}\n\n{alert.url}".strip())
    if config().ESCALATION_EMAILS:
        send_mail(subject, body, None, list(config().ESCALATION_EMAILS))
    elif settings.ADMINS:
        mail_admins(subject, body)
    else:
        logging.getLogger("sagas").warning("Nobody is in SAGAS['ESCALATION_EMAILS'] or ADMINS to be told: %s", subject)
