"""Real worker processes, for a test's database and its own Valkey."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from redis import Redis
from rq import Worker

from tests.support.waiting import eventually

ROOT = Path(__file__).resolve().parents[2]
#: CI runs the worker tests a second time, with this raised.
CONCURRENCY = int(os.environ.get("LAB_CONCURRENCY", 1))
one_at_a_time = pytest.mark.skipif(CONCURRENCY > 1, reason="test_concurrency.py has its twin")
KINDS = {
    "sagas": ["sagas", "worker"],
    "forking": ["rqworker", "default"],
    "simple": ["rqworker", "default", "--worker-class", "rq.SimpleWorker"],
    "spawning": ["rqworker", "default", "--worker-class", "rq.worker.SpawnWorker"],
    "pool": ["rqworker-pool", "default", "--num-workers", "1"],
}


class Cluster:
    def __init__(self, valkey, log, **environment):
        self.valkey = valkey
        self.redis = Redis.from_url(valkey.url)
        self.log = log
        self.environment = {"DJANGO_SETTINGS_MODULE": "tests.settings", "LAB_REDIS_URL": valkey.url, **environment}
        self.settings = {"SWEEP_INTERVAL": 0.1, "CONCURRENCY": CONCURRENCY}
        self.processes = []

    def env(self, **extra):
        return {**os.environ, **self.environment, "LAB_SAGAS": json.dumps(self.settings), **extra}

    def spawn(self, *args, **environment):
        with self.log.open("ab") as output:
            process = subprocess.Popen(
                [sys.executable, "manage.py", *args],
                cwd=ROOT,
                env=self.env(**environment),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self.processes.append(process)
        return process

    def worker(self, *args, kind="sagas", count=1, **environment):
        """Returns once it listens. A stock worker gets a sweeper beside it."""
        before = set(self.worker_pids())
        process = self.spawn(*KINDS[kind], *args, *(["--processes", str(count)] * (count > 1)), **environment)
        if kind != "sagas":
            self.spawn("sagas", "sweep", "--watch")
        eventually(lambda: len(set(self.worker_pids()) - before) >= count)
        return process

    def worker_pids(self):
        return [
            worker.pid for worker in Worker.all(connection=self.redis) if worker.pid and psutil.pid_exists(worker.pid)
        ]

    def kill(self, process):
        """The process and all that it started. RQ puts a work horse in a group of its own."""
        if process.poll() is None:
            family = psutil.Process(process.pid).children(recursive=True)
            os.killpg(process.pid, signal.SIGKILL)
            for member in family:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()

    def close(self):
        for process in self.processes:
            self.kill(process)
        self.redis.close()
