"""The same work on DBOS, in its fastest ways. This runs in processes that load no Django."""

import time
from concurrent.futures import ThreadPoolExecutor

import psycopg
from dbos import DBOS, DBOSClient

RESULT = dict.fromkeys("abcde", 1)


@DBOS.step()
def step(context, field, wait):
    if wait:
        time.sleep(wait)
    return {**context, field: 1}


@DBOS.workflow(name="five")
def five(context, wait):
    for field in RESULT:
        context = step(context, field, wait)
    return context


def launch(url):
    """Threads are unlimited by default. The pool is twice the default, and spared its ping before each use."""
    pool = {"sys_db_pool_size": 40, "db_engine_kwargs": {"pool_pre_ping": False}}
    DBOS(config={"name": "bench", "system_database_url": url, "log_level": "ERROR", "application_version": "1", **pool})
    DBOS.launch()


def serve_queue():
    DBOS.register_queue("bench", polling_interval_sec=0.05)


def started(count, wait):
    return [handle.get_result() for handle in [DBOS.start_workflow(five, {}, wait) for _ in range(count)]]


def called(threads, count, wait):
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda _: five({}, wait), range(count)))


def rate(way, count, wait):
    began = time.perf_counter()
    results = way(count, wait)
    seconds = time.perf_counter() - began
    assert results == [RESULT] * count
    return count / seconds


def queue_rate(url, count, wait):
    """As a producer, for another process that serves the queue."""
    client = DBOSClient(system_database_url=url)
    options = {"queue_name": "bench", "workflow_name": "five", "app_version": "1"}
    unfinished = "SELECT 1 FROM dbos.workflow_status WHERE status IN ('ENQUEUED', 'PENDING') LIMIT 1"
    with psycopg.connect(url, autocommit=True) as db:
        began = time.perf_counter()
        handles = [client.enqueue(options, {}, wait) for _ in range(count)]
        while db.execute(unfinished).fetchone():
            assert time.perf_counter() - began < 300, "The work was not done in time."
            time.sleep(0.02)
        seconds = time.perf_counter() - began
    assert [handle.get_result() for handle in handles] == [RESULT] * count
    client.destroy()
    return count / seconds


def wipe(url):
    with psycopg.connect(url, autocommit=True) as db:
        db.execute("TRUNCATE dbos.workflow_status, dbos.operation_outputs CASCADE")
