"""One async client, with its open connections, serves every saga of a process."""

from functools import cache

import aiohttp
import httpx
import pytest

from sagas import Step
from sagas.testing import drain
from tests.clients.steps import charge
from tests.lab.script import Script
from tests.support.sagas import declare, fresh


def shared_httpx():
    client = httpx.AsyncClient(timeout=30)

    async def call(url, key, patience):
        return (await client.post(url, json={"key": key})).raise_for_status().json()["id"]

    return call, client.aclose


def shared_aiohttp():
    session = cache(aiohttp.ClientSession)  # It can be made only inside a loop.

    async def call(url, key, patience):
        async with session().post(url, json={"key": key}, raise_for_status=True) as response:
            return (await response.json())["id"]

    return call, lambda: session().close()


@pytest.mark.parametrize("how", ["start", "run"])
@pytest.mark.parametrize("shared", [shared_httpx, shared_aiohttp])
def test_every_saga_completes_and_each_request_is_sent_once(provider, shared, how):
    call, close = shared()

    class Close(Step[Script]):
        async def execute(self, ctx):
            await close()

    begin = getattr(declare(charge(provider, call)), how)
    sagas = [begin({}) for _ in range(4)]
    drain()
    closing = declare(Close(), name="test.close").run({})
    assert [(saga.state, saga.original_error) for saga in map(fresh, [*sagas, closing])] == [("completed", "")] * 5
    assert len(provider.requests) == len(provider.kept) == 4
