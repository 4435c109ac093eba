"""How soon things happen after a crash, an outage, a signal or a deadline, at the default settings."""

import signal
import time

from sagas import operations
from sagas.runtime.intake import waking
from tests.benchmarks.harness import await_true, report, timed, verdict
from tests.lab.journal import reached
from tests.lab.sagas import Go, Plain, Sleeps, Waits
from tests.support.sagas import fresh, scripted


def reactions(bench):
    cluster, keys = bench.cluster, map(str, range(10**6))

    def emptied():
        with waking.muted():
            saga = Plain.start({})
        cluster.redis.flushall()
        return timed(lambda: operations.wait(saga)) / 1000

    def timer():
        saga = operations.wait(Sleeps.start({}, key=next(keys)))
        late = reached(saga.key, "C")["time"] - saga.history.get(step="Sleep").started_at.timestamp() - 1
        assert late >= 0
        return late

    def event():
        saga = Waits.start({}, key=next(keys))
        await_true(lambda: fresh(saga).state == "waiting")
        began = time.time()
        Waits.send(saga.key, Go())
        return reached(saga.key, "receive")["time"] - began

    def hanging():
        cluster.valkey.process.send_signal(signal.SIGSTOP)
        took = timed(lambda: Plain.start({})) / 1000
        cluster.valkey.process.send_signal(signal.SIGCONT)
        time.sleep(1.1)  # Until Redis is tried again.
        return took

    def stop():
        with bench.worker() as worker:
            worker.terminate()
            return timed(worker.wait) / 1000

    bench.wipe()
    with bench.worker():
        figures = bench.in_turn(
            {"Redis emptied": emptied, "timer late by": timer, "event": event, "start(), Redis hanging": hanging}
        )
    figures |= bench.in_turn({"idle worker exits": stop})

    with bench.worker(count=bench.rounds + 1):
        sagas = [Plain.start(scripted(B="kill ok"), key=next(keys)) for _ in range(bench.rounds)]
        await_true(lambda: all(fresh(saga).state == "completed" for saga in sagas), pause=0.5)
    figures["resumed after SIGKILL"] = [
        reached(saga.key, "B", 2)["time"] - reached(saga.key, "B")["time"] for saga in sagas
    ]

    limits = {
        "Redis emptied": 5,
        "timer late by": 2,
        "start(), Redis hanging": 1,
        "idle worker exits": 2,
        "resumed after SIGKILL": 35,
    }
    for name, each in figures.items():
        report(name, each, "s")
    for name, limit in limits.items():
        verdict(f"{name}, at worst", max(figures[name]), most=limit)
