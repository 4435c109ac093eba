"""The faults. Each aims only at a server or a worker that this run started.

A fault is a generator that yields while it waits, so that others can go on meanwhile.
"""

import signal
import time
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass

import psutil
from django.db.models import Max
from django.utils import timezone

from sagas.models import HistoryEntry
from tests.chaos import counters, offers, pauses
from tests.chaos.slow import KEEP_CONNECTIONS, METER, Audit, Reading
from tests.chaos.workers import is_gone, status
from tests.chaos.workload import CLOCK_ERRORS, MOST_DEATHS, Deadly, Hanging
from tests.support.servers import Valkey

#: Seconds, after which a fault no longer waits for the engine to get over it.
PATIENCE = 30


@dataclass(frozen=True)
class Kind:
    name: str
    #: In a hundred faults.
    share: int
    method: str
    #: Faults that need the same thing take turns.
    needs: frozenset = frozenset()


# Outages take turns, so that each is timed alone. A lease that lapses in a freeze or an outage of the database
# rightly lets a retry overlap, so a step hangs only in between those.
REDIS, DATABASE = frozenset({"stopwatch"}), frozenset({"stopwatch", "database"})
FREEZE = Kind("SIGSTOP", 46, "freeze", frozenset({"victim", "freezing"}))
#: It waits for a step, however slow the machine.
FREEZE_IN_A_STEP = Kind("SIGSTOP in a step", 0, "freeze", FREEZE.needs)
KINDS = [
    Kind("SIGKILL", 25, "kill", frozenset({"victim"})),
    FREEZE,
    Kind("wrong clock", 5, "put_a_clock_out", frozenset({"clock"})),
    Kind("hung step", 2, "hang_a_step", frozenset({"database", "freezing"})),
    Kind("deadly step", 1, "start_a_deadly_step"),
    # These keep workers busy for seconds, so they are not struck while an outage is being timed.
    Kind("connections used up at a rate", 1, "use_up_connections", frozenset({"stopwatch"})),
    Kind("connections used up in a pause", 1, "use_up_connections_and_pause", frozenset({"stopwatch"})),
    Kind("Redis emptied", 8, "empty_redis", REDIS),
    Kind("Redis restarted", 4, "restart_redis", REDIS),
    Kind("Redis demoted", 1, "demote_redis", REDIS),
    Kind("Redis silent", 1, "silence_redis", REDIS),
    Kind("PostgreSQL restarted", 2, "restart_database", DATABASE),
    Kind("PostgreSQL standby", 1, "lead_to_a_standby", DATABASE),
    Kind("PostgreSQL promoted", 1, "promote_a_standby", DATABASE),
    Kind("PostgreSQL silent", 1, "silence_database", DATABASE),
]


def deal(dice, count, only=None):
    """Each hundred has the kinds in their shares. Less than that has one of each, as far as it goes."""
    if not (kinds := [kind for kind in KINDS if (only or "") in kind.name]):
        raise SystemExit(f"--only-faults matches none of these: {', '.join(kind.name for kind in KINDS)}.")
    rest = [kind for kind in kinds for _ in range(kind.share - 1)]
    deck = []
    while (size := min(count - len(deck), len(kinds) + len(rest))) > 0:
        deck += dice.sample([*kinds, *dice.sample(rest, max(size - len(kinds), 0))], size)
    return deck


def pause(seconds, unless=bool):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline and not unless():
        yield


def aside(function, *args):
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(function, *args)
        while not future.done():
            yield
    return future.result()


