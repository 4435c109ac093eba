"""How soon things happen after a deadline, an event, an outage, a crash or a signal, at the default settings."""

import signal
import time
from functools import partial

from tests.benchmarks import probes
from tests.benchmarks.figures import report, report_all, timed, verdict
from tests.benchmarks.meters import Cpu
from tests.benchmarks.sites import worker

TIMERS = {"pause": probes.pause_lateness, "sleep": probes.sleep_lateness, "start delay": probes.delay_lateness}


def timers(bench):
    for concurrency, site in zip((1, 256), bench.sites(worker(), worker(256)), strict=True):

        def late(probe, *args, site=site):
            lateness = site.call(probe, *args) * 1000
            assert lateness > -1, f"{probe.__name__}{args} was {-lateness:.0f} ms early."
            return lateness

        print(f"  concurrency {concurrency}")
        short = {
            f"a {kind} of {seconds * 1000:.0f} ms": partial(late, probe, seconds)
            for kind, probe in TIMERS.items()
            for seconds in probes.PAUSES
        }
        ten = "ten retries with pauses of 100 ms, in all"
        figures = bench.in_turn(short | {ten: partial(late, probes.pause_lateness, 0.1, 10)})
        figures["a sleep of 1.5 s"] = [late(probes.sleep_lateness, 1.5)]
        report_all(figures, "ms late")
        worst = max(max(figures[name]) for name in short)
        verdict(f"the latest short timer at concurrency {concurrency}, ms", worst, most=50)
        verdict(f"ten retries at concurrency {concurrency}, ms late for each", max(figures[ten]) / 10, most=50)


def reactions(bench):
    site, many, doomed = bench.sites(worker(), worker(256), worker())

    def idle(site):
        with Cpu({"all": site.worker}) as meter:
            time.sleep(seconds := 4)
        return meter.seconds["all"] / seconds * 100

    def hanging():
        site.cluster.valkey.process.send_signal(signal.SIGSTOP)
        seconds = site.call(probes.start_time)
        site.cluster.valkey.process.send_signal(signal.SIGCONT)
        time.sleep(1.1)  # Until Redis is tried again.
        return seconds

    def stop():
        if site.worker.poll() is not None:
            site.work(worker())
        time.sleep(0.2)
        site.worker.terminate()
        return timed(site.worker.wait) / 1000

    # Their leases run out while the idle workers are watched.
    keys = [doomed.call(probes.start_fatal) for _ in range(bench.rounds)]
    shares = {"an idle worker with its supervisor": partial(idle, site), "at concurrency 256": partial(idle, many)}
    report_all(bench.in_turn(shares), "% of a core")

    for name, measure, limit in [
        ("a saga is resumed after SIGKILL", lambda: doomed.call(probes.resumption, keys.pop()), 35),
        ("an event resumes its saga", partial(site.call, probes.event), 1),
        ("a saga runs although Redis was emptied", partial(site.call, probes.redis_emptied), 5),
        ("start() returns while Redis hangs", hanging, 1),
        ("an idle worker exits on SIGTERM", stop, 2),
    ]:
        seconds = [measure() for _ in range(bench.rounds)]
        report(name, seconds, "s")
        verdict(f"{name}, seconds at worst", max(seconds), most=limit)
