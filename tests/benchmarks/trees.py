"""What children cost: side by side on an idle worker, and by the thousand."""

from tests.benchmarks import families
from tests.benchmarks.figures import report, verdict
from tests.benchmarks.sites import worker


def trees(bench):
    [site] = bench.sites(worker(256), declared_in=families.__name__)
    site.call(families.three_at_once)
    spans = [site.call(families.three_at_once) for _ in range(3 * bench.rounds)]
    name = "three parallel steps of 200 ms, start to completed"
    verdict(f"{name}, ms", report(name, spans, "ms"), most=300)

    # The small group runs before and after the large one, so that a drift of the machine's speed cancels out.
    few, many = bench.size(1000), bench.size(10_000)
    before, large, after = (site.call(families.time_for_each, count) for count in (few, many, few))
    small = report(f"{few:,} children of one step, {families.AT_ONCE} at once", [before, after], "ms each")
    report(f"{many:,} children", [large], "ms each")
    verdict(f"the time for each of {many:,} children against {few:,}", large / small, most=1.3)
