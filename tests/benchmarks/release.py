"""Against the first release, on each database."""

from functools import partial

from tests.benchmarks import producer
from tests.benchmarks.figures import report_all, report_best, verdict
from tests.benchmarks.sites import worker
from tests.benchmarks.workload import Nothing
from tests.support.servers import MariaDB

CONCURRENCIES = (64, 256)


def one_at_a_time(bench):
    one, many, first = bench.sites(worker(), worker(256), release=[worker()])
    sites = {"the first release": first, "concurrency 1": one}
    rates = {name: partial(site.rate, Nothing, bench.size(300)) for name, site in sites.items()}
    before, now = report_all(bench.in_turn(rates))
    verdict("concurrency 1 against the first release", now / before, least=0.75)

    latencies = {
        f"start to completed, {name}": partial(site.call, producer.latency, bench.size(15))
        for name, site in (sites | {"concurrency 256": many}).items()
    }
    before, now, concurrent = report_all(bench.in_turn(latencies), "ms")
    verdict("start to completed, concurrency 1 against the first release", now / before, most=1.5)
    verdict("start to completed, concurrency 256 against 1", concurrent / now, most=1.5)


def compare(bench, name, server, count):
    """We get twice the sagas, to run for about as long."""
    *sites, first = bench.sites(*map(worker, CONCURRENCIES), release=[worker()], server=server)
    ways = {
        concurrency: partial(site.rate, Nothing, bench.size(2 * count))
        for concurrency, site in zip(CONCURRENCIES, sites, strict=True)
    }
    ours, theirs = bench.best_ways(
        (ways, 1), ({"the first release": partial(first.rate, Nothing, bench.size(count))}, 1)
    )
    _, before = report_best(f"{name}, {{}}", theirs)
    _, now = report_best(f"{name}, concurrency {{}}", ours)
    verdict(f"{name} against the first release", now / before, least=1.5)


def sqlite(bench):
    compare(bench, "SQLite", "sqlite", 200)


def mariadb(bench):
    compare(bench, "MariaDB", bench.stack.enter_context(MariaDB(durable=True)), 150)
