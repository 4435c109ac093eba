"""A project's servers behind their names, and the ways in which they fail over.

Each fault is a context manager. What is done inside it meets the fault, and after it the servers can be reached.
"""

import time
from contextlib import ExitStack, contextmanager

from tests.failover.client import Client
from tests.support.cluster import Cluster
from tests.support.proxy import Name
from tests.support.servers import Valkey
from tests.support.waiting import eventually

LEASE = 2


class Site(ExitStack):
    """`observer` goes straight to the primary and has no Redis, so what it starts is left for a sweep to find."""

    def __init__(self, primary, standby, observer, log):
        super().__init__()
        self.primary, self.standby, self.observer, self.log = primary, standby, observer, log

    def open(self):
        self.valkey = self.enter_context(Valkey())
        self.database, self.redis = self.enter_context(Name(self.primary)), self.enter_context(Name(self.valkey))
        names = {"DATABASE_URL": self.database.url, "LAB_REDIS_URL": self.redis.url}
        self.cluster = Cluster(self.valkey, self.log, LAB_IMPORT="tests.support.clocks tests.failover.sagas", **names)
        self.cluster.settings["LEASE"] = LEASE
        self.callback(self.cluster.close)

    def worker(self, concurrency=1, **environment):
        options = [f"--concurrency={concurrency}"] * (concurrency > 1)
        return self.cluster.worker("default", *options, **environment)

    def client(self, **environment):
        return self.enter_context(Client(self.cluster.env(**environment)))

    def start(self, name, key, **options):
        self.observer.call("start", name, key, **options)

    def read(self, key, field="state"):
        return self.observer.call("read", key, field)

    def ended(self, key):
        def state():
            time.sleep(0.1)
            return {self.read(key)} - {"pending", "running", "waiting", "compensating"}

        return eventually(state).pop()

    def wake_ups(self):
        return self.redis.server.call("LLEN", "rq:queue:default")

    @contextmanager
    def standby_answers(self):
        """Connections that were made meanwhile stay on the standby."""
        self.database.lead_to(self.standby)
        assert self.database.cut()
        yield
        time.sleep(1.5)  # How long the fault lasts.
        self.database.lead_to(self.primary)

    @contextmanager
    def database_goes_silent(self):
        assert self.database.silence()
        yield

    @contextmanager
    def redis_is_demoted(self):
        replica = self.enter_context(Valkey())
        replica.follow(self.valkey)
        self.valkey.hand_over_to(replica)
        self.redis.lead_to(replica)
        yield

    @contextmanager
    def redis_goes_silent(self):
        assert self.redis.silence()
        yield
