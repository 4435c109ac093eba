"""The verbs that inspect sagas: `list`, `show`, `health` and `diagram`."""

import argparse
import json
from datetime import datetime
from typing import Any

from django.core.management.base import CommandError
from django.db import DatabaseError
from django.db.models import Q
from django.utils import timezone
from django.utils.text import Truncator

from sagas._text import describe_exception, printable
from sagas.db import database
from sagas.definition import registry
from sagas.definition.states import SagaState
from sagas.management.verbs.base import Verb, find_saga, positive, table
from sagas.models import SagaEvent, SagaInstance
from sagas.reporting import export, holds, mermaid
from sagas.reporting.health import queue_health
from sagas.reporting.search import matching

_MOST_HOLDS = 10


def _time(moment: datetime) -> str:
    return f"{timezone.localtime(moment):%Y-%m-%d %H:%M:%S}"


class List(Verb):
    """List sagas, newest first."""

    name = "list"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--state", action="append", choices=[state.value for state in SagaState])
        parser.add_argument("--type", dest="saga_type", metavar="NAME")
        parser.add_argument("--key")
        parser.add_argument("--search", metavar="VALUE", help="A whole value of a search field, a key or an id.")
        parser.add_argument("--needs-attention", action="store_true")
        parser.add_argument("--children", action="store_true", help="List children, and not roots.")
        parser.add_argument("--limit", type=positive, default=50)

    def run(self) -> None:
        options = self.options
        sagas = SagaInstance.objects.only(*export.BRIEF_FIELDS).order_by("-pk")
        if options.state:
            sagas = sagas.filter(state__in=options.state)
        if options.saga_type is not None:
            sagas = sagas.filter(saga_type=options.saga_type)
            if not SagaInstance.objects.filter(saga_type=options.saga_type).exists():
                registry.lookup(options.saga_type)
        if options.key is not None:
            sagas = matching(sagas, options.key)
        if options.search is not None:
            sagas = sagas.search(options.search)
        if options.children:
            sagas = sagas.exclude(parent=None)
        elif options.key is None and options.saga_type is None:
            sagas = sagas.roots()
        else:
            sagas = sagas.filter(owner_id=None)
        if options.needs_attention:
            sagas = sagas._troubled() if options.children else sagas.needs_attention()
        rows = list(sagas[: options.limit + 1])
        shown = rows[: options.limit]
        cells = [
            [
                str(row.pk),
                row.saga_type,
                row.key,
                row.state,
                row.current_step or row.phase,
                _time(row.created_at),
                Truncator(row.last_error).chars(60),
            ]
            for row in shown
        ]
        lines = table([["ID", "TYPE", "KEY", "STATE", "STEP", "CREATED", "LAST ERROR"], *cells])
        self.answer([export.brief(row) for row in shown], *(lines if rows else ["No sagas."]))
        if len(rows) > len(shown):
            self.command.stderr.write(f"These are the newest {len(shown)}. --limit shows more.", style_func=str)


class Show(Verb):
    """Show a saga with its context and history."""

    name = "show"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("saga", metavar="ID", help="The saga's id, or its key.")

    def run(self) -> None:
        row = find_saga(self.options.saga)
        data = export.full(row)
        sections = {
            "Steps": [[step["name"], step["status"].replace("_", " ")] for step in data["steps"]],
            "Children": [
                [str(each["id"]), each["label"], each["state"], each["last_error"]] for each in data["children"]
            ],
            "Locks": [
                [each["name"], f"held by {each['holder_id']}", f"{each['waiting']:,} waiting"] for each in data["locks"]
            ],
            "Context": [[name, json.dumps(value, ensure_ascii=False)] for name, value in data["context"].items()],
            "History": [_history_cells(entry) for entry in data["history"]],
            "Events": [
                [_time(each["created_at"]), each["name"], each["state"], each["reason"]] for each in data["events"]
            ],
        }
        lines = [f"{row}: {row.state}", f"Id {row.pk}, version {row.version}", data["summary"]]
        if row.parent_id is not None:
            lines.append(f"It is part of {row.parent_id}.")
        for title, cells in sections.items():
            if cells:
                lines += ["", title, *table(cells, indent="  ")]
        self.answer(data, *lines)


