"""The run's worker processes: which of them may be struck, and when the frozen ones thaw."""

import random
import time
from contextlib import suppress

import psutil

from sagas.models import HistoryEntry, SagaInstance
from tests.chaos import offers

#: A late effect that nobody lives to report is beyond any engine, so a thawed worker is not killed for this long.
SPARED = 2


def pid_of(worker):
    return int(worker.rpartition(":")[2])


def status(process):
    try:
        return process.status()
    except psutil.NoSuchProcess:
        return psutil.STATUS_ZOMBIE


def is_gone(process):
    return status(process) in (psutil.STATUS_ZOMBIE, psutil.STATUS_DEAD)


def _holds_a_saga(process):
    held = SagaInstance.objects.filter(due_at__isnull=False, token__isnull=False)
    return held.filter(worker__endswith=f":{process.pid}").exists()


class Workers:
    def __init__(self, supervisors, size, lease, patience):
        """A freeze lasts up to `patience` seconds more, until its sagas have been taken over."""
        self.size, self.patience = size, patience
        self.supervisors, self.lease = [psutil.Process(each.pid) for each in supervisors], lease
        #: It is left alone, to show that work resumes without a new process.
        self.witness = None
        #: Those that have stored work, and are neither frozen nor hung.
        self.running = []
        self.frozen = {}
        #: When each was thawed that a neighbouring step, or its supervisor, ended while it was spared.
        self.cut_short = {}
        self._spared, self._known = {}, {}

    def tend(self, *, database_is_away):
        now = time.monotonic()
        for worker in set(
            HistoryEntry.objects.exclude(worker="").order_by("-pk").values_list("worker", flat=True)[:50]
        ):
            if worker not in self._known:
                self._known[worker] = self._child(pid_of(worker))
        self.running = []
        for worker, process in self._known.items():
            if process is None or process in self.frozen:
                continue
            if is_gone(process):
                self._known[worker] = None
            elif status(process) == psutil.STATUS_STOPPED:
                self.frozen[process] = now + self.lease * random.uniform(1.2, 1.8)
            elif not offers.stands(f"hung {process.pid}"):
                self.running.append(process)

        for process, (thawed, until) in list(self._spared.items()):
            if is_gone(process):
                self.cut_short[process.pid] = self._spared.pop(process)[0]
            elif database_is_away or process in self.frozen:
                self._spared[process] = thawed, now + SPARED
            elif until < now:
                del self._spared[process]
        for process, moment in list(self.frozen.items()):
            # A freeze does harm only if another takes over, which a lock of the frozen one can prevent.
            if moment <= now and (moment + self.patience <= now or not _holds_a_saga(process)):
                del self.frozen[process]
                self._spared[process] = self._spared.get(process, [now])[0], now + SPARED
                with suppress(psutil.NoSuchProcess):
                    process.resume()

    def _child(self, pid):
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(pid)
            if process.parent() in self.supervisors:
                return process
        return None

    def victims(self, *, to_kill):
        """One is left running beside the victim, to take over its sagas.

        None is killed while a third are still loading, or the time until work resumes would be that of a start.
        """
        if to_kill and len(self.running) + len(self.frozen) <= self.size * 2 // 3:
            return []
        barred = [self.witness, *(self._spared if to_kill else ())]
        return [each for each in self.running if each not in barred] if len(self.running) > 1 else []
