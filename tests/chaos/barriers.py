"""The sagas of a chaos run that take locks and pass gates."""

from sagas import Gate, Saga
from tests.chaos import ledger
from tests.chaos.workload import Job, Local, Policies, Remote, attempt_of

_ACCOUNTS, _SHOPS = 24, 16


def number_of(ctx):
    return int(ctx.saga.key.partition("/")[0])


BANK = Gate("bank", concurrency=2, per=lambda ctx: number_of(ctx) % 2, trip_after=2, probe_every=0.1)
COURIER = Gate("courier", concurrency=2, rate="200/s")


def accounts(number):
    return {f"account:{number % _ACCOUNTS}", f"account:{number // 7 % _ACCOUNTS}"}


def shop(number):
    return {f"shop:{number % _SHOPS}"}


class Timed:
    """Notes when each attempt begins and ends. `needs` gives the locks that its tree must hold."""

    needs = staticmethod(accounts)

    def execute(self, ctx):
        return self._timed(ctx, "do", super().execute)

    def compensate(self, ctx):
        return self._timed(ctx, "undo", super().compensate)

    def _timed(self, ctx, kind, call):
        info, lane = ctx.saga, f"{self.gate.name} {self.gate.per and self.gate.per(ctx)}"
        facts = {"attempt": attempt_of(info, kind), "gate": self.gate.name, "lane": lane}
        ledger.record(info, "enters", **facts)
        try:
            return call(ctx)
        finally:
            ledger.record(info, "leaves", **facts, limit=self.gate.concurrency, locks=[*self.needs(number_of(ctx))])


class Debit(Timed, Remote):
    gate = BANK


class Entry(Timed, Local):
    gate = BANK


class Credit(Timed, Remote):
    gate = COURIER


class Parcelled(Timed, Remote):
    gate = COURIER
    needs = staticmethod(shop)


class Transfer(Policies, Saga[Job]):
    name = "chaos.transfer"
    steps = [Debit(), Entry(name="Book"), Credit()]

    def locks(self, ctx):
        return accounts(number_of(ctx))