def _history_cells(entry: dict[str, Any]) -> list[str]:
    return [
        _time(entry["started_at"]),
        entry["step"],
        f"{entry['direction']} #{entry['attempt']}" if entry["attempt"] else entry["kind"],
        entry["outcome"].replace("_", " "),
        " | ".join(filter(None, (entry[name] for name in ("actor", "detail", "note", "error")))),
    ]


class Health(Verb):
    """Exit with 1 if Redis or the database is down, work is overdue or held too long, or sagas have failed."""

    name = "health"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--max-failed", type=int, default=0, metavar="N", help="Tolerate this many failed sagas.")

    def run(self) -> None:
        database.connect_promptly()
        try:
            with database.guarded():
                data, problems = self._examine()
        except DatabaseError as error:
            data, problems = ({"database": False}, [f"The database does not answer: {describe_exception(error)}"])
        lines = [
            f"{name}: due for {queue['oldest_due_seconds']:.0f} s, workers: {queue['workers']}"
            for name, queue in data.get("queues", {}).items()
        ]
        self.answer({"ok": not problems, "problems": problems, **data}, *lines, *([] if problems else ["Healthy."]))
        if problems:
            raise CommandError(printable(" ".join(problems)))

    def _examine(self) -> tuple[dict[str, Any], list[str]]:
        writable = database.is_writable()
        queues = queue_health(try_waking=True)
        failed = SagaInstance.objects.all()._roots_of(Q(failure__isnull=False)).count()
        flagged = SagaInstance.objects.all()._roots_of(Q(failure__isnull=False) | Q(mismatch__isnull=False)).count()
        overdue = max(SagaInstance.objects.needs_attention().count() - flagged, 0)
        mismatched, unhandled = flagged - failed, SagaEvent.objects.unhandled().count()
        problems = [] if writable else ["The database is read-only."]
        problems += [
            f"Redis does not answer for the queue {q.name!r}, or refuses wake-ups: {q.redis_error}"
            for q in queues
            if q.redis_error
        ]
        problems += [f"The queue {q.name!r} has work due, and no live worker." for q in queues if q.deserted]
        problems += [
            f"The queue {q.name!r} has had work due for {q.lag.total_seconds():.0f} s." for q in queues if q.overdue
        ]
        held_up = holds.needing_attention(SagaInstance.objects.all())
        problems += map(str, held_up[:_MOST_HOLDS])
        if overdue:
            problems.append(f"Overdue sagas: {overdue}.")
        if mismatched:
            problems.append(f"Sagas with a mismatch: {mismatched}.")
        if unhandled:
            problems.append(f"Unhandled events: {unhandled}.")
        if failed > max(self.options.max_failed, 0):
            problems.append(f"Failed sagas or hooks: {failed}.")
        data = {
            "database": writable,
            "redis": not any(queue.redis_error for queue in queues),
            "failed": failed,
            "overdue": overdue,
            "mismatched": mismatched,
            "unhandled_events": unhandled,
            "holds": [{"kind": hold.kind, "name": hold.name, "waiting": hold.waiting} for hold in held_up],
            "queues": {q.name: {"oldest_due_seconds": q.lag.total_seconds(), "workers": q.workers} for q in queues},
        }
        return data, problems


class Diagram(Verb):
    """Print a saga's definition as a Mermaid flowchart."""

    name = "diagram"
    prints_data = False

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("saga_type", metavar="NAME")

    def run(self) -> None:
        self.say(*mermaid.diagram(registry.lookup(self.options.saga_type)).split("\n"))
