"""What starting costs, with no worker about."""

import time
from functools import partial

import django_rq

from tests.benchmarks import producer
from tests.benchmarks.figures import report_all, timed, verdict
from tests.benchmarks.meters import peak_mib
from tests.benchmarks.workload import Nothing
from tests.lab.models import Write


def single_costs(times):
    """In the producer."""
    redis = django_rq.get_connection()

    def with_none_waiting():
        redis.flushall()
        return timed(lambda: Nothing.start({}))

    return {
        "an ORM insert": timed(lambda: Write.objects.create(key="k", action="a"), times),
        "a Redis round trip": timed(redis.ping, times),
        "start(), when a wake-up is waiting": timed(lambda: Nothing.start({}), times),
        "start(), when it enqueues one": sorted(with_none_waiting() for _ in range(times))[times // 2],
    }


def starting_rate(start, count):
    """In the producer."""
    producer.wipe()
    seconds = timed(lambda: start(Nothing, count)) / 1000
    assert producer.stored() == count
    return count / seconds


def start_file(bench, site, lines):
    """The whole command's seconds, and its most MiB."""
    site.call(producer.wipe)
    path = bench.directory / "records.jsonl"
    path.write_text("".join(f'{{"a": {number}}}\n' for number in range(lines)))
    began = time.perf_counter()
    process = site.spawn(["sagas", "start", Nothing.name, "--file", str(path), "--key-field", "a"])
    peak = peak_mib(process)
    seconds = time.perf_counter() - began
    assert (process.returncode, site.call(producer.stored)) == (0, lines)
    site.call(producer.wipe)
    print(f"  sagas start --file, {lines:,} lines: {seconds:.1f} s, at most {peak:.1f} MiB (RSS, once)")
    return seconds, peak


def starts(bench):
    [site] = bench.sites(None)
    rounds = [site.call(single_costs, bench.size(300)) for _ in range(bench.rounds)]
    report_all({name: [each[name] for each in rounds] for name in rounds[0]}, "ms")

    ways = {"a loop of start()": producer.start, "start_many": producer.start_together}
    rates = {name: partial(site.call, starting_rate, way, bench.size(1000)) for name, way in ways.items()}
    loop, many = report_all(bench.in_turn(rates))
    verdict("start_many against a loop of start()", many / loop, least=5)

    lines = bench.size(100_000)
    _, few = start_file(bench, site, lines // 10)
    _, peak = start_file(bench, site, lines)
    verdict("sagas start --file, memory against a tenth of the lines", peak / few, most=1.1)
