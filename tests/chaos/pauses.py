"""The operator's pauses. The ledger has when each had committed, and when its resumption was about to begin."""

from django.apps import apps
from django.db import transaction

from sagas import operations
from tests.chaos import ledger
from tests.chaos.barriers import BANK, Transfer
from tests.chaos.sequences import Batch
from tests.chaos.trees import Basket


class Pauses:
    def __init__(self, dice):
        self.dice = dice
        #: The gate or the saga type that was paused at random, if any.
        self.current = None

    def act(self, *, may_pause):
        """Pauses something now and then, for about a second."""
        if self.dice.random() < (0.1 if self.current else 0.01 * may_pause):
            target = self.current or self.dice.choice([BANK, Transfer, Basket, Batch])
            if switch(target, paused=not self.current):
                self.current = None if self.current else target


def switch(target, *, paused):
    """Returns False if the target's row is locked. A frozen worker may hold it, and nobody thaws that while we wait."""
    row = apps.get_model("sagas", "Barrier").objects.filter(name__endswith=f":{target.name}")
    with transaction.atomic():
        if len(row.select_for_update(skip_locked=True)) < row.count():
            return False
        if paused:
            operations.pause(target, actor="chaos")
        else:
            ledger.append(ledger.RUN, "resuming", target=target.name)
            operations.resume(target, actor="chaos")
    if paused:
        ledger.append(ledger.RUN, "paused", target=target.name)
    return True
