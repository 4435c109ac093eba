"""One process with many steps at once: against DBOS, with a large context, and with steps that use the ORM."""

import os
from functools import partial

from tests.benchmarks import dbos_peer
from tests.benchmarks.figures import report_all, report_best, verdict
from tests.benchmarks.meters import Connections
from tests.benchmarks.remote import Remote
from tests.benchmarks.sites import worker
from tests.benchmarks.workload import WAIT, Async, Atomic, Large, Nothing, Querying, Waiting
from tests.support.cluster import ROOT

CONCURRENCIES = (64, 256, 512)
CONNECTIONS = 20
THREADS = 4


class Dbos:
    def __init__(self, bench):
        self.bench = bench
        self.process, self.url = self.launch()

    def launch(self):
        url = self.bench.database(self.bench.postgresql).replace("postgres://", "postgresql://")
        process = self.bench.stack.enter_context(Remote(ROOT, os.environ))
        process.call(dbos_peer.launch, url)
        return process, url

    def in_process(self, way, count, wait):
        self.process.call(dbos_peer.rate, way, 20, 0)
        rate = self.process.call(dbos_peer.rate, way, count, wait)
        dbos_peer.wipe(self.url)
        return rate

    def queued(self, count, wait):
        """Its worker polls, so it lives for its own turn alone."""
        process, url = self.launch()
        with process:
            process.call(dbos_peer.serve_queue)
            self.process.call(dbos_peer.queue_rate, url, 20, 0)
            rate = self.process.call(dbos_peer.queue_rate, url, count, wait)
        dbos_peer.wipe(url)
        return rate

    def ways(self, count, wait):
        """Its fastest two. `start_workflow_async` is slower for both kinds of step, as is calling on 128 threads."""
        ways = {"start_workflow": partial(self.in_process, dbos_peer.started)}
        if wait:
            ways["its queue"] = self.queued
        else:
            ways[f"called on {THREADS} threads"] = partial(self.in_process, partial(dbos_peer.called, THREADS))
        return {name: partial(way, self.bench.size(count), wait) for name, way in ways.items()}


def headline(bench):
    """Both sides run for about as long, so the half second in which the last sagas finish costs both alike.

    The first round tries every way, and the best two of each side go on.
    """
    sites, dbos = dict(zip(CONCURRENCIES, bench.sites(*map(worker, CONCURRENCIES)), strict=True)), Dbos(bench)

    def ours(saga, count, concurrencies):
        return {each: partial(sites[each].rate, saga, bench.size(count)) for each in concurrencies}, 2

    # With waits, 64 at once cannot pass 128 sagas a second.
    plain, asynchronous, theirs = bench.best_ways(
        ours(Waiting, 1600, CONCURRENCIES[1:]), ours(Async, 1600, CONCURRENCIES[1:]), (dbos.ways(450, WAIT), 2)
    )
    _, fastest = report_best("waiting steps, DBOS, {}", theirs)
    for kind, figures in ("plain", plain), ("async", asynchronous):
        _, rate = report_best(f"waiting {kind} steps, concurrency {{}}", figures)
        verdict(f"{kind} steps that wait 100 ms, against DBOS", rate / fastest, least=3)

    figures, theirs = bench.best_ways(ours(Nothing, 1200, CONCURRENCIES), (dbos.ways(300, 0), 2))
    _, fastest = report_best("empty steps, DBOS, {}", theirs)
    bench.concurrency, rate = report_best("empty steps, concurrency {}", figures)
    verdict("steps that do nothing, against DBOS", rate / fastest, least=3)


def context(bench):
    [site], count = bench.sites(worker(bench.concurrency)), bench.size(700)
    contenders = {
        f"{name} context, concurrency {bench.concurrency}": partial(site.rate, saga, count)
        for name, saga in (("small", Nothing), ("2 KB", Large))
    }
    small, large = report_all(bench.in_turn(contenders))
    verdict("a 2 KB context against a small one", large / small, least=0.6)


def orm(bench):
    [site] = bench.sites(worker(256, f"--connections={CONNECTIONS}"))
    site.rate(Nothing, bench.size(300), meter=(own := Connections(site)))
    print(f"  connections at concurrency 256, with the sweep's, before any step uses the ORM: {own.peak}")
    loads = {"atomic steps": (Atomic, 200), "steps that query and then wait": (Querying, 120)}
    meters = {name: Connections(site) for name in loads}
    contenders = {
        name: partial(site.rate, saga, bench.size(count), meter=meters[name]) for name, (saga, count) in loads.items()
    }
    report_all(bench.in_turn(contenders))
    for name, meter in meters.items():
        verdict(f"{name}, connections beyond the worker's own {own.peak}", meter.peak - own.peak, most=CONNECTIONS)
