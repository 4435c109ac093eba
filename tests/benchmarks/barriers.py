"""Gates, locks and fairness: that they keep their limits, and what they cost."""

import threading
import time
from collections import Counter
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from sagaproject.processes import HOST
from tests.benchmarks import gated, probes, producer
from tests.benchmarks.figures import report, report_all, verdict
from tests.benchmarks.meters import Cpu
from tests.benchmarks.sites import worker
from tests.benchmarks.workload import Nothing

RUN = 1200


def _sites(bench, *commands):
    return bench.sites(*commands, declared_in=gated.__name__)


class Provider(ThreadingHTTPServer):
    request_queue_size, status = 128, 503

    def __init__(self):
        super().__init__((HOST, 0), Answer)
        self.answers = []


class Answer(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.answers.append(status := self.server.status)
        self.send_response(status)
        self.end_headers()

    def log_message(self, *args):
        pass


def outage(bench):
    [site], count, seconds = _sites(bench, worker(256)), bench.size(10_000), 60 * bench.options.scale
    site.call(producer.wipe)
    provider = bench.stack.enter_context(Provider())
    threading.Thread(target=provider.serve_forever, daemon=True).start()
    bench.stack.callback(provider.shutdown)
    began = time.monotonic()
    site.call(gated.arrive, f"http://{HOST}:{provider.server_port}/", count, seconds)
    provider.status, back = 200, time.monotonic()
    endings, answers, gate = site.call(gated.endings), Counter(provider.answers), gated.PROVIDER
    print(f"  {dict(endings)} in {time.monotonic() - back:.0f} s after it came back; its answers: {dict(answers)}")
    verdict(f"sagas of {count:,} that did not complete after an outage", count - endings["completed"], most=0)
    allowed = gate.trip_after + gate.concurrency - 1 + int((back - began) / gate.probe_every)
    verdict("calls to the provider while it was down", answers[503], most=allowed)


def rate(bench):
    [site] = _sites(bench, worker(64, "--processes=2"))
    producer.await_true(lambda: len(site.cluster.worker_pids()) == 2)
    rates, peaks = zip(*(site.call(gated.pace, bench.size(1000)) for _ in range(bench.rounds)), strict=True)
    median = report("attempts at a gate of 100/s, two processes", rates, "a second")
    verdict("attempts a second at a gate of 100/s", median, least=95)
    verdict("the same, rounded", round(median), most=100)
    verdict("the most of them in any one second", max(peaks), most=110)


def uncontended(bench):
    [site] = _sites(bench, worker(bench.concurrency))
    kinds = {
        "no gate or lock": Nothing,
        "a gate at one step of five": gated.OneGated,
        "a gate at each step": gated.AllGated,
        "two locks each": gated.Locking,
    }
    contenders = {name: partial(site.rate, saga, bench.size(RUN)) for name, saga in kinds.items()}
    plain, *others = report_all(bench.in_turn(contenders))
    for name, figure in zip(list(kinds)[1:], others, strict=True):
        verdict(f"{name}, never contended, against none", figure / plain, least=0.7)


def held_back(bench):
    """The others have the same kind of barrier where they can: other locks, or the same gate as other tenants."""
    count, seconds = bench.size(100_000), max(15 * bench.options.scale, 1)
    kinds = {
        "gate": (gated.Paused, Nothing),
        "lock": (gated.Queueing, gated.Locking),
        "tenant": (gated.Tenanted, gated.Tenanted),
    }
    base, *sites = _sites(bench, *[worker(bench.concurrency)] * 4)
    for site, (kind, (held, other)) in zip(sites, kinds.items(), strict=True):
        for each in base, site:
            each.warm_up(other)
        site.call(gated.hold, held, count)
        contenders = {
            f"{other.name}, none held": partial(base.rate, other, bench.size(RUN), keep=True),
            f"{count:,} held by one {kind}": partial(site.rate, other, bench.size(RUN), keep=True),
        }
        usual, burdened = report_all(bench.in_turn(contenders))
        verdict(f"the others' rate with {count:,} held by one {kind}", burdened / usual, least=0.85)
        assert site.call(gated.still_held) >= count
    with Cpu({kind: site.worker for kind, site in zip(kinds, sites, strict=True)}) as cpu:
        time.sleep(seconds)
    for kind, used in cpu.seconds.items():
        verdict(f"% of a core for an idle worker and its sweep, held by one {kind}", 100 * used / seconds, most=1)


def fairness(bench):
    [site], count = _sites(bench, worker(bench.concurrency)), bench.size(100_000)
    site.call(producer.make_backlog, Nothing, count)
    ways = {
        "another type's start": (probes.delay_lateness, 0),
        "a retry": (probes.pause_lateness, 0.3),
        "the undo of a cancelled saga": (gated.undo_lateness,),
    }
    figures = {name: [site.call(*way) for _ in range(3 * bench.rounds)] for name, way in ways.items()}
    print(f"  still due at the end: {site.call(gated.due):,}")
    for name, each in figures.items():
        report(f"{name} behind {count:,}", [1000 * seconds for seconds in each], "ms")
        verdict(f"the longest wait for {name} behind {count:,}, s", max(each), most=2)
