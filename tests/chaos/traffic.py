"""What the project does: it starts sagas, sends their events, and asks for some to be cancelled or restarted."""

import time
from collections import defaultdict
from functools import partial
from itertools import count

from django.utils import timezone

from sagas.models import SagaInstance
from tests.chaos import ledger
from tests.chaos.branches import VOTERS, Ballot, Voted
from tests.chaos.catalog import PAYING, TREES
from tests.chaos.slow import Booking
from tests.chaos.workload import Approved, Arrived, Errand, Order, Parcel, Scanned

CANCELLED = {Errand: 0.01, Booking: 0} | dict.fromkeys([*TREES, *PAYING], 0.15)
#: The chance of a restart, if it ends compensated. A parcel or a ballot would need its events again.
RESTARTED = {Errand: 0.02, Parcel: 0, Ballot: 0, Booking: 0}
#: Seconds within which the cancel of a tree or a payment comes, so that it meets every stage.
TREE_LIFE = 1.5


class Traffic:
    def __init__(self, dice, mix, operator, customers):
        self.dice, self.mix, self.operator, self.customers = dice, mix, operator, customers
        #: How many of the mix have been started. The sagas that faults start are not counted.
        self.started = 0
        self._numbers, self._later, self._cancels = count(1), [], {}
        #: One of each type is started first, so that even a short run has the rare ones.
        self._unseen = [saga_type for saga_type in mix if mix[saga_type]]

    def new_key(self):
        return str(next(self._numbers))

    def start(self, saga_type, keys):
        names = iter(keys)
        sagas = saga_type.start_many([{}] * len(keys), key=lambda ctx: next(names))
        for key in keys:
            ledger.append(key, "started", type=saga_type.name)
        return sagas

    def start_a_batch(self, size):
        """Some events are sent before their saga starts, and the rest with the next batch."""
        self.catch_up()
        self.started += size
        keys = defaultdict(list)
        for drawn in self.dice.choices(list(self.mix), self.mix.values(), k=size):
            saga_type = self._unseen.pop() if self._unseen else drawn
            keys[saga_type].append(key := self.new_key())
            if saga_type is Booking:
                self.customers.book(key)
            sends = [partial(saga_type.send, key, event, event_id=name) for event, name in self._events(saga_type)]
            early = self.dice.randint(0, len(sends))
            for send in sends[:early]:
                send()
            self._later += sends[early:]
        for saga_type in keys:
            for saga in self.start(saga_type, keys[saga_type]):
                if saga_type is Booking:
                    self.customers.watch(saga)
                if self.dice.random() < CANCELLED.get(saga_type, 0.05):
                    is_long = saga_type in TREES or saga_type in PAYING
                    self._cancels[saga] = time.monotonic() + self.dice.uniform(0, TREE_LIFE) * is_long
                if self.dice.random() < RESTARTED.get(saga_type, 0.15):
                    self.operator.to_restart.add(saga.pk)

    def _events(self, saga_type):
        if saga_type is Parcel:
            return [(Scanned(), "1"), (Scanned(), "1"), (Scanned(), "2"), (Arrived(), "3")]
        if saga_type is Ballot:
            return [(Voted(voter=voter), voter) for voter in (VOTERS[0], *VOTERS)]
        return [(Approved(), "1")] * self.dice.choice([0, 1, 1, 2]) if saga_type is Order else []

    def catch_up(self):
        while self._later:
            self._later.pop(0)()
        for saga, moment in list(self._cancels.items()):
            if moment <= time.monotonic() and self.operator.cancel(saga):
                del self._cancels[saga]

    def backlog(self):
        """With the children that have been let go. One that is held has no due time, nor has its waiting parent."""
        return SagaInstance.objects.filter(due_at__lte=timezone.now()).count()
