"""What workers and starts cost, with few sagas stored."""

import os
import subprocess
import sys
import time
from functools import partial

import psutil
from django.db import connection, transaction

from sagas.models import SagaInstance
from sagas.runtime.intake import waking
from tests.benchmarks.harness import await_end, check, report, start, throughput, timed, verdict
from tests.benchmarks.workload import Fifty, Five, FiveHundred, Slow
from tests.lab.models import Write


def backlog_rate(count):
    """Sagas a second, when all of them fall due at once."""
    with transaction.atomic():
        ids = start(Five, count)
    began = time.perf_counter()
    await_end(ids)
    took = time.perf_counter() - began
    check(ids)
    return count / took


def stock_worker(bench):
    def rate(**options):
        bench.wipe()
        with bench.worker(**options):
            return backlog_rate(1500)

    figures = bench.in_turn({"sagas worker": rate, "rqworker": partial(rate, kind="forking")})
    ours, stock = (report(name, each, "sagas/s") for name, each in figures.items())
    verdict("rqworker against our worker", stock / ours, least=0.75)


def start_cost(bench):
    def with_none_waiting():
        bench.cluster.redis.flushall()
        return timed(lambda: Five.start({}))

    bench.wipe()
    redis = waking.impatient_queue("default").connection
    figures = bench.in_turn(
        {
            "ORM insert": lambda: timed(lambda: Write.objects.create(key="k", action="a"), 300),
            "Redis round trip": lambda: timed(redis.ping, 300),
            "start(), a wake-up is waiting": lambda: timed(lambda: Five.start({}), 300),
            "start(), it enqueues the wake-up": lambda: sorted(with_none_waiting() for _ in range(300))[150],
        }
    )
    insert, trip, busy, idle = (report(name, each, "ms") for name, each in figures.items())
    verdict("start() against its budget, a wake-up waiting", busy / (2 * insert + trip), most=1)
    verdict("start() against its budget, none waiting", idle / (2 * insert + trip), most=1)


def more_processes(bench):
    def rate(count):
        bench.wipe()
        with bench.worker(count=count):
            return throughput(Slow, 12 * count)

    figures = bench.in_turn({"1 process": partial(rate, 1), "8 processes": partial(rate, 8)})
    one, eight = (report(name, each, "sagas/s") for name, each in figures.items())
    verdict("8 processes against 1", eight / one, least=7)


def long_sagas(bench):
    bench.wipe()
    with bench.worker():
        figures = bench.in_turn(
            {
                "50 steps": lambda: 1000 / 50 / throughput(Fifty, 40),
                "500 steps": lambda: 1000 / 500 / throughput(FiveHundred, 4),
            }
        )
    short, long = (report(name, each, "ms a step") for name, each in figures.items())
    verdict("500 steps against 50", long / short, most=1.3)


def idle_worker(bench):
    bench.wipe()
    with bench.worker() as worker:
        family = [psutil.Process(worker.pid), *psutil.Process(worker.pid).children()]

        def share():
            before = sum(sum(each.cpu_times()[:2]) for each in family)
            time.sleep(10)
            return (sum(sum(each.cpu_times()[:2]) for each in family) - before) * 10

        figures = bench.in_turn({"idle": share})["idle"]
    verdict("idle worker, % of a core", report("supervisor, worker and sweeper", figures, "%"), most=1)


def this_database(bench):
    def rate():
        bench.wipe()
        with bench.worker():
            return throughput(Five, 400)

    report(connection.display_name, bench.in_turn({"ours": rate})["ours"], "sagas/s")


def other_databases(bench):
    env = {name: value for name, value in os.environ.items() if name not in ("DATABASE_URL", "DEMO_DIR")}
    for backend in "sqlite", "mariadb":
        options = [f"--backend={backend}", f"--rounds={bench.rounds}", "this_database"]
        subprocess.run([sys.executable, "-m", "tests.benchmarks", *options], env=env, check=True)


def start_file(bench):
    for lines in 10_000, 100_000:
        bench.wipe()
        path = bench.cluster.log.with_name("records.jsonl")
        path.write_text("".join(f'{{"a": {number}}}\n' for number in range(lines)))
        began, peak = time.perf_counter(), 0
        command = ["sagas", "start", Five.name, "--file", str(path), "--key-field", "a"]
        process = bench.cluster.spawn(*command, LAB_IMPORT="tests.benchmarks.workload")
        while process.poll() is None:
            peak = max(peak, psutil.Process(process.pid).memory_info().rss)
            time.sleep(0.1)
        assert SagaInstance.objects.count() == lines
        print(f"  {lines:,} lines: {time.perf_counter() - began:.0f} s, at most {peak / 2**20:.1f} MiB")
