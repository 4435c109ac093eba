"""`Retry(on=(ConnectionError, TimeoutError))`, when the error is a client's own or is wrapped."""

import asyncio
import re

import httpx
import pytest
import stripe

from sagas import Retry
from tests.clients.calls import CALLS
from tests.clients.steps import Charge, charge, purchase
from tests.support.sagas import outcomes

ON_NETWORK = Retry(on=(ConnectionError, TimeoutError))
CAUSES = {"timeout": "timeout|timed out", "reset": "reset", "closed": "closed|disconnected"}


class PaymentError(Exception):
    pass


def wrapping(*args):
    try:
        return CALLS["httpx"](*args)
    except httpx.HTTPError as error:
        raise PaymentError("No payment") from error


def assert_retried(saga, provider, fault):
    assert outcomes(saga, "Charge") == ["in_doubt", "succeeded"]
    assert (saga.state, len(provider.requests), len(provider.kept)) == ("completed", 2, 1)
    assert re.search(CAUSES[fault], saga.history.get(outcome="in_doubt").error, re.IGNORECASE)


@pytest.mark.parametrize("fault", CAUSES)
@pytest.mark.parametrize("library", CALLS)
def test_a_clients_own_error_is_retried_and_its_cause_is_stored(provider, library, fault):
    provider.expect(fault)
    assert_retried(purchase(charge(provider, CALLS[library], retry=ON_NETWORK)), provider, fault)


@pytest.mark.parametrize(("fault", "on"), [("reset", TimeoutError), ("402", ON_NETWORK.on), ("500", ON_NETWORK.on)])
@pytest.mark.parametrize("library", ["requests", "httpx", "aiohttp", "botocore_json", "stripe"])
def test_an_error_of_another_kind_is_not_retried(provider, library, fault, on):
    provider.expect(fault)
    saga = purchase(charge(provider, CALLS[library], retry=Retry(on=on)))
    assert (saga.state, len(provider.requests)) == ("compensated", 1)


@pytest.mark.parametrize("fault", ["timeout", "reset"])
@pytest.mark.parametrize("library", ["async_httpx", "aiohttp"])
def test_causes_are_followed_through_a_group(provider, library, fault):
    async def in_a_group(*args):
        async with asyncio.TaskGroup() as group:
            task = group.create_task(CALLS[library](*args))
        return task.result()

    provider.expect(fault)
    assert_retried(purchase(charge(provider, in_a_group, retry=ON_NETWORK)), provider, fault)


@pytest.mark.parametrize("fault", ["timeout", "reset"])
def test_causes_are_followed_through_an_error_that_another_package_raised(provider, fault, monkeypatch):
    monkeypatch.setattr(Charge, "__module__", "shop.steps")  # To it, `wrapping` is somebody's SDK.
    provider.expect(fault)
    assert_retried(purchase(Charge(provider, wrapping, retry=ON_NETWORK)), provider, fault)


@pytest.mark.parametrize("fault", CAUSES)
def test_an_error_that_the_steps_own_package_raised_is_not_retried_but_is_in_doubt(provider, fault):
    provider.expect(fault)
    saga = purchase(charge(provider, wrapping, retry=ON_NETWORK))
    assert (saga.state, len(provider.requests), provider.kept) == ("compensated", 1, set())
    assert "No payment" in saga.original_error
    assert re.search(CAUSES[fault], saga.original_error, re.IGNORECASE)


def test_a_predicate_gets_the_outermost_exception(provider):
    seen = []
    provider.expect("reset")
    purchase(charge(provider, CALLS["stripe"], retry=Retry(on=seen.append)))
    assert [type(error) for error in seen] == [stripe.APIConnectionError]
