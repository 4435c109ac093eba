"""The verbs `rotate-keys` and `erase`."""

import argparse
import json
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

from django.core.management.base import CommandError

from sagas import operations
from sagas._conf import config
from sagas._text import printable
from sagas.errors import ConfigurationError, InvalidArgument, NotApplicable, SagaNotFound
from sagas.management.progress import ProgressBar
from sagas.management.verbs.base import Verb, find_saga
from sagas.management.verbs.repairing import login
from sagas.models import SagaInstance
from sagas.operations._base import stored_note
from sagas.operations._erasing import Erasure, describe_erasure
from sagas.serialization.encryption import writing_key
from sagas.store import encryption


class RotateKeys(Verb):
    """Encrypt all that is stored with the first of ENCRYPTION_KEYS. It can be stopped and run again."""

    name = "rotate-keys"

    def run(self) -> None:
        if not config().ENCRYPTION_KEYS:
            raise ConfigurationError("SAGAS['ENCRYPTION_KEYS'] is empty, so there is no key to encrypt with.")
        total = encryption.Rotated()
        with ProgressBar(self.command.stderr, "Rotating", _count_outdated()) as bar:
            for model in encryption.COLUMNS:
                for batch in encryption.rotate(model):
                    total.add(batch)
                    bar.move_to(total.rewritten)
        key, remaining = writing_key(), _count_outdated()
        form = "in clear" if key is None else f"with the key whose fingerprint is {key.fingerprint}"
        causes = [
            {"cause": cause, "values": count, "example": total.examples[cause]}
            for cause, count in total.unreadable.most_common()
        ]
        lines = [f"Rewrote {total.rewritten:,} rows {form}."]
        lines += [
            "Could not read {values:,} values, such as one in {example}. {cause}".format(**each) for each in causes
        ]
        if not remaining:
            lines.append("No stored value needs any other key.")
        data = {"key": key and key.fingerprint, "rewritten": total.rewritten, "remaining": remaining}
        self.answer({**data, "unreadable": causes}, *lines)
        if remaining:
            advice = "Some could not be read." if causes else "A process still writes with other ENCRYPTION_KEYS."
            raise CommandError(f"{remaining:,} rows remain, so keep every key. {advice} Mend that, and run this again.")


def _count_outdated() -> int:
    return sum(encryption.outdated(model).count() for model in encryption.COLUMNS)


class Erase(Verb):
    """Remove a person's data from sagas that have ended. This cannot be taken back."""

    name = "erase"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("saga", nargs="?", metavar="ID", help="The saga's id, or its key.")
        parser.add_argument("--search", metavar="VALUE", help="Erase every saga that a search for this value finds.")
        parser.add_argument("--forget-key", action="store_true", help="Remove the keys too, which frees them.")
        parser.add_argument("--dry-run", action="store_true", help="Only show what would go, and what is refused.")
        parser.add_argument("--noinput", "--no-input", action="store_true", help="Do not ask for confirmation.")
        parser.add_argument("--note", default="", help="A note for the history. It is kept.")
        parser.add_argument("--actor", help="Who is doing this; the login name by default.")

    def run(self) -> None:
        options = self.options
        if (options.saga is None) == (options.search is None):
            raise InvalidArgument("Give either a saga's ID or --search.")
        stored_note(options.note)
        stdin = getattr(options, "stdin", None) or sys.stdin
        must_ask = not (options.dry_run or options.noinput)
        if must_ask and (options.json or not stdin.isatty()):
            raise InvalidArgument("Erasing cannot be taken back. Look at --dry-run first, and then pass --noinput.")
        self.erased = self.refused = self.listed = 0
        # Exactly the sagas that were shown are erased. They are kept in a file, because a search may find very many.
        with tempfile.TemporaryFile("w+") as shown:
            count = 0
            for erasure in self._found():
                self._show(erasure)
                if not erasure.refusal:
                    count += 1
                    shown.write(f"{erasure.saga.pk} {erasure.saga.version}\n")
            if count and must_ask:
                self.command.stdout.write(f"Type 'yes' to erase {count:,} sagas for good: ", ending="")
                self.command.stdout.flush()
                if stdin.readline().strip() != "yes":
                    raise CommandError("Nothing was erased.")
            if not options.dry_run:
                shown.seek(0)
                with ProgressBar(self.command.stderr, "Erasing", count) as bar:
                    for done, line in enumerate(shown, 1):
                        self._erase(*line.split())
                        bar.move_to(done)
        self._conclude(count if options.dry_run else self.erased)

    def _found(self) -> Iterator[Erasure]:
        forget_key = self.options.forget_key
        if self.options.saga is not None:
            yield describe_erasure(find_saga(self.options.saga), forget_key=forget_key)
            return
        remaining = ids = SagaInstance.objects.search(self.options.search).order_by("pk").values_list("pk", flat=True)
        while page := list(remaining[:500]):
            for pk in page:
                try:
                    yield describe_erasure(pk, forget_key=forget_key)
                except SagaNotFound:  # It has just been purged.
                    continue
            remaining = ids.filter(pk__gt=page[-1])

    def _show(self, erasure: Erasure) -> None:
        """Prints at once, and JSON in pieces, so that memory stays constant."""
        row = erasure.saga
        self.refused += bool(erasure.refusal)
        if self.options.json:
            data: dict[str, Any] = {"id": str(row.pk), "saga_type": row.saga_type, "key": row.key}
            data |= {each.name: getattr(erasure, each.name) for each in fields(erasure) if each.name != "saga"}
            self.command.stdout.write((",\n" if self.listed else '{"found": [\n') + json.dumps(data), ending="")
        elif erasure.refusal:
            self.say(f"{row} ({row.pk}) is refused: {erasure.refusal}.")
        else:
            self.say(f"{row} ({row.pk}) loses:", *(f"  {line}" for line in erasure.lines()))
        self.listed += 1

    def _erase(self, pk: str, version: str) -> None:
        options = self.options
        try:
            operations.erase(
                pk,
                forget_key=options.forget_key,
                actor=options.actor or login(),
                note=options.note,
                expected_version=int(version),
            )
        except SagaNotFound:  # A purge has removed it altogether.
            self.erased += 1
        except NotApplicable as error:
            self.refused += 1
            self.command.stderr.write(printable(str(error)))
        else:
            self.erased += 1

    def _conclude(self, erased: int) -> None:
        dry_run = self.options.dry_run
        if self.options.json:
            totals = json.dumps({"erased": erased, "refused": self.refused, "dry_run": dry_run})
            self.command.stdout.write(("\n" if self.listed else '{"found": [') + f"], {totals[1:]}")
        elif not self.listed:
            self.say("The search finds no saga.")
        else:
            self.say(f"{'Would erase' if dry_run else 'Erased'} {erased:,} of {self.listed:,} sagas.")
        if self.options.search is not None and encryption.has_unreadable_search_values():
            raise CommandError(
                "The search may have missed sagas, because some search values are encrypted with a key that is not in "
                "SAGAS['ENCRYPTION_KEYS']. Add that key, and run this again."
            )
        if self.refused and not dry_run:
            raise CommandError(f"{self.refused:,} of {self.listed:,} sagas were refused, and still hold their data.")
