"""A cluster whose processes have settings and imports of the case's choosing."""

import json
import subprocess
import sys

import pytest

from tests.support.cluster import ROOT

#: The kind of each worker, and its concurrency.
WORKERS = {"one": ("sagas", 1), "eight": ("sagas", 8), "stock": ("forking", 1)}
our_workers = pytest.mark.parametrize("worker", ["one", "eight"])
all_workers = pytest.mark.parametrize("worker", WORKERS)


def slots(worker):
    return WORKERS[worker][1]


class Site:
    def __init__(self, cluster):
        self.cluster = cluster
        cluster.environment.update(DJANGO_SETTINGS_MODULE="tests.infrastructure.settings", no_proxy="*")
        self.load()

    def load(self, *modules):
        names = (f"tests.infrastructure.{module}" for module in ("workload", *modules))
        self.cluster.environment["LAB_IMPORT"] = " ".join(names)

    def change(self, **settings):
        """`database` is merged into the default database's settings."""
        self.cluster.environment["LAB_SETTINGS"] = json.dumps(settings)

    def worker(self, worker, *args, **options):
        kind, concurrency = WORKERS[worker]
        if concurrency > 1:
            self.cluster.settings["CONCURRENCY"] = concurrency
        return self.cluster.worker(*args, kind=kind, **options)

    def python(self, *args, **environment):
        env = self.cluster.env(**environment)
        return subprocess.run([sys.executable, *args], cwd=ROOT, env=env, capture_output=True, text=True, timeout=40)

    def sagas(self, *args):
        return self.python("manage.py", "sagas", *args)

    def program(self, name, *args, **environment):
        """Runs a module of `programs`, and returns the JSON that it printed last."""
        result = self.python("-m", f"tests.infrastructure.programs.{name}", *args, **environment)
        assert result.returncode == 0, result.stderr
        return json.loads(result.stdout.splitlines()[-1])
