"""What it costs to look for alerts among a million sagas, and to check 100,000 before a deploy."""

import json
import subprocess
import sys
import time

from sagas.models.alert import AlertRecord, AlertStage
from tests.benchmarks import producer, stored
from tests.benchmarks.figures import report, verdict
from tests.benchmarks.meters import Cpu, peak_mib
from tests.benchmarks.sites import worker
from tests.benchmarks.workload import ORDER, Large, Nothing
from tests.support.database import sql


def ignore(alert):
    pass


def await_alert():
    producer.await_true(AlertRecord.objects.filter(stage=AlertStage.RAISED.value).exists)


def idle_share(bench, site):
    """The percentage of a core that the worker and its supervisor use, in each round."""
    seconds, shares = max(60 * bench.options.scale, 10), []
    for _ in range(bench.rounds):
        with Cpu({"worker": site.worker}) as cpu:
            time.sleep(seconds)
        shares.append(100 * cpu.seconds["worker"] / seconds)
    return shares


def alerts(bench):
    """One in a hundred of the stored sagas is failed, so each look has something to count."""
    [site], count = bench.sites(worker(bench.concurrency)), bench.size(1_000_000)
    site.call(stored.fill, count)
    without = report(f"an idle worker with {count:,} stored", idle_share(bench, site), "% of a core")
    site.cluster.kill(site.worker)
    site.cluster.settings["ALERTS"] = [f"{__name__}.ignore"]
    site.worker = site.spawn(worker(bench.concurrency))
    site.call(await_alert)
    site.rate(Nothing, 30, keep=True)  # It has then finished starting, as the first worker had.
    with_alerts = report("the same with ALERTS", idle_share(bench, site), "% of a core")
    verdict(f"alerts cost an idle worker with {count:,} stored, % of a core", with_alerts - without, most=1)


def leave_unfinished(count):
    stored.multiply(Large.start(ORDER), count - 1, "unfinished")
    sql("VACUUM ANALYZE")


def run_preflight(site):
    """Its seconds with Django's start, the MiB that it held at most, and the sagas that it checked."""
    command, began = [sys.executable, "manage.py", "sagas", "preflight", "--json"], time.monotonic()
    with subprocess.Popen(command, cwd=site.root, env=site.cluster.env(), stdout=subprocess.PIPE) as process:
        peak = peak_mib(process)
        answer = json.load(process.stdout)
    assert answer["ok"], answer
    return time.monotonic() - began, peak, answer["sagas"]


def preflight(bench):
    """Each saga has a context of twenty fields and 2 KB."""
    [site], count = bench.sites(None), bench.size(100_000)
    site.call(leave_unfinished, count)
    seconds, memory, checked = zip(*(run_preflight(site) for _ in range(bench.rounds)), strict=True)
    assert set(checked) == {count}
    report("its most memory", memory, "MiB (RSS)")
    verdict(f"preflight checks {count:,} unfinished sagas, s", report(f"{count:,} sagas", seconds, "s"), most=60)
