"""Sends wake-ups, which are RQ jobs that only tell a worker to look for due work on a queue.

The work itself is in the database, so a lost wake-up causes nothing but a delay.
"""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import datetime
from functools import cache, partial
from typing import Any

import django_rq
from django.core.signals import setting_changed
from django.dispatch import receiver
from redis.exceptions import ReadOnlyError, RedisError, ResponseError
from rq import Queue, Worker

from sagas import _clock
from sagas._conf import config
from sagas.runtime.enqueue.redis import connect
from sagas.runtime.logs import logger

#: Jobs in users' queues name this function, so the path can never change.
JOB = "sagas.runtime.jobs.drain"
_BULK_JOB = "sagas.operations._bulk.work"
_JOB_ID_PREFIX = "sagas-"
#: This channel and our keys have RQ's prefix, so that an ACL that is enough for RQ is enough for this app.
TIMERS = "rq:pubsub:sagas-timers"
_TIMEOUT = 0.4
#: After a failure, Redis is left alone for this many seconds, so that an outage slows few requests.
_BACK_OFF = 1.0

_quiet_until: dict[str, float] = {}
_muted = ContextVar("muted", default=False)


@cache
def queue_with_timeout(name: str) -> Queue:
    """Returns the RQ queue, on connections that time out quickly if Redis does not answer."""
    queue: Queue = django_rq.get_queue(name, connection=connect(name, _TIMEOUT), is_async=True)
    return queue


def _marker(queue: str) -> str:
    return f"rq:sagas:wake:{queue}"


def _on_the_primary(name: str, function: Callable[[Queue], object]) -> None:
    """Calls the function, and calls it once more if it reached a read-only replica.

    Idle connections are dropped after any failure, because the host name may lead to another server by the next try.
    """
    queue = queue_with_timeout(name)
    for last in False, True:
        try:
            function(queue)
            return
        except RedisError as error:
            queue.connection.connection_pool.disconnect(inuse_connections=False)
            if last or not isinstance(error, ReadOnlyError):
                raise


def _if_possible(name: str, function: Callable[[Queue], object]) -> None:
    if _muted.get() or time.monotonic() < _quiet_until.get(name, 0):
        return
    try:
        _on_the_primary(name, function)
    except Exception as error:
        _quiet_until[name] = time.monotonic() + _BACK_OFF
        logger.warning("Could not wake the queue %r; the sweep will. %s: %s", name, type(error).__name__, error)


def wake(name: str) -> None:
    """Makes sure that a wake-up is waiting in the queue. This never raises, as the sweep makes up for a lost one."""
    _if_possible(name, _enqueue)


def wake_at(name: str, moment: datetime) -> None:
    """Wakes the queue for work that is due at the given time.

    If that time is still to come, but their next regular check could be too late for it, the sweeps are notified.
    """
    left = moment - _clock.now()
    if left.total_seconds() <= 0:
        wake(name)
    elif left <= config().SWEEP_INTERVAL:
        _if_possible(name, lambda queue: queue.connection.publish(TIMERS, left.total_seconds()))


def wake_or_raise(name: str) -> None:
    """Wakes the queue even if the marker says that a wake-up is waiting, which proves that one can be sent."""
    _on_the_primary(name, partial(_enqueue, regardless=True))


def _enqueue(queue: Queue, *, regardless: bool = False) -> None:
    if not queue.connection.set(_marker(queue.name), 1, nx=True, px=2000) and not regardless:
        return
    # The marker expires, so the queue's last job is checked too. Otherwise wake-ups would pile up while no worker runs.
    last = queue.get_job_ids(-1, 1)
    if last and is_wake_up(last[0]) and queue.job_class.exists(last[0], queue.connection):
        return
    job_id = _JOB_ID_PREFIX + secrets.token_hex(16)
    # The job has no timeout, because steps have their own.
    queue.enqueue_job(queue.create_job(JOB, (queue.name,), timeout=-1, result_ttl=0, failure_ttl=3600, job_id=job_id))


def enqueue_bulk_job(name: str, action_id: str) -> None:
    """Enqueues a job for the next batch of a bulk action. If the job is lost or expires, the sweep sends another."""
    options: dict[str, Any] = {"timeout": -1, "ttl": 600, "result_ttl": 0, "failure_ttl": 3600}
    _if_possible(name, lambda queue: queue.enqueue_job(queue.create_job(_BULK_JOB, (action_id,), **options)))


def acknowledge(name: str) -> None:
    """Clears the marker that says that a wake-up is waiting.

    The job calls this before it looks for work, so that work that arrives afterwards gets a new wake-up.
    """
    _quiet_until.pop(name, None)
    try:
        _on_the_primary(name, lambda queue: queue.connection.delete(_marker(name)))
    except Exception as error:
        logger.warning("Could not clear the wake-up marker of the queue %r; it will expire. %s", name, error)


def count_workers(name: str) -> int:
    """Counts the live RQ workers that listen on the queue. Raises if Redis does not answer."""
    queue = queue_with_timeout(name)
    # A killed worker stays registered, and its key lasts for minutes. Only its subscription ends at once.
    names = [key.removeprefix(Worker.redis_worker_namespace_prefix) for key in Worker.all_keys(queue=queue)]
    names = [each for each in names if queue.connection.exists(Worker.redis_worker_namespace_prefix + each)]
    with suppress(ResponseError):  # An ACL may forbid this command.
        listeners: Any = queue.connection.pubsub_numsub(*(f"rq:pubsub:{each}" for each in names))
        return sum(count > 0 for _, count in listeners)
    return len(names)


def is_wake_up(job_id: str) -> bool:
    return job_id.startswith(_JOB_ID_PREFIX)


@contextmanager
def muted() -> Iterator[None]:
    """Suppresses wake-ups inside the block, so that they do not contact Redis."""
    token = _muted.set(True)
    try:
        yield
    finally:
        _muted.reset(token)


@receiver(setting_changed)
def _forget(*, setting: str, **kwargs: Any) -> None:
    if setting == "RQ_QUEUES":
        queue_with_timeout.cache_clear()
        _quiet_until.clear()
