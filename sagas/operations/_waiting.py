"""Waits for a saga to finish or to reach some point, by polling the database."""

import asyncio
import time
from collections.abc import Callable, Iterator
from typing import TypeAlias

from asgiref.sync import iscoroutinefunction, sync_to_async

from sagas._durations import Duration, to_timedelta
from sagas.db import database
from sagas.definition.states import ACTIVE
from sagas.errors import InvalidArgument, WaitTimeout
from sagas.models import SagaInstance
from sagas.operations._base import Target, not_found, saga_id

Condition: TypeAlias = Callable[[SagaInstance], object]


def wait(saga: Target, *, timeout: Duration | None = None, until: Condition | None = None) -> SagaInstance:
    """Block until the saga is completed, compensated, failed or resolved, or `until(saga)` is true.

    Raises `WaitTimeout`.
    """
    polls = _polls("wait()", saga, timeout, until)
    while not isinstance(found := next(polls), SagaInstance):
        time.sleep(found)
    return found


async def await_saga(saga: Target, *, timeout: Duration | None = None, until: Condition | None = None) -> SagaInstance:
    """The async form of `wait`. It holds no thread between its polls."""
    poll = sync_to_async(_polls("await_saga()", saga, timeout, until).__next__)
    while not isinstance(found := await poll(), SagaInstance):
        await asyncio.sleep(found)
    return found


def _polls(
    caller: str, saga: Target, timeout: Duration | None, until: Condition | None
) -> Iterator[float | SagaInstance]:
    """Yields the seconds to sleep before each further poll, and finally the saga."""
    database.refuse_inside_transaction(caller, "Workers see a saga only once its start is committed.")
    if until is not None and (not callable(until) or iscoroutinefunction(until)):
        raise InvalidArgument(f"`until` must be a plain function of the saga, not a {type(until).__name__}.")
    pk, began, pause = saga_id(saga), time.monotonic(), 0.005
    limit = float("inf") if timeout is None else to_timedelta(timeout, "timeout", InvalidArgument).total_seconds()
    rows, seen_version = SagaInstance.objects.filter(pk=pk), None
    while True:
        with database.guarded():
            found = rows.values_list("state", "version").first()
        if found is None:
            raise not_found(pk)
        state, version = found
        if (state not in ACTIVE or (until and version != seen_version)) and (row := rows.first()):
            seen_version = row.version
            if row.state not in ACTIVE or (until is not None and until(row)):
                row.was_created = isinstance(saga, SagaInstance) and saga.was_created
                yield row
        left = limit - (time.monotonic() - began)
        if left <= 0:
            raise WaitTimeout(f"The saga {pk} is still {state} after {limit:g} s.")
        yield min(pause, left)
        pause = min(pause * 1.5, 0.25)
