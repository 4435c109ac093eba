"""Against DBOS, Celery and the floor. A queue's producer is this process, and its worker is another."""

import json
import random
import statistics
import time
from contextlib import contextmanager
from functools import partial

import psycopg
from dbos import DBOSClient

from sagas.models import SagaInstance
from tests.benchmarks import celery_peer, dbos_peer, floor
from tests.benchmarks.harness import await_end, await_true, check, report, throughput, verdict
from tests.benchmarks.workload import RESULT, Five
from tests.lab.models import Write

#: Polling intervals and worker concurrencies (0 for no limit). The best of them counts.
DBOS_TUNINGS = [(0.01, 0), (0.1, 0), (0.01, 8)]
DBOS_POLLS = [0.001, 0.01]


def ours(bench):
    bench.wipe()
    with bench.worker():
        return throughput(Five, 1000)


def bare_loop(bench):
    bench.wipe()
    insert = floor.producer(Five.start({}, delay=86400))
    with bench.script("floor"):
        await_end([insert() for _ in range(20)])
        began = time.perf_counter()
        await_end(ids := [insert() for _ in range(1000)])
        took = time.perf_counter() - began
    check(ids)
    return len(ids) / took


def celery(bench):
    def run(count):
        began = time.perf_counter()
        rows = Write.objects.filter(pk__in=[celery_peer.start() for _ in range(count)])
        await_true(lambda: rows.filter(action=json.dumps(RESULT)).count() == count, pause=0.03)
        return count / (time.perf_counter() - began)

    bench.wipe()
    with bench.script("celery_peer"):
        run(5)
        return run(150)


@contextmanager
def dbos_worker(bench, poll, concurrency):
    """Yields a function that enqueues a workflow, and one that waits for all and checks them."""
    with (
        bench.script("dbos_peer", "queue", poll, concurrency),
        psycopg.connect(dbos_peer.database_url(), autocommit=True) as db,
    ):
        client = DBOSClient(system_database_url=dbos_peer.database_url())
        enqueue = partial(client.enqueue, {"queue_name": "bench", "workflow_name": "five", "app_version": "1"}, {})
        unfinished = "SELECT 1 FROM dbos.workflow_status WHERE status IN ('ENQUEUED', 'PENDING') LIMIT 1"

        def finish():
            await_true(lambda: not db.execute(unfinished).fetchone(), pause=0.03)

        for _ in range(20):
            enqueue()
        finish()
        yield enqueue, finish
        client.destroy()


def dbos_queue(bench, poll, concurrency):
    with dbos_worker(bench, poll, concurrency) as (enqueue, finish):
        began = time.perf_counter()
        handles = [enqueue() for _ in range(300)]
        finish()
        took = time.perf_counter() - began
        assert all(handle.get_result() == RESULT for handle in handles)
    return len(handles) / took


def dbos_in_process(bench, mode):
    with bench.script("dbos_peer", mode, 300) as rate:
        return float(rate)


def compare_throughput(bench):
    queues = {
        f"DBOS queue, polling {poll} s, concurrency {limit or 'unlimited'}": partial(dbos_queue, bench, poll, limit)
        for poll, limit in DBOS_TUNINGS
    }
    direct = {f"DBOS in process, {mode}": partial(dbos_in_process, bench, mode) for mode in ("call", "start")}
    others = {"ours": partial(ours, bench), "floor": partial(bare_loop, bench), "Celery": partial(celery, bench)}
    rates = {
        name: report(name, figures, "sagas/s") for name, figures in bench.in_turn(others | queues | direct).items()
    }
    verdict("against DBOS's queue", rates["ours"] / max(rates[name] for name in queues), least=2.5)
    verdict("against DBOS's fastest", rates["ours"] / max(rates[name] for name in queues | direct), least=1.4)
    verdict("against Celery", rates["ours"] / rates["Celery"], least=6)
    verdict("against the floor", rates["ours"] / rates["floor"], least=0.7)


def spaced(start):
    """One at a time, so that each finds the worker idle, and at no fixed point of a polling cycle."""
    started = []
    for _ in range(40):
        started.append(start())
        time.sleep(random.uniform(0.08, 0.1))
    return started


def our_latency(bench):
    bench.wipe()
    with bench.worker():
        ids = spaced(lambda: Five.start({}).pk)
        await_end(ids)
    check(ids)
    spans = SagaInstance.objects.filter(pk__in=ids).values_list("created_at", "completed_at")
    return statistics.median((end - start).total_seconds() * 1000 for start, end in spans)


def dbos_latency(bench, poll):
    with dbos_worker(bench, poll, 0) as (enqueue, finish):
        handles = spaced(enqueue)
        finish()
        statuses = [handle.get_status() for handle in handles]
    assert all(status.output == RESULT for status in statuses)
    return statistics.median(status.updated_at - status.created_at for status in statuses)


def compare_latency(bench):
    """By each system's own stamps: the first from before its start commits, the last from before its end does."""
    theirs = {f"DBOS queue, polling {poll} s": partial(dbos_latency, bench, poll) for poll in DBOS_POLLS}
    figures = bench.in_turn({"ours": partial(our_latency, bench), **theirs})
    times = {name: report(name, each, "ms") for name, each in figures.items()}
    verdict("latency against DBOS's queue", times["ours"] / min(times[name] for name in theirs), most=0.5)
