"""The verbs `preflight` and `describe`."""

import argparse
import io
import json
import sys
from itertools import islice
from typing import Any

from django.core.management.base import CommandError

from sagas._conf import require_queue
from sagas.definition import registry
from sagas.deploys import declarations, stored
from sagas.deploys.problems import Finding, Findings
from sagas.errors import InvalidArgument
from sagas.management.progress import ProgressBar
from sagas.management.records import read_records
from sagas.management.verbs.base import Verb

_LARGEST_FILE = 32 * 2**20
_INTERRUPTED = 130


class Describe(Verb):
    """Print the sagas' declarations as JSON, for a later `preflight --since`."""

    name = "describe"
    prints_data = False

    def run(self) -> None:
        self.command.stdout.write(json.dumps(declarations.describe().as_json(), indent=2, sort_keys=True))


class Preflight(Verb):
    """Check that this code can finish the sagas that are stored. It runs no step, and writes nothing."""

    name = "preflight"

    @classmethod
    def add_arguments(cls, parser: argparse.ArgumentParser) -> None:
        parser.add_argument(
            "--since", metavar="FILE", help="Compare with the output of `describe`, and use no database. - is stdin."
        )
        parser.add_argument(
            "--queue", action="append", default=[], metavar="NAME", help="No saga uses it now, but it keeps a worker."
        )

    def run(self) -> None:
        for queue in self.options.queue:
            require_queue(queue, "--queue")
        served, findings = {*registry.queues(), *self.options.queue}, Findings()
        if self.options.since is None:
            self._examine_stored(stored.Preflight(served, findings))
            return
        old = self._read(self.options.since)
        for problem in declarations.problems_since(old, served):
            findings.add(problem)
        self._report(findings, f"Compared {len(old.sagas):,} saga types.", {"saga_types": len(old.sagas)})

    def _examine_stored(self, preflight: stored.Preflight) -> None:
        is_complete = True
        try:
            total = preflight.total() if self.command.stderr.isatty() else 0
            with ProgressBar(self.command.stderr, "Checking", total) as bar:
                for done in preflight.run():
                    bar.move_to(done)
        except KeyboardInterrupt:
            is_complete = False
        summary = f"Checked {preflight.sagas:,} sagas and {preflight.events:,} pending events."
        counts = {"sagas": preflight.sagas, "events": preflight.events}
        self._report(preflight.findings, summary, counts, is_complete=is_complete)

    def _read(self, path: str) -> declarations.Description:
        try:
            if path == "-":
                source: Any = getattr(self.options, "stdin", None) or sys.stdin
                content = getattr(source, "buffer", source).read(_LARGEST_FILE + 1)
            else:
                with open(path, "rb") as file:
                    content = file.read(_LARGEST_FILE + 1)
        except OSError as error:
            raise InvalidArgument(f"--since: cannot read {path!r}: {error.strerror}.") from None
        try:
            if len(content) > _LARGEST_FILE:
                raise InvalidArgument(f"It is larger than {_LARGEST_FILE // 2**20} MiB.")
            raw = io.BytesIO(content.encode() if isinstance(content, str) else content)
            records = [record for _, record in islice(read_records(raw), 2)]
            if len(records) != 1:
                raise InvalidArgument("It holds more than one JSON object." if records else "It is empty.")
            return declarations.Description.from_json(records[0])
        except InvalidArgument as error:
            remedy = "Write it with `manage.py sagas describe > FILE`, on the code that is deployed."
            raise InvalidArgument(f"--since: cannot use {path!r}. {error} {remedy}") from None

    def _report(self, findings: Findings, summary: str, counts: dict[str, int], *, is_complete: bool = True) -> None:
        found = findings.in_order()
        failures = sum(not each.problem.is_warning for each in found)
        is_ok = is_complete and not failures
        data = {"ok": is_ok, "complete": is_complete, **counts, "findings": list(map(_as_data, found))}
        lines = [line for each in found for line in _as_lines(each)]
        verdict = " Nothing is sure to break, but read the warnings." if found else " Nothing would break."
        self.answer(data, *lines, summary + (verdict if is_ok else ""))
        if not is_complete:
            raise CommandError(
                "The check was interrupted, so it proves nothing. Run it again.", returncode=_INTERRUPTED
            )
        if failures:
            raise CommandError(f"Deploying this code would break sagas. Causes: {failures:,}.")


def _as_data(finding: Finding) -> dict[str, Any]:
    problem = finding.problem
    return {
        "level": "warning" if problem.is_warning else "failure",
        "kind": problem.kind,
        "cause": f"{problem.cause} {problem.error}".strip(),
        "fix": problem.fix,
        "count": finding.count or None,
        "examples": finding.examples,
    }


def _as_lines(finding: Finding) -> list[str]:
    data = _as_data(finding)
    affected = [f"  Affected: {finding.count:,}, such as {', '.join(finding.examples)}"] if finding.count else []
    return [f"{data['level'].capitalize()}: {data['cause']}", *affected, f"  Fix: {data['fix']}", ""]
