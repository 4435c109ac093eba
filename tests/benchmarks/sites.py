"""One contender: a tree of code with its own database, Valkey, producer and worker.

Sites share nothing but the database server, so each stays warm and idle while another takes its turn.
"""

import subprocess
import sys
from contextlib import ExitStack, contextmanager, nullcontext

import django
import psutil

from tests.benchmarks import producer, with_orm
from tests.benchmarks.remote import Remote
from tests.benchmarks.workload import WITH_ORM, Nothing
from tests.support.cluster import Cluster
from tests.support.servers import Valkey

SAGAS = "tests.benchmarks.workload tests.benchmarks.probes"


def worker(concurrency=1, *options):
    return ["sagas", "worker", "default", *([f"--concurrency={concurrency}"] if concurrency > 1 else []), *options]


class Site:
    def __init__(self, root, url, cluster, remote):
        self.root, self.url, self.cluster = root, url, cluster
        self.producer, self.call = remote.process, remote.call
        self.worker, self.warm = None, set()

    @classmethod
    @contextmanager
    def opened(cls, root, url, log, settings):
        with ExitStack() as stack:
            cluster = Cluster(
                stack.enter_context(Valkey()), log, DATABASE_URL=url, LAB_IMPORT=SAGAS, PYTHONPATH=str(root)
            )
            cluster.settings = dict(settings)
            stack.callback(cluster.close)
            site = cls(root, url, cluster, stack.enter_context(Remote(root, cluster.env())))
            site.call(django.setup)
            site.call(producer.prepare)
            yield site

    def spawn(self, command):
        with self.cluster.log.open("ab") as log:
            process = subprocess.Popen(
                [sys.executable, "manage.py", *command],
                cwd=self.root,
                env=self.cluster.env(),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=log,
                start_new_session=True,
            )
        self.cluster.processes.append(process)
        return process

    def work(self, command):
        """Starts the worker, and returns once it has run sagas."""
        self.worker, self.warm = self.spawn(command), set()
        producer.await_true(lambda: self.worker.poll() is not None or self.cluster.worker_pids(), timeout=60)
        assert self.worker.poll() is None, f"`{' '.join(command)}` exited."
        self.warm_up(Nothing)

    def family(self):
        """The supervisor, then its children."""
        supervisor = psutil.Process(self.worker.pid)
        return [supervisor, *supervisor.children(recursive=True)]

    def warm_up(self, saga):
        if saga not in self.warm:
            self.warm.add(saga)
            self.rate(saga, max(150 // len(saga.steps), 1))

    def rate(self, saga, count, run=None, *, meter=None, keep=False):
        """Sagas a second, each of them checked. `meter` is held for the timed part alone.

        Unless they are kept they are deleted, so that no vacuum of them falls in another contender's turn.
        """
        run = run or (with_orm if saga in WITH_ORM else producer).start_and_drain
        self.warm_up(saga)
        with meter or nullcontext():
            ids, seconds = self.call(run, saga, count)
        self.call(producer.check, saga, ids)
        if not keep:
            self.call(producer.wipe)
        return count / seconds
