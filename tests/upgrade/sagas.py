"""A user's sagas, which all versions run unchanged. So this can use only what the first release has."""

from pydantic import SecretStr

import sagas
from sagas import Retry, Saga
from tests.lab import journal
from tests.lab.sagas import Await, Go
from tests.lab.script import Script, Scripted

CARD = "4242-4242"
SCRIPTS = {
    "failed": {"B": ["fail"], "undo A": ["fail", "ok"]},
    "backing-off": {"B": ["reset", "ok"]},
    "leased": {"B": ["hold", "ok"]},
    "undone": {"C": ["fail"]},
}


class Payment(Script):
    card: SecretStr


class Witnessed(Scripted):
    def execute(self, ctx):
        journal.note(f"{ctx.saga.key} witness", self.name, code=sagas.__file__, card=ctx.card.get_secret_value())
        return super().execute(ctx)


class InFlight(Saga[Payment]):
    name = "upgrade.in_flight"
    retry = Retry(attempts=2, delay=2, jitter=False)
    steps = [Witnessed("A"), Witnessed("B"), Await(), Witnessed("C")]


class Overlapping(InFlight):
    """On a queue of its own, so that its worker leaves the others in flight."""

    name = "upgrade.overlapping"
    queue = "other"


def start(saga, *keys):
    """Each gets its event at once, but for "waiting"."""
    for key in keys:
        saga.start(Payment(card=CARD, script=SCRIPTS.get(key, {})), key=key)
        if key != "waiting":
            saga.send(key, Go())
