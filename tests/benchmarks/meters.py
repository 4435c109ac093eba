"""What processes use while a block runs."""

import threading
import time
from contextlib import suppress

import psutil
import psycopg

from tests.support.database import sql

MIB = 2**20


def cpu_seconds(process):
    """With those of its children, living or ended."""
    parent, total = psutil.Process(process.pid), 0
    for member in [parent, *parent.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            total += sum(member.cpu_times()[:4])
    return total


def peak_mib(process):
    """Waits for the process to end, and returns its most RSS. The system's own count would include its parent's."""
    peak = 0
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, psutil.Process(process.pid).memory_info().rss / MIB)
        time.sleep(0.05)
    return peak


class Cpu:
    def __init__(self, processes):
        self.processes = processes

    def __enter__(self):
        self.before = {name: cpu_seconds(process) for name, process in self.processes.items()}
        return self

    def __exit__(self, *exception):
        self.seconds = {name: cpu_seconds(process) - self.before[name] for name, process in self.processes.items()}


class Connections:
    """The most that a site's worker and supervisor hold together, as PostgreSQL counts them 20 times a second."""

    QUERY = """
        SELECT count(*) FROM pg_stat_activity
        WHERE datname = current_database() AND backend_type = 'client backend' AND pid NOT IN (pg_backend_pid(), %s)
    """

    def __init__(self, site):
        self.url, self.counts = site.url, []
        [self.producer] = site.call(sql, "SELECT pg_backend_pid()")

    def __enter__(self):
        self.done, self.thread = threading.Event(), threading.Thread(target=self.watch)
        self.thread.start()
        return self

    def __exit__(self, *exception):
        self.done.set()
        self.thread.join()

    def watch(self):
        with psycopg.connect(self.url, autocommit=True) as db:
            while True:
                self.counts += db.execute(self.QUERY, self.producer).fetchone()
                if self.done.wait(0.05):
                    return

    @property
    def peak(self):
        return max(self.counts)