class Faults:
    def __init__(self, dice, deck, servers, workers, traffic):
        self.dice, self.servers, self.workers, self.traffic = dice, servers, workers, traffic
        self.deck, self.under_way, self.counts = deck, {}, Counter()
        #: For each kind of outage, the seconds from the servers' being reachable until work resumed.
        self.resumed_after = defaultdict(list)
        self.database_is_away = False

    def strike(self):
        """The first of the next few faults that need not wait. Outages go first, as they take the longest."""
        taken = {need for kind in self.under_way.values() for need in kind.needs}
        for kind in sorted(self.deck[:20], key=lambda kind: not kind.needs & DATABASE):
            if not kind.needs & taken:
                self.deck.remove(kind)
                self.under_way[getattr(self, kind.method)(kind)] = kind
                return

    def advance(self):
        for fault, kind in list(self.under_way.items()):
            if next(fault, "over"):
                del self.under_way[fault]
                self.counts[kind.name] += 1

    def _victim(self, *, to_kill):
        while not (victims := self.workers.victims(to_kill=to_kill)):
            yield
        victim = self.dice.choice(victims)
        self.workers.running.remove(victim)
        return victim

    def kill(self, kind):
        victim = yield from self._victim(to_kill=True)
        with suppress(psutil.NoSuchProcess):
            victim.kill()

    def freeze(self, kind):
        victim = yield from self._victim(to_kill=False)
        # At a random moment a worker may not be inside a step, where a freeze does the most harm.
        offers.make(offer := f"freeze {victim.pid}")
        patience = 2 if kind is FREEZE_IN_A_STEP else 0.2 * (self.dice.random() < 0.7)
        yield from pause(patience, unless=lambda: not offers.stands(offer))
        if offers.take(offer):
            with suppress(psutil.NoSuchProcess):
                victim.suspend()
        yield from pause(1, unless=lambda: is_gone(victim) or status(victim) == psutil.STATUS_STOPPED)

    def put_a_clock_out(self, kind):
        """The next process to start has it for life."""
        offers.make(offer := list(CLOCK_ERRORS)[self.counts[kind.name] % 2])
        yield from pause(2, unless=lambda: not offers.stands(offer))
        if offers.stands(offer):
            yield from self.kill(kind)
        while offers.stands(offer):
            yield

    def hang_a_step(self, kind):
        key = self.traffic.new_key()
        offers.make(f"hang {key}")
        self.traffic.start(Hanging, [key])
        yield from pause(PATIENCE, unless=lambda: Hanging.find(key).completed_at)

    def start_a_deadly_step(self, kind):
        key = self.traffic.new_key()
        for number in range(MOST_DEATHS):
            offers.make(f"death {key} {number}")
        self.traffic.start(Deadly, [key])
        yield from pause(PATIENCE, unless=lambda: Deadly.find(key).completed_at)

    def use_up_connections(self, kind):
        yield from self._start_slow_steps()
        yield from pause(3)
        offers.take(KEEP_CONNECTIONS)

    def use_up_connections_and_pause(self, kind):
        """The connections become free in the middle of the pauses."""
        yield from self._start_slow_steps()
        yield from pause(0.7)
        yield from self._switch_slow_steps(paused=True)
        yield from pause(1.2)
        offers.take(KEEP_CONNECTIONS)
        yield from pause(1)
        yield from self._switch_slow_steps(paused=False)

    def _start_slow_steps(self):
        """Ends when several have begun. They are started a few at a time, so that every process gets some."""
        traffic, before = self.traffic, counters.read("slow steps")
        offers.make(KEEP_CONNECTIONS)
        for saga_type, count in [(Audit, 5)] * 5 + [(Reading, 20)]:
            traffic.start(saga_type, [traffic.new_key() for _ in range(count)])
            time.sleep(0.03)
        yield from pause(5, unless=lambda: counters.read("slow steps") >= before + 6)

    def _switch_slow_steps(self, *, paused):
        for target in Audit, METER:
            while not pauses.switch(target, paused=paused):
                yield

    def empty_redis(self, kind):
        yield from self._outage(kind, lambda: self.servers.redis.server.call("FLUSHALL"))

    def restart_redis(self, kind):
        yield from self._outage(kind, self.servers.redis.server.restart)

    def silence_redis(self, kind):
        yield from self._outage(kind, self.servers.redis.silence)
        self.servers.redis.hang_up()

    def demote_redis(self, kind):
        name = self.servers.redis
        primary, replica = name.server, self.servers.add(Valkey())
        yield from aside(replica.follow, primary)
        yield from self._outage(kind, lambda: (primary.hand_over_to(replica), name.lead_to(replica)))
        self.servers.remove(primary)

    def restart_database(self, kind):
        # SIGQUIT is a crash: the server comes back through its write-ahead log.
        signum = self.dice.choice([signal.SIGINT, signal.SIGQUIT])
        yield from self._outage(kind, lambda: self.servers.restart_database(signum))

    def silence_database(self, kind):
        name = self.servers.database
        # A server keeps the locks of a silent session until its own keepalives end it.
        yield from self._outage(kind, name.silence, meanwhile=self._hang_up_soon(name))

    def _hang_up_soon(self, name):
        yield from pause(5)
        name.hang_up()

    def lead_to_a_standby(self, kind):
        name = self.servers.database
        primary = name.server
        standby = yield from aside(self.servers.add, primary.standby())
        self.database_is_away = True
        name.lead_to(standby)
        name.cut()
        yield from pause(self.dice.uniform(1, 2))
        yield from self._outage(kind, lambda: name.lead_to(primary))
        self.servers.remove(standby)

    def promote_a_standby(self, kind):
        primary = self.servers.database.server
        standby = yield from aside(self.servers.add, primary.standby())
        yield from aside(standby.synchronize)
        yield from self._outage(kind, lambda: self.servers.promote(standby))
        self.servers.remove(primary)

    def _outage(self, kind, strike, meanwhile=()):
        """The servers can be reached once `strike` returns.

        Work has resumed when a worker that lived through it has stored an attempt begun since. As a worker needs
        no Redis to go on with what it has, after a fault of Redis that attempt must be a new saga's.
        """
        workers, of_database = self.workers, "database" in kind.needs
        while not (steady := [each for each in workers.running if not offers.stands(f"freeze {each.pid}")]):
            yield
        workers.witness, self.database_is_away = self.dice.choice(steady), of_database
        strike()
        began, since = time.monotonic(), {"started_at__gt" if of_database else "saga__created_at__gt": timezone.now()}
        since |= {} if of_database else {"saga__parent": None}
        last = HistoryEntry.objects.aggregate(last=Max("pk"))["last"]
        work = HistoryEntry.objects.filter(pk__gt=last, outcome="succeeded", **since)

        def has_resumed():
            if is_gone(workers.witness):
                return work.exists()
            return work.filter(worker__endswith=f":{workers.witness.pid}").exists()

        meanwhile = iter(meanwhile)
        while not has_resumed() and time.monotonic() - began < PATIENCE:
            yield from pause(0.1)
            next(meanwhile, None)
        self.resumed_after[kind.name].append(time.monotonic() - began)
        if not has_resumed() and not is_gone(workers.witness):
            print(f"{kind.name}: {workers.witness} stored nothing. Its stacks are in the workers' log.", flush=True)
            workers.witness.send_signal(signal.SIGUSR2)
        workers.witness = None
        yield from meanwhile
        self.database_is_away = False
