"""Waits for a saga to finish, by polling the database."""

import asyncio
import time
from collections.abc import Iterator

from asgiref.sync import sync_to_async

from sagas._durations import Duration, to_timedelta
from sagas.db import database
from sagas.definition.states import ACTIVE
from sagas.errors import InvalidArgument, WaitTimeout
from sagas.models import SagaInstance
from sagas.operations._base import Target, not_found, saga_id


def wait(saga: Target, *, timeout: Duration | None = None) -> SagaInstance:
    """Block until the saga is completed, compensated, failed or resolved. Raises `WaitTimeout`."""
    polls = _polls("wait()", saga, timeout)
    while not isinstance(found := next(polls), SagaInstance):
        time.sleep(found)
    return found


async def await_saga(saga: Target, *, timeout: Duration | None = None) -> SagaInstance:
    """The async form of `wait`. It holds no thread between its polls."""
    poll = sync_to_async(_polls("await_saga()", saga, timeout).__next__)
    while not isinstance(found := await poll(), SagaInstance):
        await asyncio.sleep(found)
    return found


def _polls(caller: str, saga: Target, timeout: Duration | None) -> Iterator[float | SagaInstance]:
    """Yields the seconds to sleep before each further poll, and finally the saga."""
    database.refuse_inside_transaction(caller, "Workers see a saga only once its start is committed.")
    pk, began, pause = saga_id(saga), time.monotonic(), 0.005
    limit = float("inf") if timeout is None else to_timedelta(timeout, "timeout", InvalidArgument).total_seconds()
    rows = SagaInstance.objects.filter(pk=pk)
    while True:
        with database.guarded():
            state = rows.values_list("state", flat=True).first()
        if state is None:
            raise not_found(pk)
        if state not in ACTIVE and (row := rows.exclude(state__in=ACTIVE).first()):
            yield row
        left = limit - (time.monotonic() - began)
        if left <= 0:
            raise WaitTimeout(f"The saga {pk} is still {state} after {limit:g} s.")
        yield min(pause, left)
        pause = min(pause * 1.5, 0.25)
