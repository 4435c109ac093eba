"""The verbs `recheck`, `dismiss` and `reindex`."""

import argparse

from sagas import _clock, operations
from sagas._links import admin_link
from sagas.db import database
from sagas.definition import registry
from sagas.definition.blueprint import asks_providers
from sagas.errors import InvalidArgument, NotApplicable
from sagas.management.progress import ProgressBar
from sagas.management.verbs.base import Verb, duration, find_saga
from sagas.management.verbs.repairing import Repair, login
from sagas.models import SagaInstance
from sagas.models.erased import is_erased
from sagas.models.ids import id_at
from sagas.operations._rechecks import begin_audit
from sagas.reporting import export
from sagas.store import search


class Recheck(Verb):
    """Have workers ask the providers about one saga, or audit all the sagas of a type. This can run undos again."""

    name = "recheck"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("saga", nargs="?", metavar="ID", help="The saga's id, or its key.")
        parser.add_argument("--type", dest="saga_type", metavar="NAME", help="Audit the sagas of this type.")
        parser.add_argument("--since", type=duration, metavar="AGE", help="Audit those created since then, as in 30d.")
        parser.add_argument("--note", default="", help="A note for the history of one saga.")
        parser.add_argument("--actor", help="Who is doing this; the login name by default.")

    def run(self) -> None:
        options, actor = self.options, self.options.actor or login()
        if options.saga is not None and options.saga_type is None and options.since is None:
            if is_erased(row := find_saga(options.saga)):
                raise NotApplicable(f"Cannot recheck {row}: its data has been erased.")
            row = operations.recheck(row, actor=actor, note=options.note)
            self.answer(export.brief(row), f"Workers will recheck {row} ({row.pk}).")
        elif options.saga is None and options.saga_type is not None and options.since is not None:
            self._audit(actor)
        else:
            raise InvalidArgument("Give either a saga's ID, or both --type and --since.")

    def _audit(self, actor: str) -> None:
        blueprint = registry.lookup(self.options.saga_type)
        if not asks_providers(blueprint):
            raise InvalidArgument(f"No step of {blueprint.name} has verify_execute or verify_compensate.")
        database.sync_clock()
        first = id_at(_clock.now() - self.options.since)
        sagas = SagaInstance.objects.filter(saga_type=blueprint.name, pk__gte=first, owner_id=None)
        with ProgressBar(self.command.stderr, "Asking for rechecks", sagas.count()) as bar:
            audit = begin_audit(sagas, actor, bar.move_to)
        if audit is None:
            self.answer({"audit": None, "sagas": 0, "url": ""}, "No saga of that type was created in that time.")
        else:
            url = admin_link("sagainstance_bulk", audit.pk)
            lines = f"Workers will recheck {audit.total:,} sagas.", *([f"Follow the audit at {url}"] if url else [])
            self.answer({"audit": audit.pk, "sagas": audit.total, "url": url}, *lines)


class Dismiss(Repair):
    """Clear the attention that a recheck, an unhandled event or a soft deadline has raised. This needs --note."""

    name = "dismiss"


class Reindex(Verb):
    """Index the search fields of stored sagas. Run it after adding a field. It can be stopped and run again."""

    name = "reindex"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--type", dest="saga_type", metavar="NAME", help="By default, all that have search fields.")

    def run(self) -> None:
        chosen = self.options.saga_type
        if chosen is not None and not registry.lookup(chosen).search_paths:
            raise InvalidArgument(f"{chosen} has no search_fields.")
        names = [name for name, each in registry.blueprints.items() if each.search_paths and chosen in (None, name)]
        done, total = 0, SagaInstance.objects.filter(saga_type__in=names).count()
        with ProgressBar(self.command.stderr, "Indexing", total) as bar:
            for count in search.reindex(names):
                bar.move_to(done := done + count)
        self.answer({"sagas": done}, f"Indexed {done:,} sagas.")
