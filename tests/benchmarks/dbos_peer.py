"""The same work on DBOS. `queue POLL CONCURRENCY` is a worker; `call N` and `start N` measure themselves."""

import os
import signal
import sys
import time

from dbos import DBOS

RESULT = dict.fromkeys("abcde", 1)


def database_url():
    return os.environ["DATABASE_URL"].replace("postgres://", "postgresql://").rpartition("/")[0] + "/dbos"


@DBOS.step()
def step(context, field):
    return {**context, field: 1}


@DBOS.workflow(name="five")
def five(context):
    for field in RESULT:
        context = step(context, field)
    return context


def run(mode, count):
    began = time.perf_counter()
    if mode == "call":
        results = [five({}) for _ in range(count)]
    else:
        results = [handle.get_result() for handle in [DBOS.start_workflow(five, {}) for _ in range(count)]]
    assert results == [RESULT] * count
    return count / (time.perf_counter() - began)


if __name__ == "__main__":
    DBOS(
        config={
            "name": "bench",
            "system_database_url": database_url(),
            "log_level": "ERROR",
            "application_version": "1",
        }
    )
    DBOS.launch()
    if sys.argv[1] == "queue":
        DBOS.register_queue(
            "bench", polling_interval_sec=float(sys.argv[2]), worker_concurrency=int(sys.argv[3]) or None
        )
        print("ready", flush=True)
        signal.pause()
    run(sys.argv[1], 20)
    print(run(sys.argv[1], int(sys.argv[2])), flush=True)
