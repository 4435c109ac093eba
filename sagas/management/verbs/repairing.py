"""The verbs that repair one saga."""

import argparse
import getpass
from typing import Any

from django.contrib.auth import get_user_model

from sagas import operations
from sagas.errors import InvalidArgument
from sagas.management.verbs.base import Verb, find_saga
from sagas.reporting import export
from sagas.serialization.parsing import parse_object


class Repair(Verb):
    """The base of the verbs that call the function of the same name in `sagas.operations`."""

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("saga", metavar="ID", help="The saga's id, or its key.")
        parser.add_argument("--note", default="", help="A note for the history.")
        parser.add_argument("--actor", help="Who is doing this; the login name by default.")
        parser.add_argument("--expected-version", type=int, metavar="N", help="Refuse if the saga has moved on.")

    def arguments(self) -> dict[str, Any]:
        return {}

    def run(self) -> None:
        options = self.options
        row = getattr(operations, self.name.replace("-", "_"))(
            find_saga(options.saga),
            actor=options.actor or login(),
            note=options.note,
            expected_version=options.expected_version,
            **self.arguments(),
        )
        self.answer(export.brief(row), f"Done. {row} ({row.pk}) is {row.state}.")


def login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user often has no name.
        return "manage.py"


class Edit(Repair):
    """The base of the repairs that can change the context."""

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--context", default="{}", metavar="JSON", help="New values for some fields.")

    def arguments(self) -> dict[str, Any]:
        return {"context": parse_object(self.options.context, "--context")}


class Retry(Edit):
    """Resume a failed saga where it stopped, with fresh attempts."""

    name = "retry"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--new-key", action="store_true", help="Give the stuck action a new idempotency key.")

    def arguments(self) -> dict[str, Any]:
        return {**super().arguments(), "new_key": self.options.new_key}


class Escalate(Repair):
    """Mark a failed or overdue saga as escalated, and notify people."""

    name = "escalate"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        super().add_arguments(parser)
        parser.add_argument("--assignee", metavar="USERNAME")
        parser.add_argument("--unassign", action="store_true", help="Remove the assignee.")
        parser.add_argument("--ticket", default="", metavar="URL")

    def arguments(self) -> dict[str, Any]:
        users, name = get_user_model(), self.options.assignee
        try:
            assignee = None if name is None else users._default_manager.get(**{users.USERNAME_FIELD: name})
        except users.DoesNotExist:
            raise InvalidArgument(f"No user is named {name!r}.") from None
        return {"assignee": assignee, "unassign": self.options.unassign, "ticket": self.options.ticket}


class MarkDone(Edit):
    """Record that the stuck action was done by hand, and let the saga go on."""

    name = "mark-done"


class Resolve(Repair):
    """Close a failed saga without running any more of its code. This needs --note."""

    name = "resolve"


class Cancel(Repair):
    """Stop an unfinished saga and undo what it did."""

    name = "cancel"


class Restart(Edit):
    """Start a new saga with the input of a compensated one."""

    name = "restart"
