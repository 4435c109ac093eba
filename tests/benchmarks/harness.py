import json
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager

from django.core.management import call_command
from django.db import connection

from sagas.models import SagaInstance
from tests.benchmarks.workload import RESULT, Five
from tests.support.cluster import ROOT
from tests.support.database import sql


class Bench:
    def __init__(self, cluster, server, rounds):
        self.cluster, self.server, self.rounds = cluster, server, rounds
        cluster.settings = {}

    def wipe(self):
        self.cluster.redis.flushall()
        call_command("flush", interactive=False, verbosity=0)

    @contextmanager
    def worker(self, **options):
        """Warmed up, and stopped afterwards so that it disturbs no other contender."""
        before = len(self.cluster.processes)
        process = self.cluster.worker(
            *["default"] * ("kind" not in options), LAB_IMPORT="tests.benchmarks.workload", **options
        )
        try:
            await_end(start(Five, 20))
            yield process
        finally:
            for each in self.cluster.processes[before:]:
                self.cluster.kill(each)
            self.cluster.redis.flushall()

    @contextmanager
    def script(self, module, *args):
        """Runs one of this package's modules, which prints a line when it is ready."""
        command = [sys.executable, "-m", f"tests.benchmarks.{module}", *map(str, args)]
        with subprocess.Popen(command, cwd=ROOT, env=self.cluster.env(), stdout=subprocess.PIPE, text=True) as process:
            try:
                line = process.stdout.readline()
                assert line, f"{module} did not start"
                yield line
            finally:
                process.kill()

    def in_turn(self, contenders):
        """Each contender once a round. Returns their figures by name."""
        figures = {name: [] for name in contenders}
        for _ in range(self.rounds):
            for name, measure in contenders.items():
                figures[name].append(measure())
        return figures


def start(saga, count):
    return [saga.start({}).pk for _ in range(count)]


def await_true(condition, pause=0.01, timeout=120):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, "The work was not done in time."
        time.sleep(pause)


def await_end(ids, pause=0.03, timeout=120):
    """The last one first, since asking after one row disturbs the worker least."""
    await_true(
        lambda: sql("SELECT 1 FROM sagas_sagainstance WHERE id = %s AND due_at IS NULL", _prepared(ids[-1])),
        pause,
        timeout,
    )
    await_true(
        lambda: (
            not SagaInstance.objects.filter(pk__gte=ids[0], pk__lte=ids[-1], state__in=["pending", "running"]).exists()
        )
    )


def _prepared(pk):
    return SagaInstance._meta.pk.get_db_prep_value(pk, connection)


def check(ids, steps=5):
    rows = SagaInstance.objects.filter(pk__gte=ids[0], pk__lte=ids[-1]).values_list("state", "context_json")
    expected = ("completed", dict.fromkeys(RESULT, steps // 5))
    assert [(state, json.loads(context)) for state, context in rows] == [expected] * len(ids)


def throughput(saga, count):
    """Sagas a second, from the first start to the last end."""
    began = time.perf_counter()
    await_end(ids := start(saga, count))
    took = time.perf_counter() - began
    check(ids, len(saga.steps))
    return count / took


def timed(function, times=1):
    """The median, in milliseconds."""
    figures = []
    for _ in range(times):
        began = time.perf_counter()
        function()
        figures.append((time.perf_counter() - began) * 1000)
    return statistics.median(figures)


def report(name, figures, unit):
    median = statistics.median(figures)
    digits = 0 if median >= 100 else 1 if median >= 10 else 2
    print(
        f"  {name}: {median:,.{digits}f} {unit} ({min(figures):,.{digits}f} to {max(figures):,.{digits}f})", flush=True
    )
    return median


def verdict(name, value, *, least=None, most=None):
    met = value >= least if most is None else value <= most
    target = f"at least {least}" if most is None else f"at most {most}"
    print(f"{'met   ' if met else 'MISSED'} {name}: {value:.2f} ({target})", flush=True)
