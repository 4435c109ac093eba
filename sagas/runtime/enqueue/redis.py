"""This app's own connections to a queue's Redis, which time out if the server does not answer."""

import time
from contextlib import suppress
from typing import Any

import django_rq
from redis import ConnectionPool, Redis
from redis.backoff import NoBackoff
from redis.exceptions import RedisError
from redis.retry import Retry
from redis.sentinel import Sentinel

from sagas import _internals

#: The timeout in seconds for one Sentinel. It is short, because the Sentinels are asked one after another.
_SENTINEL_TIMEOUT = 0.25


def _limited(pool: Any, timeout: float) -> dict[str, Any]:
    options = _internals.redis_options(pool)
    return {**options, "socket_timeout": timeout, "socket_connect_timeout": timeout, "retry": Retry(NoBackoff(), 0)}


def _copy(pool: Any, timeout: float) -> Redis:
    return Redis(
        connection_pool=ConnectionPool(
            max_connections=2**20, connection_class=pool.connection_class, **_limited(pool, timeout)
        )
    )


def connect(queue: str, timeout: float) -> Redis:
    """Returns a client with a pool of its own. The project's pool is not changed, because the cache may share it."""
    pool: Any = django_rq.get_connection(queue).connection_pool
    if not hasattr(pool, "sentinel_manager"):
        return _copy(pool, timeout)
    manager = Sentinel([], min_other_sentinels=pool.sentinel_manager.min_other_sentinels)
    manager.sentinels = [_copy(each.connection_pool, _SENTINEL_TIMEOUT) for each in pool.sentinel_manager.sentinels]
    options = {"connection_class": pool.connection_class, "max_connections": 2**20, **_limited(pool, timeout)}
    return Redis(connection_pool=type(pool)(pool.service_name, manager, **options))


class Subscription:
    """A subscription to one channel. It is renewed after an error or an unanswered ping, so messages can be lost."""

    _PING_EVERY = 3.0

    def __init__(self, redis: Redis, channel: str) -> None:
        self._redis, self._channel = redis, channel
        self._pubsub: Any = None
        self._pinged_at, self._answered = 0.0, True

    def open(self) -> None:
        if self._pubsub is None:
            self._pubsub = self._redis.pubsub()
            self._pinged_at, self._answered = time.monotonic(), True
            self._pubsub.subscribe(self._channel)

    def receive(self, timeout: float) -> Any:
        """Returns the next message, or None, which may happen before the timeout. Connection errors are not raised."""
        try:
            self.open()
            if time.monotonic() - self._pinged_at > self._PING_EVERY:
                if not self._answered:
                    self.close()
                    return None
                self._pinged_at, self._answered = time.monotonic(), False
                # Subscribing again serves as a ping, because it is answered too and needs no further permission.
                self._pubsub.subscribe(self._channel)
            message = self._pubsub.get_message(timeout=timeout)
        except (RedisError, OSError):
            self.close()
            time.sleep(min(timeout, 1))
            return None
        self._answered |= message is not None
        return message if message is not None and message["type"] == "message" else None

    def close(self) -> None:
        pubsub, self._pubsub = self._pubsub, None
        if pubsub is not None:
            with suppress(RedisError, OSError):
                pubsub.close()
