"""What the project and its operator do: starts, events, cancels and retries."""

from collections import defaultdict
from contextlib import suppress
from functools import partial

from django.db import transaction
from django.utils import timezone

from sagas import operations
from sagas.errors import NotApplicable
from sagas.models import SagaInstance
from tests.chaos import ledger
from tests.chaos.workload import Approved, Arrived, Errand, Order, Parcel, Report, Scanned

#: An order or a parcel costs several times what the others do.
MIX = {Errand: 83, Report: 4, Order: 10, Parcel: 3}
GIVEN_UP = "MAX_RECOVERIES"


class Traffic:
    def __init__(self, dice):
        self.dice, self.started, self._later = dice, 0, []
        #: The keys of those that stood before the operator for lost workers.
        self.given_up = set()

    def new_key(self):
        self.started += 1
        return str(self.started)

    def start(self, saga_type, keys):
        names = iter(keys)
        sagas = saga_type.start_many([{}] * len(keys), key=lambda ctx: next(names))
        for key in keys:
            ledger.append(key, "started", type=saga_type.name)
        return sagas

    def start_a_batch(self, size):
        """Some events are sent before their saga starts, and the rest with the next batch, as are cancels."""
        self.catch_up()
        keys = defaultdict(list)
        for saga_type in self.dice.choices(list(MIX), MIX.values(), k=size):
            keys[saga_type].append(key := self.new_key())
            sends = [partial(saga_type.send, key, event, event_id=name) for event, name in self._events(saga_type)]
            early = self.dice.randint(0, len(sends))
            for send in sends[:early]:
                send()
            self._later += sends[early:]
        for saga_type in keys:
            share = 0.01 if saga_type is Errand else 0.05
            sagas = self.start(saga_type, keys[saga_type])
            self._later += [partial(_try, operations.cancel, saga) for saga in sagas if self.dice.random() < share]

    def _events(self, saga_type):
        if saga_type is Parcel:
            return [(Scanned(), "1"), (Scanned(), "1"), (Scanned(), "2"), (Arrived(), "3")]
        return [(Approved(), "1")] * self.dice.choice([0, 1, 1, 2]) if saga_type is Order else []

    def catch_up(self):
        while self._later:
            self._later.pop(0)()

    def play_operator(self):
        for saga in SagaInstance.objects.filter(failure__isnull=False):
            if GIVEN_UP in saga.last_error + saga.progress_json:
                self.given_up.add(saga.key)
            _try(operations.retry, saga)

    def backlog(self):
        return SagaInstance.objects.filter(due_at__lte=timezone.now()).count()


def _try(operation, saga):
    # A frozen worker may hold the saga's row, and nobody thaws it while we wait.
    with suppress(NotApplicable), transaction.atomic():
        if SagaInstance.objects.filter(pk=saga.pk).select_for_update(skip_locked=True).exists():
            operation(saga, actor="chaos")
