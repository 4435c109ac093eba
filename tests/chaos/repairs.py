"""What the operator does to single sagas. Whatever is done by hand goes into the ledger, as a step's calls do."""

import inspect
import json
import time
from collections import Counter
from contextlib import suppress
from uuid import uuid4

from django.db import transaction
from django.db.models import Q

from sagas import operations
from sagas.errors import InvalidArgument, NotApplicable
from sagas.models import SagaInstance
from tests.chaos import counters, ledger
from tests.chaos.payments import CHARGES
from tests.chaos.sequences import ContinuingBatch, Crate, Piece
from tests.chaos.workload import apply_effect, facts_of, is_from_a_provider

GIVEN_UP = "MAX_RECOVERIES"
#: The chances that a failed root is resolved, and that a failed step is done by hand. The rest are retried.
RESOLVED, MARKED_DONE = 0.1, 0.3
#: The chance that a retry or a restart comes with a correction, if the engine has those.
CORRECTED = 0.5 * ("new_key" in inspect.signature(operations.retry).parameters)
#: Seconds for which a failed child of a sequence is left alone, so that a sibling which wrongly goes on can show.
DELAYS = {Piece.name: 0.5, Crate.name: 0.5}


def was_given_up(error):
    """For lost workers of its own. A parent's error repeats its child's."""
    return GIVEN_UP in error and ", child " not in error and ", branch " not in error


class Operator:
    def __init__(self, dice):
        self.dice = dice
        #: The ids of those that stood before the operator for lost workers.
        self.given_up = set()
        #: The ids of the roots that are to be restarted if they end compensated.
        self.to_restart = set()
        self.corrections = Counter()
        self._resolved, self._failed_since = set(), {}

    def act(self):
        now, stuck = time.monotonic(), list(SagaInstance.objects.filter(failure__isnull=False))
        self._failed_since = {saga.pk: self._failed_since.get(saga.pk, now) for saga in stuck}
        # A hook's error is kept only among the saga's progress.
        self.given_up.update(
            saga.pk for saga in stuck if was_given_up(saga.last_error) or GIVEN_UP in _hook_error(saga)
        )
        left_alone = {
            saga.root_id for saga in stuck if now < self._failed_since[saga.pk] + DELAYS.get(saga.saga_type, 0)
        }
        # A root and its stuck children come in any order, so that repairs begin at each of them.
        for saga in self.dice.sample(stuck, len(stuck)):
            if (saga.root_id or saga.pk) not in left_alone:
                _with_tree_locked(self._repair, saga)
        for saga in SagaInstance.objects.filter(pk__in=self.to_restart, state__in=["completed", "resolved"]):
            self.to_restart.remove(saga.pk)
        for saga in SagaInstance.objects.filter(pk__in=self.to_restart, state="compensated"):
            _with_tree_locked(self._restart, saga)

    def cancel(self, saga):
        """Returns False if it has to be tried again."""
        # An irreversible step in doubt makes a cancel ask for a note that it never happened, which nobody can give.
        with suppress(InvalidArgument):
            return _with_tree_locked(lambda saga: operations.cancel(saga, actor="chaos"), saga)
        return True

    def _repair(self, saga):
        saga.refresh_from_db()
        if saga.failure is None:
            return
        root = saga.root or saga
        # A late finisher can make a resolved saga fail again, and the operator then resolves it again.
        if root.state == "failed" and (root.pk in self._resolved or self.dice.random() < RESOLVED):
            operations.resolve(root, actor="chaos", note="Whatever it left was written off.")
            self._resolved.add(root.pk)
            ledger.record(root.context.saga, "resolved")
        elif self.dice.random() < MARKED_DONE and (kind := _failed_call(saga)):
            _do_by_hand(saga, kind)
        else:
            counters.increment(f"repairs of {root.key}")
            if not (self.dice.random() < CORRECTED and self._correct(saga)):
                # A stuck child is retried by itself in some trees, and through its root in the others.
                operations.retry(root if root.pk.int % 2 else saga, actor="chaos")

    def _correct(self, saga):
        """Asks for an edit or a new key without looking, so only the engine's refusal keeps it from doing harm."""
        edit = self._edit(saga)
        try:
            operations.retry(saga, actor="chaos", **edit or {"new_key": True})
        except NotApplicable:
            self.corrections["refused"] += 1
            return False
        self.corrections["edits" if edit else "new keys"] += 1
        return True

    def _edit(self, saga):
        return {"context": {"card": self.dice.randrange(2, 10**6)}} if saga.saga_type in CHARGES else {}

    def _restart(self, saga):
        new = operations.restart(saga, actor="chaos", **self._edit(saga) if self.dice.random() < CORRECTED else {})
        self.to_restart.remove(saga.pk)
        counters.increment(f"repairs of {saga.key}")
        ledger.record(new.context.saga, "started", type=new.saga_type)


def _hook_error(saga):
    return json.loads(saga.progress_json).get("hook_error", "")


def _failed_call(saga):
    """Returns "do" or "undo" if the saga has stopped at a call that a provider failed, as its page would show."""
    # A saga that continues compensating does not stop at the step that failed.
    if saga.state != "failed" or saga.saga_type == ContinuingBatch.name or not is_from_a_provider(saga.last_error):
        return None
    last = saga.history.filter(kind="attempt").exclude(outcome="late").last()
    if last is None or (last.step, last.error) != (saga.current_step, saga.last_error):
        return None
    return {"execute": "do", "compensate": "undo"}.get(last.direction)


def _do_by_hand(saga, kind):
    """The effect is recorded before the transaction commits, and so before any worker can go on."""
    info = saga.context.saga
    operations.mark_done(saga, actor="chaos")
    # With the step's own key, the provider does not repeat an effect that a call in doubt has had.
    facts = facts_of(info) | {"idempotency_key": info.execute_key if kind == "do" else str(uuid4()), "by_hand": True}
    apply_effect(info, kind, facts)
    ledger.record(info, f"{kind} succeeded", **facts)


def _with_tree_locked(operation, saga):
    """False if a row of its tree is locked: a frozen worker may hold it, and nobody thaws that while we wait."""
    root = saga.root_id or saga.pk
    tree = SagaInstance.objects.filter(Q(pk=root) | Q(root=root)).values_list("pk")
    with suppress(NotApplicable), transaction.atomic():
        if len(tree.select_for_update(skip_locked=True)) < tree.count():
            return False
        operation(saga)
    return True
