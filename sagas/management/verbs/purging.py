import argparse
from itertools import accumulate

from sagas import _clock
from sagas.management.progress import ProgressBar
from sagas.management.verbs.base import Verb, duration
from sagas.store import database, purge


class Purge(Verb):
    """Delete sagas that ended long ago, and dead events. This frees their keys."""

    name = "purge"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--older-than", type=duration, required=True, metavar="AGE", help="Such as 30d.")
        parser.add_argument("--dry-run", action="store_true", help="Only count.")

    def run(self) -> None:
        database.keep_time()
        before, dry_run = _clock.now() - self.options.older_than, self.options.dry_run
        counts = {}
        for kind, candidates, delete in (
            ("sagas", purge.purgeable_sagas, purge.purge_sagas),
            ("events", purge.purgeable_events, purge.purge_events),
        ):
            total = candidates(before).count()
            counts[kind] = total if dry_run else 0
            if not dry_run:
                with ProgressBar(self.command.stderr, f"Purging {kind}", total) as bar:
                    for counts[kind] in accumulate(delete(before)):
                        bar.move_to(counts[kind])
        if not dry_run:
            purge.purge_records(before)
        verb = "Would delete" if dry_run else "Deleted"
        line = f"{verb} {counts['sagas']:,} sagas and {counts['events']:,} dead events."
        self.answer({**counts, "dry_run": dry_run}, line)
