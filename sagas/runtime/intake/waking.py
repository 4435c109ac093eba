"""Wake-ups: RQ jobs that say only "look at this queue". Losing one costs a delay and nothing else."""

import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from functools import cache
from typing import Any

import django_rq
from django.core.signals import setting_changed
from django.dispatch import receiver
from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry
from rq import Queue, Worker
from rq.utils import utcformat

from sagas.runtime.logs import logger

#: Jobs in users' queues name this function, so the path can never change.
JOB = "sagas.runtime.jobs.drain"
_JOB_ID_PREFIX = "sagas-"
# What `Queue.enqueue` writes, in one round trip where that takes several, as it is part of every start.
# The marker expires, so the queue's tail is looked at too: with no worker about, wake-ups would pile up.
_ENQUEUE = f"""
if not redis.call('SET', KEYS[1], 1, 'NX', 'PX', 2000) then return end
local last = redis.call('LINDEX', KEYS[2], -1)
if last and last:find('{_JOB_ID_PREFIX}', 1, true) == 1 and redis.call('EXISTS', ARGV[1] .. last) == 1 then return end
redis.call('HSET', ARGV[1] .. ARGV[2], 'created_at', ARGV[3], 'enqueued_at', ARGV[3], unpack(ARGV, 4))
redis.call('RPUSH', KEYS[2], ARGV[2])
redis.call('SADD', KEYS[3], KEYS[2])
"""
_TIMEOUT = 0.4
#: After a failure Redis is left alone for this long, so that an outage slows few requests.
_BACK_OFF = 1.0

_quiet_until: dict[str, float] = {}
_muted = ContextVar("muted", default=False)


@cache
def impatient_queue(name: str) -> Queue:
    """The RQ queue, on connections of its own that give up on a silent Redis at once."""
    shared = django_rq.get_connection(name).connection_pool
    limits = {"socket_timeout": _TIMEOUT, "socket_connect_timeout": _TIMEOUT, "retry": Retry(NoBackoff(), 0)}
    if hasattr(shared, "sentinel_manager"):
        # It holds its own reference to the pool, and django-rq has made it for us alone.
        pool = shared
        pool.connection_kwargs.update(limits)
    else:
        # Perhaps the cache's pool, so it is left as it is.
        pool = type(shared)(connection_class=shared.connection_class, **{**shared.connection_kwargs, **limits})
    queue: Queue = django_rq.get_queue(name, connection=Redis(connection_pool=pool), is_async=True)
    return queue


def _marker(queue: str) -> str:
    return f"sagas:wake:{queue}"


def wake(name: str) -> None:
    """See to it that a wake-up is waiting in the queue. Never raises: the sweep makes up for a lost one."""
    if _muted.get() or time.monotonic() < _quiet_until.get(name, 0):
        return
    try:
        _enqueue(name)
    except Exception as error:
        _quiet_until[name] = time.monotonic() + _BACK_OFF
        logger.warning("Could not wake the queue %r; the sweep will. %s: %s", name, type(error).__name__, error)


@cache
def _job_fields(name: str) -> list[Any]:
    """Names and values in turn, but for the times."""
    # No timeout, since steps have their own.
    job = impatient_queue(name).create_job(JOB, args=(name,), timeout=-1, result_ttl=0, failure_ttl=3600)
    return [part for pair in job.to_dict().items() if pair[1] != "" and pair[0] != "created_at" for part in pair]


def _enqueue(name: str) -> None:
    queue = impatient_queue(name)
    keys = _marker(name), queue.key, queue.redis_queues_keys
    job_id, now = _JOB_ID_PREFIX + secrets.token_hex(16), utcformat(datetime.now(UTC))
    prefix = queue.job_class.redis_job_namespace_prefix
    queue.connection.eval(_ENQUEUE, len(keys), *keys, prefix, job_id, now, *_job_fields(name))


def acknowledge(name: str) -> None:
    """A wake-up is no longer waiting. Called before its job looks for work, so that none is missed."""
    _quiet_until.pop(name, None)
    try:
        impatient_queue(name).connection.delete(_marker(name))
    except Exception as error:
        logger.warning("Could not clear the wake-up marker of the queue %r; it will expire. %s", name, error)


def count_workers(name: str) -> int:
    """The live RQ workers that listen on the queue. Raises if Redis does not answer."""
    queue = impatient_queue(name)
    keys = Worker.all_keys(queue=queue)
    # A killed worker stays on the list, but its own key expires.
    return queue.connection.exists(*keys) if keys else 0


def is_wake_up(job_id: str) -> bool:
    return job_id.startswith(_JOB_ID_PREFIX)


@contextmanager
def muted() -> Iterator[None]:
    """Leave Redis alone."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


@receiver(setting_changed)
def _forget(*, setting: str, **kwargs: Any) -> None:
    if setting == "RQ_QUEUES":
        impatient_queue.cache_clear()
        _job_fields.cache_clear()
        _quiet_until.clear()
