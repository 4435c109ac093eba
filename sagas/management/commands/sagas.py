"""`manage.py sagas`, which passes each subcommand to its class in `sagas.management.verbs`."""

import argparse
from typing import Any

from django.core import checks
from django.core.management.base import BaseCommand, CommandError, CommandParser
from django.db import DatabaseError
from redis.exceptions import RedisError

from sagas._text import printable
from sagas._tracebacks import scrub_locals
from sagas.errors import SagaError
from sagas.management.verbs import (
    alerting,
    deploying,
    inspecting,
    pausing,
    personal_data,
    purging,
    rechecking,
    repairing,
    starting,
    working,
)
from sagas.management.verbs.base import Verb
from sagas.runtime.worker import spawning

VERBS: list[type[Verb]] = [
    starting.Start,
    inspecting.List,
    inspecting.Show,
    repairing.Retry,
    repairing.Escalate,
    repairing.MarkDone,
    repairing.Resolve,
    repairing.Cancel,
    repairing.Restart,
    rechecking.Recheck,
    rechecking.Dismiss,
    pausing.Pause,
    pausing.Resume,
    starting.Send,
    working.Worker,
    working.Sweep,
    purging.Purge,
    personal_data.Erase,
    personal_data.RotateKeys,
    rechecking.Reindex,
    inspecting.Health,
    alerting.Alerts,
    inspecting.Diagram,
    deploying.Preflight,
    deploying.Describe,
]


class Command(BaseCommand):
    help = "Start, run, inspect and repair sagas."
    stealth_options = ("stdin",)

    def add_arguments(self, parser: CommandParser) -> None:
        subparsers = parser.add_subparsers(dest="verb", required=True, metavar="VERB")
        for verb in VERBS:
            subparser = subparsers.add_parser(verb.name, help=verb.__doc__, description=verb.__doc__)
            verb.add_arguments(subparser)
            if verb.prints_data:
                subparser.add_argument("--json", action="store_true", help="Print JSON.")
            _accept_common_options(subparser)

    def check(self, *args: Any, **kwargs: Any) -> None:
        if spawning.is_spawned():
            # The checks run only for the modules that they import. The supervisor has already printed their findings.
            checks.run_checks()
        else:
            super().check(*args, **kwargs)

    @scrub_locals
    def handle(self, *args: Any, **options: Any) -> None:
        verb = next(verb for verb in VERBS if verb.name == options["verb"])
        try:
            verb(self, argparse.Namespace(**options)).run()
        except SagaError as error:
            raise CommandError(printable(str(error))) from error
        except DatabaseError as error:
            hint = " Have you run `manage.py migrate`?" if "sagas_" in str(error) else ""
            raise CommandError(f"The database refused: {printable(str(error).strip())}{hint}") from error
        except RedisError as error:
            raise CommandError(f"Redis refused: {printable(str(error))}") from error


def _accept_common_options(parser: argparse.ArgumentParser) -> None:
    """Accepts Django's own options after the verb, as any other command accepts them at the end."""
    hidden: dict[str, Any] = {"default": argparse.SUPPRESS, "help": argparse.SUPPRESS}
    parser.add_argument("-v", "--verbosity", type=int, choices=range(4), **hidden)
    for option in "--settings", "--pythonpath":
        parser.add_argument(option, **hidden)
    for flag in "--traceback", "--no-color", "--force-color", "--skip-checks":
        parser.add_argument(flag, action="store_true", **hidden)
