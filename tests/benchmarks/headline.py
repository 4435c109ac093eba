"""One process with many steps at once: against DBOS, with a large context, and with steps that use the ORM."""

import os
from collections import defaultdict
from functools import partial

from tests.benchmarks import dbos_peer, with_orm
from tests.benchmarks.figures import report, report_all, report_best, verdict
from tests.benchmarks.meters import MIB, Connections, Cpu
from tests.benchmarks.remote import Remote
from tests.benchmarks.sites import worker
from tests.benchmarks.with_orm import CONNECTIONS
from tests.benchmarks.workload import WAIT, Async, Large, Nothing, Orm, OrmAsync, OrmAtomic, OrmSlow, Waiting
from tests.support.cluster import ROOT

CONCURRENCIES = (64, 256, 512)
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
    verdict("steps that do nothing, against DBOS", rate / fastest, least=2.5)


def context(bench):
    [site], count = bench.sites(worker(bench.concurrency)), bench.size(700)
    contenders = {
        f"{name} context, concurrency {bench.concurrency}": partial(site.rate, saga, count)
        for name, saga in (("small", Nothing), ("2 KB", Large))
    }
    small, large = report_all(bench.in_turn(contenders))
    verdict("a 2 KB context against a small one", large / small, least=0.6)


class CpuCosts:
    """Measures rates, and keeps the CPU time that each contender's Python processes and PostgreSQL spent on a saga."""

    def __init__(self, bench):
        self.server, self.milliseconds = bench.postgresql.process, defaultdict(lambda: defaultdict(list))

    def in_worker(self, name, site, saga, count):
        meter = Cpu({"the worker": site.worker, "starting": site.producer, "PostgreSQL": self.server})
        return self.keep(name, meter, count, site.rate(saga, count, meter=meter))

    def in_process(self, name, site, way, count, wait):
        with Cpu({"its process": site.producer, "PostgreSQL": self.server}) as meter:
            rate = site.call(with_orm.rate, way, count, wait)
        return self.keep(name, meter, count, rate)

    def keep(self, name, meter, count, rate):
        for part, seconds in meter.seconds.items():
            self.milliseconds[name][part].append(1000 * seconds / count)
        return rate

    def report(self):
        for name, parts in self.milliseconds.items():
            for part, figures in parts.items():
                report(f"  {name}, {part}", figures, "ms of CPU a saga")


def orm(bench):
    """Ours have `SHARE_CONNECTIONS`. Every side has 20 connections for its steps."""
    pool = f"--connections={CONNECTIONS}"
    commands = worker(32, pool), worker(96, pool), worker(512, pool), worker(64, "--connections=10", "--processes=2")
    few, some, many, two, dbos, bare = bench.sites(*commands, None, None, SHARE_CONNECTIONS=True)
    dbos.call(with_orm.launch_dbos, bench.database(bench.postgresql).replace("postgres://", "postgresql://"))
    bare.call(with_orm.use_djangos_pool)
    for site, way in (dbos, with_orm.dbos_started), (bare, partial(with_orm.alone, 20)):
        site.call(with_orm.rate, way, 40, 0)

    def compare(name, count, wait, threads, ours):
        """Returns the median of each of our contenders as a multiple of DBOS's best, and as a share of the limit."""
        size, costs = bench.size(count), CpuCosts(bench)
        ways = {
            "start_workflow": with_orm.dbos_started,
            f"called on {threads} threads": partial(with_orm.dbos_called, threads),
        }
        theirs = {way: partial(costs.in_process, way, dbos, run, size * 2 // 3, wait) for way, run in ways.items()}
        limit = {threads: partial(costs.in_process, "alone", bare, partial(with_orm.alone, threads), size, wait)}
        contenders = {label: partial(costs.in_worker, label, site, saga, size) for label, (site, saga) in ours.items()}
        theirs, limit, figures = bench.best_ways((theirs, 1), (limit, 1), (contenders, len(contenders)))
        _, peer = report_best(f"{name}, DBOS, {{}}", theirs)
        _, most = report_best(f"{name}, the steps alone on {{}} threads", limit)
        rates = report_all({f"{name}, {way}": figures[way] for way in ours})
        costs.report()
        return [(rate / peer, rate / most) for rate in rates]

    ours = {"plain": (some, Orm), "async": (some, OrmAsync), "plain, two processes": (two, Orm)}
    plain, asynchronous, _ = compare("a wait of 100 ms", 750, WAIT, 96, ours)
    verdict("plain steps that use the ORM, against DBOS", plain[0], least=1.5)
    verdict("plain steps that use the ORM, against the steps alone", plain[1], least=0.8)
    verdict("async steps that use the ORM, against DBOS", asynchronous[0], least=1.2)
    [(atomic, _)] = compare("no wait", 450, 0, THREADS, {"atomic": (few, OrmAtomic)})
    verdict("atomic steps, against DBOS's ordinary steps", atomic, least=1.3)
    compare("a wait of 1 s", 768, 1, 512, {"plain": (many, OrmSlow)})

    some.rate(Orm, bench.size(200), meter=(meter := Connections(some)))
    verdict("connections of a worker and its supervisor", meter.peak, most=CONNECTIONS + 3)
    verdict("MiB of a worker process (PSS)", some.family()[1].memory_full_info().pss / MIB, most=110)
