"""Webhooks, searches and audits: how soon they act, and what they cost."""

import random
import time
from functools import partial

from tests.benchmarks import asking, probes
from tests.benchmarks.figures import report, report_all, verdict
from tests.benchmarks.meters import MIB
from tests.benchmarks.sites import worker

RUN = 1200
#: What is searched for. The last matches no saga.
SEARCHES = {
    "an address": " {key}@Example.com",
    "a payment": "pay_{key}",
    "a key": "{key}",
    "an id": "{id}",
    "an unknown value": "no-{key}",
}


def _sites(bench, *commands):
    return bench.sites(*commands, declared_in=asking.__name__)


def webhook(bench):
    for concurrency, site in zip((1, 256), _sites(bench, worker(), worker(256)), strict=True):
        name = f"a webhook wakes a poll at concurrency {concurrency}"
        seconds = [site.call(asking.webhook) for _ in range(5 * bench.rounds)]
        report(name, [1000 * each for each in seconds], "ms")
        verdict(f"{name}, seconds at worst", max(seconds), most=0.2)


def search_fields(bench):
    [site] = _sites(bench, worker(bench.concurrency))
    kinds = {"no search field": asking.Unindexed, "two search fields": asking.Indexed}
    for saga in kinds.values():
        site.call(asking.purchase_rate, saga, 30)  # This warms the worker up.
    rates = {name: partial(site.call, asking.purchase_rate, saga, bench.size(RUN)) for name, saga in kinds.items()}
    plain, indexed = report_all(bench.in_turn(rates))
    verdict("two search fields against none", indexed / plain, least=0.9)


def search(bench):
    """Each search is for another saga, so that none finds its pages freshly read."""
    [site], count = _sites(bench, worker()), bench.size(1_000_000)
    site.call(asking.fill_indexed, count)
    medians = []
    for name, pattern in SEARCHES.items():
        figures = []
        for number in random.choices(range(1, count), k=5 * bench.rounds):
            milliseconds, found = site.call(asking.search, pattern, number)
            assert found == ([] if pattern.startswith("no-") else [f"order-{number}"]), f"{name} found {found}."
            figures.append(milliseconds)
        medians.append(report(f"{name} among {count:,}", figures, "ms"))
    verdict(f"the slowest kind of search among {count:,}, ms", max(medians), most=50)


def audit(bench):
    """An audit of 100,000 sagas is paced to take 17 minutes. The worker is watched for 150 s of that."""
    [site], count = _sites(bench, worker(bench.concurrency)), bench.size(100_000)
    seconds = max(150 * bench.options.scale, 5)
    _, process, *_ = site.family()
    site.call(asking.fill_audited, count)
    new_saga = partial(site.call, probes.delay_lateness, 0)
    report("a new saga begins, with no audit", [1000 * new_saga() for _ in range(3 * bench.rounds)], "ms")

    entry, began = site.call(asking.last_entry), time.monotonic()
    total, callers = site.call(asking.audit)
    assert total == count
    report(f"asking for an audit of {count:,}", [time.monotonic() - began], "s")
    verdict(
        "the caller's memory at the end against a tenth of the way", callers[-1] / callers[len(callers) // 10], most=1.1
    )

    waits, memory, watching_since = [], [], time.monotonic()
    for tenth in range(1, 11):
        while time.monotonic() < watching_since + seconds * tenth / 10:
            waits.append(new_saga())
        memory.append(process.memory_full_info().pss / MIB)
    answers = site.call(asking.answers_since, entry)
    assert answers, "The audit has not begun."
    report(f"the first {answers:,} of {count:,} are asked about", [answers / (time.monotonic() - began)])
    print(f"  the worker process's MiB (PSS) by tenths of {seconds:g} s:", *(f"{each:.1f}" for each in memory))
    verdict("the worker's memory at the last tenth against the first", memory[-1] / memory[0], most=1.1)
    report(f"a new saga begins during the audit, {len(waits):,} times", [1000 * each for each in waits], "ms")
    verdict(f"the longest wait for a new saga in an audit of {count:,}, s", max(waits), most=2)
