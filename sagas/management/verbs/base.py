"""The base class of the verbs, and the helpers that they share for parsing arguments and printing."""

import argparse
import json
import re
from collections.abc import Sequence
from datetime import timedelta
from typing import Any, ClassVar

from django.core.management.base import BaseCommand
from django.core.serializers.json import DjangoJSONEncoder

from sagas._durations import LONGEST
from sagas._text import printable
from sagas.errors import SagaNotFound
from sagas.models import SagaInstance
from sagas.reporting.search import matching

_UNITS = {"s": "seconds", "m": "minutes", "h": "hours", "d": "days", "w": "weeks"}


class Verb:
    """One subcommand of `manage.py sagas`. The docstring of a subclass is its `--help` text."""

    name: ClassVar[str]
    prints_data: ClassVar[bool] = True

    def __init__(self, command: BaseCommand, options: argparse.Namespace) -> None:
        self.command = command
        self.options = options

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        pass

    def run(self) -> None:
        raise NotImplementedError

    def say(self, *lines: str) -> None:
        encoding = getattr(self.command.stdout, "encoding", None) or "utf-8"
        for line in lines:
            self.command.stdout.write(printable(line).encode(encoding, "backslashreplace").decode(encoding))

    def answer(self, data: Any, *lines: str) -> None:
        """Prints `data` if --json was given, and otherwise the lines."""
        if self.options.json:
            self.command.stdout.write(json.dumps(data, cls=DjangoJSONEncoder, indent=2))
        else:
            self.say(*lines)


def table(rows: Sequence[Sequence[str]], indent: str = "") -> list[str]:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return [indent + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def find_saga(text: str) -> SagaInstance:
    """Finds a saga by its id, or by a key that only one saga holds."""
    rows = list(matching(SagaInstance.objects.all(), text)[:50])
    by_id = [row for row in rows if str(row.pk) == text.strip().lower()]
    found = by_id or [row for row in rows if row.holds_key] or rows
    if not found:
        raise SagaNotFound(f"No saga has the id or key {text!r}.")
    if len(found) > 1:
        choices = ", ".join(f"{row.pk} ({row.saga_type})" for row in found)
        raise SagaNotFound(f"Several sagas have the key {text!r}. Give an id: {choices}.")
    return found[0]


def duration(text: str) -> timedelta:
    if match := re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([smhdw])", text.strip().lower()):
        unit = timedelta(**{_UNITS[match[2]]: 1})
        if float(match[1]) <= LONGEST / unit:
            return float(match[1]) * unit
    raise argparse.ArgumentTypeError(f"{text!r} is not a duration such as 90s, 15m, 12h, 30d or 2w")


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 1")
    return int(text)
