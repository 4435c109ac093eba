"""The verb `purge`, which deletes old sagas and events."""

import argparse

from sagas import _clock
from sagas.db import database
from sagas.management.progress import ProgressBar
from sagas.management.verbs.base import Verb, duration
from sagas.store import purge


class Purge(Verb):
    """Delete sagas that ended long ago, and dead events. This frees their keys."""

    name = "purge"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--older-than", type=duration, required=True, metavar="AGE", help="Such as 30d.")
        parser.add_argument("--dry-run", action="store_true", help="Only count.")

    def run(self) -> None:
        database.sync_clock()
        before, dry_run = _clock.now() - self.options.older_than, self.options.dry_run
        counts = {"sagas": 0, "events": 0, "kept_sagas": 0, "kept_events": 0}
        for kind, candidates, delete in (
            ("sagas", purge.purgeable_sagas, purge.purge_sagas),
            ("events", purge.purgeable_events, purge.purge_events),
        ):
            total, label = candidates(before).count(), f"{'Counting' if dry_run else 'Purging'} {kind}"
            with ProgressBar(self.command.stderr, label, total) as bar:
                for batch in delete(before, dry_run=dry_run):
                    counts[kind] += batch.deleted
                    counts[f"kept_{kind}"] += batch.kept
                    bar.move_to(min(counts[kind] + counts[f"kept_{kind}"], total))
        if not dry_run:
            purge.purge_records(before)
        verb = "Would delete" if dry_run else "Deleted"
        line = f"{verb} {counts['sagas']:,} sagas and {counts['events']:,} dead events."
        if counts["kept_sagas"] or counts["kept_events"]:
            line += (
                f" {'Would keep' if dry_run else 'Kept'} {counts['kept_sagas']:,} sagas and "
                f"{counts['kept_events']:,} dead events that other models protect."
            )
        self.answer({**counts, "dry_run": dry_run}, line)
