"""What a section is given: servers, sites and sizes. All that it opens is closed when it ends."""

import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import count

import psycopg

from sagaproject.processes import HOST
from tests.benchmarks.sites import Site
from tests.support.cluster import ROOT


class Bench:
    def __init__(self, postgresql, directory, options):
        self.postgresql, self.directory, self.options, self.rounds = postgresql, directory, options, options.rounds
        self.log = directory / "workers.log"
        self.numbers = count()
        #: The best for steps that do nothing, once `headline` has found it.
        self.concurrency = options.concurrency

    @contextmanager
    def section(self):
        self.log.write_text("")
        try:
            with ExitStack() as self.stack:
                yield
        except Exception:
            print("  The workers' log ends:", *self.log.read_text().splitlines()[-40:], sep="\n    ")
            raise
        if lines := self.log.read_text().splitlines():
            print(f"  The workers logged {len(lines):,} lines, the last: {lines[-1]}")

    def size(self, full):
        return max(round(full * self.options.scale), min(full, 10))

    def sql(self, statement):
        with psycopg.connect(self.postgresql.url, autocommit=True) as db:
            cursor = db.execute(statement)
            return cursor.fetchone() if cursor.description else None

    def database(self, server):
        """The URL of a new one. The server is PostgreSQL, MariaDB or "sqlite"."""
        name = f"bench{next(self.numbers)}"
        if server == "sqlite":
            return f"sqlite:///{self.directory}/{name}.sqlite3"
        if server is self.postgresql:
            self.sql(f"CREATE DATABASE {name}")
            self.stack.callback(self.sql, f"DROP DATABASE {name} WITH (FORCE)")
        else:
            address = ["-h", HOST, "-P", str(server.port), "-u", "root"]
            server.run("mariadb", "--no-defaults", *address, "-e", f"CREATE DATABASE {name}")
        return f"{server.url.rpartition('/')[0]}/{name}"

    @cached_property
    def other(self):
        """The tree of the commit that `--against` names, with this package in place of its benchmarks."""
        root = self.directory / "other"
        root.mkdir()
        command = ["git", "archive", "--", self.options.against]
        archive = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "-x"], cwd=root, input=archive.stdout, check=True)
        shutil.rmtree(root / "tests/benchmarks")
        shutil.copytree(ROOT / "tests/benchmarks", root / "tests/benchmarks")
        return root

    def sites(self, *commands, other=(), server=None, declared_in=None, **settings):
        """A site for each worker's command, or with no worker for None. Those of the other commit come last.

        `declared_in` names a module with more sagas, which the workers import too.
        """

        def open_site(root, command):
            site = self.stack.enter_context(
                Site.opened(root, self.database(server or self.postgresql), self.log, settings)
            )
            if declared_in:
                site.cluster.environment["LAB_IMPORT"] += f" {declared_in}"
            if command:
                site.work(command)
            return site

        roots = [ROOT] * len(commands) + [self.other for _ in other]
        with ThreadPoolExecutor() as pool:
            return list(pool.map(open_site, roots, [*commands, *other]))

    def in_turn(self, contenders):
        """Each contender once a round. Returns their figures by name."""
        figures = {name: [] for name in contenders}
        for _ in range(self.rounds):
            for name, measure in contenders.items():
                figures[name].append(measure())
        return figures

    def best_ways(self, *fields):
        """Each field is a contender's ways by name, and how many of them go on after the first round.

        Returns for each field the figures of all its ways, by name.
        """
        results = [{name: [] for name in ways} for ways, _ in fields]
        for done in range(self.rounds):
            for (ways, finalists), figures in zip(fields, results, strict=True):
                for name in sorted(ways, key=lambda name: -figures[name][0])[:finalists] if done else ways:
                    figures[name].append(ways[name]())
        return results
