"""Redis behind Sentinel, named in RQ_QUEUES or borrowed from django-redis's cache."""

import signal
import time

import django_rq
import pytest
from django_redis import get_redis_connection

from sagaproject.processes import HOST
from tests.infrastructure.servers import Sentinel
from tests.infrastructure.site import our_workers
from tests.lab.sagas import Plain
from tests.support.sagas import ended

either_way = pytest.mark.parametrize("way", ["queue", "cache"])


@pytest.fixture
def sentinels(valkey):
    name = f"primary-{valkey.port}"  # django-redis keeps its pools by name, for the life of the process.
    with Sentinel(name, valkey) as first, Sentinel(name, valkey) as second:
        yield name, [first, second]


@pytest.fixture
def connect(sentinels, site, settings):
    """`patience` is how long the project's own clients wait for a sentinel."""
    name, servers = sentinels

    def connect(way, patience):
        options = {
            "SENTINELS": [(HOST, server.port) for server in servers],
            "SENTINEL_KWARGS": {"socket_timeout": patience},
        }
        changes = {"RQ_QUEUES": {queue: {**options, "MASTER_NAME": name, "DB": 0} for queue in settings.RQ_QUEUES}}
        if way == "cache":
            options["CLIENT_CLASS"] = "django_redis.client.SentinelClient"
            options["CONNECTION_FACTORY"] = "django_redis.pool.SentinelConnectionFactory"
            options["SOCKET_TIMEOUT"] = 60
            cache = {"BACKEND": "django_redis.cache.RedisCache", "LOCATION": f"redis://{name}/0", "OPTIONS": options}
            changes = {
                "CACHES": {"default": cache},
                "RQ_QUEUES": {queue: {"USE_REDIS_CACHE": "default"} for queue in settings.RQ_QUEUES},
            }
        site.change(**changes)
        for setting, value in changes.items():
            setattr(settings, setting, value)

    return connect


def silence(*servers):
    for server in servers:
        server.process.send_signal(signal.SIGSTOP)


@either_way
@pytest.mark.parametrize("silent", [1, 2])
def test_a_start_does_not_wait_out_a_silent_sentinel(sentinels, connect, way, silent):
    connect(way, patience=10)
    silence(*sentinels[1][:silent])
    began = time.monotonic()
    saga = Plain.start({})
    assert (saga.state, time.monotonic() - began < 4) == ("pending", True)


@our_workers
@either_way
def test_sagas_run_while_the_first_sentinel_is_silent(site, sentinels, connect, way, worker):
    connect(way, patience=0.5)
    silence(sentinels[1][0])
    site.worker(worker)
    assert ended(Plain.start({})).state == "completed"


def test_the_caches_connections_are_left_alone(connect):
    connect("cache", patience=10)
    cache = get_redis_connection()
    pool = cache.connection_pool

    def timeouts():
        pools = [pool, *(sentinel.connection_pool for sentinel in pool.sentinel_manager.sentinels)]
        return [each.connection_kwargs["socket_timeout"] for each in pools]

    Plain.start({})
    assert (django_rq.get_queue().count, timeouts()) == (1, [60, 10, 10])
    assert cache.blpop(["nothing"], timeout=1) is None
