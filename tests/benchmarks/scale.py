"""With a million sagas stored, with 100,000 due, and with a transaction held open."""

import os
import time
from functools import partial
from itertools import pairwise

import psycopg

from tests.benchmarks import producer, stored
from tests.benchmarks.figures import report, report_all, verdict
from tests.benchmarks.meters import MIB, Connections
from tests.benchmarks.sites import worker
from tests.benchmarks.workload import Nothing
from tests.support.database import sql

#: Sagas in one measurement of a rate.
RUN = 1200


def million(bench):
    small, large = bench.sites(*[worker(bench.concurrency)] * 2)
    few, many = bench.size(10_000), bench.size(1_000_000)
    large.call(stored.fill, many)
    os.sync()
    rates = {
        f"none stored, concurrency {bench.concurrency}": partial(small.rate, Nothing, bench.size(RUN)),
        f"{many:,} stored": partial(large.rate, Nothing, bench.size(RUN), keep=True),
    }
    base, loaded = report_all(bench.in_turn(rates))
    verdict(f"{many:,} stored against none", loaded / base, least=0.85)

    small.call(stored.fill, few)
    urls = {site: site.call(stored.pages) for site in (small, large)}
    for page in urls[small]:
        both = [site.call(stored.time_page, urls[site][page], bench.rounds) for site in urls]
        print(
            "  {}: {:.0f} ms and {} queries at {:,}; {:.0f} ms and {} at {:,}".format(
                page, *both[0], few, *both[1], many
            )
        )
    large.cluster.kill(large.worker)
    report(f"migrating {many:,} from the first release", [large.call(stored.migrate_anew)], "s")


def bulk(bench):
    [site], count = bench.sites(worker(bench.concurrency)), bench.size(100_000)
    site.call(stored.fail, count)
    rounds = [site.call(stored.escalate_all, count // 50) for _ in range(bench.rounds)]
    asking, answering, rates = zip(*rounds, strict=True)
    for name, figures in ("asks to confirm", asking), ("answers the confirmation", answering):
        verdict(f"select all of {count:,} {name}, s", report(name, figures, "s"), most=2)
    report("a worker escalates", rates)


def backlog(bench):
    """One drain gives the rate, the memory, the connections and the disk. Short ones come before and after it."""
    base, site = bench.sites(worker(256), worker(256))
    count, short = bench.size(100_000), bench.size(2500)
    supervisor, process, *_ = site.family()

    def short_drains():
        return [base.rate(Nothing, short, producer.drain_backlog) for _ in range((bench.rounds + 1) // 2)]

    before, memory = short_drains(), []
    [[last_entry]] = site.call(sql, "SELECT nextval(pg_get_serial_sequence('sagas_historyentry', 'id'))")
    with Connections(site) as connections:
        ids, *times = site.call(producer.make_backlog, Nothing, count)
        for tenth in range(1, 11):
            site.call(producer.await_entry, last_entry + 5 * count * tenth // 10)
            times.append(time.monotonic())
            memory.append(process.memory_full_info().pss / MIB)
        site.call(producer.await_all, ids)
        rate = count / (time.monotonic() - times[0])
    site.call(producer.check, Nothing, ids)
    site.call(sql, "VACUUM ANALYZE")

    usual = report(f"{short:,} due, concurrency 256", before + short_drains())
    report(f"{count:,} due", [rate])
    print("  by tenths:", *(f"{count / 10 / (end - began):.0f}" for began, end in pairwise(times)))
    verdict(f"{count:,} due against {short:,}", rate / usual, least=0.85)
    print("  the worker process's MiB (PSS) by tenths:", *(f"{each:.1f}" for each in memory))
    for name, usage in ("worker process", process.memory_full_info()), ("supervisor", supervisor.memory_full_info()):
        print(f"  the {name} at the end: {usage.pss / MIB:.1f} MiB (PSS), {usage.rss / MIB:.1f} MiB (RSS)")
    verdict("the worker process's most MiB (PSS)", max(memory), most=120)
    verdict("its memory at the last tenth against the first", memory[-1] / memory[0], most=1.1)
    verdict("its most connections, with the sweep's", connections.peak, most=4)
    for name, table in ("row", "sagas_sagainstance"), ("history", "sagas_historyentry"):
        [[size]] = site.call(sql, "SELECT pg_total_relation_size(%s)", table)
        print(f"  bytes for a saga's {name}, with indexes: {size / count:,.0f}")


def held(bench):
    """An open snapshot keeps every dead row. The worker runs flat out for two minutes, and is then measured."""
    base, site = bench.sites(*[worker(bench.concurrency)] * 2)
    seconds, run = 120 * bench.options.scale, partial(site.rate, Nothing, bench.size(RUN), keep=True)
    with psycopg.connect(site.url) as holder:
        holder.isolation_level = psycopg.IsolationLevel.REPEATABLE_READ
        holder.execute("SELECT pg_current_xact_id()")
        deadline, meanwhile = time.monotonic() + seconds, []
        while time.monotonic() < deadline:
            meanwhile.append(run())
        print(f"  meanwhile, by runs of {bench.size(RUN):,} sagas:", *(f"{rate:.0f}" for rate in meanwhile))
        rates = {
            f"a transaction open for {seconds:g} s": run,
            f"none open, concurrency {bench.concurrency}": partial(base.rate, Nothing, bench.size(RUN)),
        }
        burdened, usual = report_all(bench.in_turn(rates))
    verdict(f"a transaction open for {seconds:g} s against none", burdened / usual, least=0.7)
