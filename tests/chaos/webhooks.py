"""What the payment provider does by itself. It bounces refunds, and it drops, repeats and reorders webhooks."""

import time
from collections import Counter
from functools import partial

from sagas import operations
from sagas.models import SagaInstance
from tests.chaos import provider
from tests.chaos.payments import CHARGES

#: The chance that a refund bounces, and the seconds within which it does.
BOUNCED, BOUNCES_WITHIN = 0.35, 2
#: The second bounce of one charge's refunds needs an operator. More would only make the run longer.
MOST_BOUNCES = 2
#: How often a webhook is delivered, each as likely as the others, and the seconds within which it is.
DELIVERIES, DELIVERED_WITHIN = (0, 1, 1, 2), 2


class Webhooks:
    def __init__(self, dice):
        self.dice, self.deliveries = dice, Counter()
        self.has_audited = False
        self._reader, self._later, self._bounces = provider.Reader(), [], Counter()

    def act(self):
        now = time.monotonic()
        for entry in self._reader.read():
            self.deliveries[count := self.dice.choice(DELIVERIES)] += 1
            for _ in range(count):
                self._within(DELIVERED_WITHIN, partial(operations.recheck, entry["saga"]))
            may_bounce = entry["kind"] == "refund" and self._bounces[entry["charge"]] < MOST_BOUNCES
            if may_bounce and not self.has_audited and self.dice.random() < BOUNCED:
                self._bounces[entry["charge"]] += 1
                self._within(BOUNCES_WITHIN, partial(provider.append, "bounce", saga=entry["saga"], refund=entry["id"]))
        due, self._later = (
            [each for each in self._later if each[0] <= now],
            [each for each in self._later if each[0] > now],
        )
        for _, happen in due:
            happen()

    def _within(self, seconds, happen):
        self._later.append((time.monotonic() + self.dice.uniform(0, seconds), happen))

    def are_busy(self):
        return bool(self._later)

    def audit(self):
        """Asks for the last recheck of each saga, which makes up for the dropped webhooks. Nothing bounces after it."""
        self.has_audited = True
        for pk in SagaInstance.objects.roots().filter(saga_type__in=CHARGES).values_list("pk", flat=True):
            operations.recheck(pk)
