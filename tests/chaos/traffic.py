"""What the project and its operator do: starts, events, cancels and retries."""

import time
from collections import defaultdict
from contextlib import suppress
from functools import partial

from django.db import transaction
from django.db.models import Q
from django.utils import timezone

from sagas import operations
from sagas.errors import NotApplicable
from sagas.limits import barriers
from sagas.models import SagaInstance
from sagas.models.progress import progress_of
from sagas.operations._pausing import barrier_of
from tests.chaos import ledger
from tests.chaos.barriers import BANK, Transfer
from tests.chaos.trees import TREES, Basket
from tests.chaos.workload import Approved, Arrived, Errand, Order, Parcel, Report, Scanned

#: An order or a parcel costs several times what the others do.
MIX = {Errand: 80, Report: 4, Order: 9, Parcel: 3, Transfer: 4}
#: Providers hide a repeated call, so it takes atomic steps to show that a stale worker went on.
UNFENCED_MIX = {Order: 70, Transfer: 30}
CANCELLED = {Errand: 0.01} | dict.fromkeys(TREES, 0.15)
#: Seconds within which a tree's cancel comes, so that it meets every stage.
TREE_LIFE = 1.5
GIVEN_UP = "MAX_RECOVERIES"


def was_given_up(error):
    """For lost workers of its own. A parent's error repeats its child's."""
    return GIVEN_UP in error and ", child " not in error and ", branch " not in error


class Traffic:
    def __init__(self, dice, mix, trees):
        """`trees` is how many in a hundred sagas are."""
        self.dice, self.started, self._later, self._cancels = dice, 0, [], {}
        self.mix = {saga_type: share * (100 - trees) / 100 for saga_type, share in mix.items()}
        self.mix |= dict.fromkeys(TREES, trees / len(TREES))
        #: The ids of those that stood before the operator for lost workers.
        self.given_up = set()
        self.paused = None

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
        """Some events are sent before their saga starts, and the rest with the next batch."""
        self.catch_up()
        keys = defaultdict(list)
        for saga_type in self.dice.choices(list(self.mix), self.mix.values(), k=size):
            keys[saga_type].append(key := self.new_key())
            sends = [partial(saga_type.send, key, event, event_id=name) for event, name in self._events(saga_type)]
            early = self.dice.randint(0, len(sends))
            for send in sends[:early]:
                send()
            self._later += sends[early:]
        for saga_type in keys:
            for saga in self.start(saga_type, keys[saga_type]):
                if self.dice.random() < CANCELLED.get(saga_type, 0.05):
                    self._cancels[saga] = time.monotonic() + self.dice.uniform(0, TREE_LIFE) * (saga_type in TREES)

    def _events(self, saga_type):
        if saga_type is Parcel:
            return [(Scanned(), "1"), (Scanned(), "1"), (Scanned(), "2"), (Arrived(), "3")]
        return [(Approved(), "1")] * self.dice.choice([0, 1, 1, 2]) if saga_type is Order else []

    def catch_up(self):
        while self._later:
            self._later.pop(0)()
        for saga, moment in list(self._cancels.items()):
            if moment <= time.monotonic() and _try(operations.cancel, saga):
                del self._cancels[saga]

    def play_operator(self):
        """A stuck child is retried by itself in some trees, and through its root in the others."""
        stuck = list(SagaInstance.objects.filter(failure__isnull=False))
        for saga in stuck:
            if was_given_up(saga.last_error) or was_given_up(progress_of(saga).hook_error):
                self.given_up.add(saga.pk)
        for saga in stuck:
            through_root = saga.root_id and saga.root_id.int % 2
            _try(operations.retry, saga.root if through_root else saga)

    def pause_or_resume(self, *, may_pause):
        """Now and then, briefly. A frozen worker may have the barrier locked, and nobody thaws it while we wait."""
        if self.dice.random() < (0.3 if self.paused else 0.01 * may_pause):
            target = self.paused or self.dice.choice([BANK, Transfer, Basket])
            with suppress(barriers.Contended), transaction.atomic():
                barriers.lock([barrier_of(target)])
                (operations.resume if self.paused else operations.pause)(target, actor="chaos")
                self.paused = None if self.paused else target

    def backlog(self):
        """With the children that have been let go. One that is held has no due time, nor has its waiting parent."""
        return SagaInstance.objects.filter(due_at__lte=timezone.now()).count()


def _try(operation, saga):
    """False if a row of its tree is locked: a frozen worker may hold it, and nobody thaws that while we wait."""
    root = saga.root_id or saga.pk
    tree = SagaInstance.objects.filter(Q(pk=root) | Q(root=root)).values_list("pk")
    with suppress(NotApplicable), transaction.atomic():
        if len(tree.select_for_update(skip_locked=True)) < tree.count():
            return False
        operation(saga, actor="chaos")
    return True
