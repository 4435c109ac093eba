"""The faults. Each aims only at a server or a worker that this run started."""

import random
import signal
import time
from collections import Counter
from contextlib import suppress

import psutil

from sagas.models import SagaInstance
from tests.chaos import freezing

WEIGHTS = {"SIGKILL": 7, "SIGSTOP": 7, "Redis emptied": 3, "Redis restarted": 2, "PostgreSQL restarted": 1}


class Faults:
    def __init__(self, dice, cluster, supervisor, database, lease):
        self.dice, self.cluster, self.database, self.lease = dice, cluster, database, lease
        self.supervisor = psutil.Process(supervisor.pid)
        self.counts = Counter()
        self._deck = []
        self._thaw_at = {}
        # A late effect that nobody lives to report is beyond any engine, so a thawed worker is spared a while.
        self._spared_until = {}

    def strike(self):
        self._deck = self._deck or self.dice.sample(list(WEIGHTS), sum(WEIGHTS.values()), counts=WEIGHTS.values())
        fault = self._deck.pop()
        if fault == "SIGKILL":
            self._victim(spare=True).kill()
        elif fault == "SIGSTOP":
            victim = self._victim(spare=False)
            # At a random moment a worker seldom is inside a step, where a freeze does the most harm.
            if self.dice.random() < 0.3 or not freezing.offer():
                victim.suspend()
        elif fault == "Redis emptied":
            self.cluster.redis.flushall()
        elif fault == "Redis restarted":
            self.cluster.valkey.restart()
        else:
            # SIGQUIT is a crash: the server comes back through its write-ahead log.
            self.database.restart(self.dice.choice([signal.SIGINT, signal.SIGQUIT]))
            self._spared_until = {process: until + 5 for process, until in self._spared_until.items()}
        self.counts[fault] += 1

    def _victim(self, *, spare):
        deadline = time.monotonic() + 60
        while time.monotonic() < deadline:
            self.thaw()
            now, candidates = time.monotonic(), []
            for process in self.supervisor.children():
                with suppress(psutil.NoSuchProcess):
                    spared = spare and self._spared_until.get(process, 0) > now
                    if process not in self._thaw_at and not spared and process.status() != psutil.STATUS_ZOMBIE:
                        candidates.append(process)
            # Enough are left running for faults to meet work, and for someone to take a frozen worker's saga.
            if len(candidates) > 2:
                holders = SagaInstance.objects.exclude(token=None).values_list("worker", flat=True)
                busy = {int(worker.rpartition(":")[2]) for worker in holders}
                return self.dice.choice([each for each in candidates if each.pid in busy] or candidates)
            time.sleep(0.05)
        raise SystemExit("The supervisor is not replacing its workers.")

    def thaw(self):
        """True while any worker is still frozen."""
        for process in self.supervisor.children():
            with suppress(psutil.NoSuchProcess):
                if process not in self._thaw_at and process.status() == psutil.STATUS_STOPPED:
                    self._thaw_at[process] = time.monotonic() + self.lease * random.uniform(1.5, 3)
        for process, moment in list(self._thaw_at.items()):
            if moment <= time.monotonic():
                del self._thaw_at[process]
                self._spared_until[process] = time.monotonic() + 2
                with suppress(psutil.NoSuchProcess):
                    process.resume()
        return bool(self._thaw_at)
