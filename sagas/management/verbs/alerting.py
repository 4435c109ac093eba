"""The verb `alerts`."""

import argparse
from dataclasses import asdict, replace

from django.core.management.base import CommandError

from sagas._links import admin_link
from sagas._text import describe_exception, printable
from sagas.alerts._causes import find_causes
from sagas.alerts._functions import NO_RECIPIENTS, SAMPLE, AlertCall, entries, mails_nobody
from sagas.db import database
from sagas.errors import ConfigurationError
from sagas.management.verbs.base import Verb, table


class Alerts(Verb):
    """List the causes that need attention, as their alerts word them. Nothing is sent without --test."""

    name = "alerts"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--test", action="store_true", help="Send a sample to each function in ALERTS.")

    def run(self) -> None:
        if self.options.test:
            self._send_sample()
            return
        database.sync_clock()
        alerts = [alert for make_alert in find_causes(()).values() if (alert := make_alert())]
        lines = table([[f"{alert.count:,}", alert.title, alert.url] for alert in alerts])
        self.answer([asdict(alert) for alert in alerts], *lines or ["Nothing needs attention."])

    def _send_sample(self) -> None:
        if not (functions := entries()):
            raise ConfigurationError("SAGAS['ALERTS'] is empty, so nobody is told. Add 'sagas.alerts.mail' to it.")
        sample = replace(SAMPLE, url=admin_link("sagainstance_overview"))
        calls = {name: AlertCall(entry, sample) for name, entry in functions.items() if not mails_nobody(entry)}
        for call in calls.values():
            call.start()
        errors = {name: _error_of(calls[name]) if name in calls else NO_RECIPIENTS for name in functions}
        self.answer(
            [{"function": name, "error": error} for name, error in errors.items()],
            *table([[name, error or "Sent."] for name, error in errors.items()]),
        )
        if failed := [name for name, error in errors.items() if error]:
            raise CommandError(printable(f"The sample did not get through {', '.join(failed)}."))


def _error_of(call: AlertCall) -> str | None:
    call.wait()
    if not call.ended.is_set():
        return "It did not return within LEASE."
    return None if call.error is None else describe_exception(call.error)
