"""Wake-ups: RQ jobs that say only "look at this queue". Losing one costs a delay and nothing else."""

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
#: Our keys and this channel begin as RQ's do, so that an ACL that is enough for RQ is enough for us.
TIMERS = "rq:pubsub:sagas-timers"
_TIMEOUT = 0.4
#: After a failure Redis is left alone for this long, so that an outage slows few requests.
_BACK_OFF = 1.0

_quiet_until: dict[str, float] = {}
_muted = ContextVar("muted", default=False)


@cache
def impatient_queue(name: str) -> Queue:
    """The RQ queue, on connections that give up on a silent Redis at once."""
    queue: Queue = django_rq.get_queue(name, connection=connect(name, _TIMEOUT), is_async=True)
    return queue


def _marker(queue: str) -> str:
    return f"rq:sagas:wake:{queue}"


def _on_the_primary(name: str, function: Callable[[Queue], object]) -> None:
    """After any failure the next try connects anew, as the name may lead elsewhere by then."""
    queue = impatient_queue(name)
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
    """See to it that a wake-up is waiting in the queue. Never raises: the sweep makes up for a lost one."""
    _if_possible(name, _enqueue)


def wake_at(name: str, moment: datetime) -> None:
    """As `wake`, for work that may not be due yet. The sweeps are told of what their next look would be late for."""
    left = moment - _clock.now()
    if left.total_seconds() <= 0:
        wake(name)
    elif left <= config().SWEEP_INTERVAL:
        _if_possible(name, lambda queue: queue.connection.publish(TIMERS, left.total_seconds()))


def wake_or_raise(name: str) -> None:
    """Whatever the marker says, which proves that a wake-up can be sent."""
    _on_the_primary(name, partial(_enqueue, regardless=True))


def _enqueue(queue: Queue, *, regardless: bool = False) -> None:
    if not queue.connection.set(_marker(queue.name), 1, nx=True, px=2000) and not regardless:
        return
    # The marker expires, so the queue's tail is looked at too: with no worker about, wake-ups would pile up.
    last = queue.get_job_ids(-1, 1)
    if last and is_wake_up(last[0]) and queue.job_class.exists(last[0], queue.connection):
        return
    job_id = _JOB_ID_PREFIX + secrets.token_hex(16)
    # No timeout, since steps have their own.
    queue.enqueue_job(queue.create_job(JOB, (queue.name,), timeout=-1, result_ttl=0, failure_ttl=3600, job_id=job_id))


def call_for_bulk(name: str, action_id: str) -> None:
    """A job for the next batch of a bulk action. If it is lost or expires, the sweep sends another."""
    options: dict[str, Any] = {"timeout": -1, "ttl": 600, "result_ttl": 0, "failure_ttl": 3600}
    _if_possible(name, lambda queue: queue.enqueue_job(queue.create_job(_BULK_JOB, (action_id,), **options)))


def acknowledge(name: str) -> None:
    """A wake-up is no longer waiting. Called before its job looks for work, so that none is missed."""
    _quiet_until.pop(name, None)
    try:
        _on_the_primary(name, lambda queue: queue.connection.delete(_marker(name)))
    except Exception as error:
        logger.warning("Could not clear the wake-up marker of the queue %r; it will expire. %s", name, error)


def count_workers(name: str) -> int:
    """The live RQ workers that listen on the queue. Raises if Redis does not answer."""
    queue = impatient_queue(name)
    # A killed worker stays on the list, and its own key lasts for minutes. Its subscription ends at once.
    names = [key.removeprefix(Worker.redis_worker_namespace_prefix) for key in Worker.all_keys(queue=queue)]
    names = [each for each in names if queue.connection.exists(Worker.redis_worker_namespace_prefix + each)]
    with suppress(ResponseError):  # An ACL may forbid asking.
        listeners: Any = queue.connection.pubsub_numsub(*(f"rq:pubsub:{each}" for each in names))
        return sum(count > 0 for _, count in listeners)
    return len(names)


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
        _quiet_until.clear()
