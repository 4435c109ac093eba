"""What the stock worker and long sagas cost, and where a saga's CPU time goes."""

from functools import partial

from tests.benchmarks.figures import report, report_all
from tests.benchmarks.meters import Cpu
from tests.benchmarks.sites import worker
from tests.benchmarks.workload import WORKLOADS, Fifty, FiveHundred, Nothing


def costs(bench):
    ours, stock = bench.sites(worker(), ["rqworker", "default", "--verbosity=0"])
    stock.spawn(["sagas", "sweep", "--watch"])
    sites = {"sagas worker": ours, "stock forking rqworker": stock}
    report_all(bench.in_turn({name: partial(site.rate, Nothing, bench.size(300)) for name, site in sites.items()}))

    def step_time(saga, count):
        return 1000 / len(saga.steps) / ours.rate(saga, count)

    lengths = {
        "a saga of 50": partial(step_time, Fifty, bench.size(10)),
        "a saga of 500": partial(step_time, FiveHundred, 1),
    }
    report_all(bench.in_turn(lengths), "ms a step")


def cpu(bench):
    """One workload at one concurrency, for tuning."""
    options = bench.options
    [site], count = bench.sites(worker(options.concurrency), SHARE_CONNECTIONS=True), bench.size(3000)
    processes = {"producer": site.producer, "worker": site.worker, "Valkey": site.cluster.valkey.process}
    meters = [Cpu(processes | {"PostgreSQL": bench.postgresql.process}) for _ in range(bench.rounds)]
    rates = [site.rate(WORKLOADS[options.workload], count, meter=meter) for meter in meters]
    report(f"{options.workload}, concurrency {options.concurrency}", rates)
    for name in meters[0].seconds:
        report(name, [meter.seconds[name] * 1000 / count for meter in meters], "ms of CPU a saga")
    report("in all", [sum(meter.seconds.values()) * 1000 / count for meter in meters], "ms of CPU a saga")
