"""A purchase whose charge goes through a given call."""

from inspect import iscoroutinefunction

from sagas import Step
from sagas.testing import drain
from tests.lab.script import Script, Scripted
from tests.support.sagas import declare, fresh
from tests.support.waiting import eventually


class Charge(Step[Script]):
    def __init__(self, provider, call, **options):
        super().__init__(name="Charge")
        vars(self).update(options, provider=provider, call=call)

    def execute(self, ctx):
        assert self._send(ctx) == ctx.saga.idempotency_key

    def compensate(self, ctx):
        self.provider.refunds.add(ctx.saga.execute_key)

    def _send(self, ctx):
        # An attempt can time out before the provider has read its request.
        eventually(lambda: len(self.provider.requests) >= ctx.saga.attempt - 1, timeout=5)
        return self.call(self.provider.url, ctx.saga.idempotency_key, self.provider.patience)


class AsyncCharge(Charge):
    async def execute(self, ctx):
        assert await self._send(ctx) == ctx.saga.idempotency_key


def charge(provider, call, **options):
    return (AsyncCharge if iscoroutinefunction(call) else Charge)(provider, call, **options)


def purchase(step, **attributes):
    """Runs the step after a reservation, to the saga's end."""
    saga = declare(Scripted("Reserve"), step, **attributes).start({}, key="k")
    drain(advance=60)
    eventually(lambda: step.provider.requests, timeout=5)
    return fresh(saga)
