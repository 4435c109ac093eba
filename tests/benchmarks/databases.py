"""Each database, a worker at concurrency 1, and the present code against another commit's."""

from functools import partial

from tests.benchmarks import producer
from tests.benchmarks.figures import report_all, report_best, verdict
from tests.benchmarks.sites import worker
from tests.benchmarks.workload import Atomic, Nothing, Waiting
from tests.support.servers import MariaDB

CONCURRENCIES = (64, 256)


def one_at_a_time(bench):
    one, many = bench.sites(worker(), worker(256))
    report_all(bench.in_turn({"concurrency 1": partial(one.rate, Nothing, bench.size(300))}))
    latencies = {
        f"start to completed, concurrency {concurrency}": partial(site.call, producer.latency, bench.size(15))
        for concurrency, site in ((1, one), (256, many))
    }
    serial, concurrent = report_all(bench.in_turn(latencies), "ms")
    verdict("start to completed, concurrency 256 against 1", concurrent / serial, most=1.5)


def against(bench):
    """Both commits run the same work in the same rounds. The best rounds are compared, since noise only slows."""
    commit = bench.options.against
    one, many, other_one, other_many = bench.sites(worker(), worker(256), other=[worker(), worker(256)])
    loads = {
        "empty steps, concurrency 1": (Nothing, 300, one, other_one),
        "empty steps, concurrency 256": (Nothing, 1000, many, other_many),
        "waiting steps, concurrency 256": (Waiting, 1000, many, other_many),
        "atomic steps, concurrency 256": (Atomic, 200, many, other_many),
    }
    for name, (saga, count, *sites) in loads.items():
        labels = name, f"{name}, at {commit}"
        rates = {label: partial(site.rate, saga, bench.size(count)) for label, site in zip(labels, sites, strict=True)}
        report_all(figures := bench.in_turn(rates))
        now, before = map(max, figures.values())
        verdict(f"{name}, against {commit}", now / before, least=0.95)


def _measure(bench, name, server, count):
    sites = bench.sites(*map(worker, CONCURRENCIES), server=server)
    ways = {
        each: partial(site.rate, Nothing, bench.size(count)) for each, site in zip(CONCURRENCIES, sites, strict=True)
    }
    report_best(f"{name}, concurrency {{}}", bench.best_ways((ways, 1))[0])


def sqlite(bench):
    _measure(bench, "SQLite", "sqlite", 400)


def mariadb(bench):
    _measure(bench, "MariaDB", bench.stack.enter_context(MariaDB(durable=True)), 300)
