"""The pure engine against a provider that has no idempotency keys, lags, acts late and reverses what it did.

The provider keeps the one promise that the engine relies on. Within `SETTLE` of an attempt's end, its search shows
whatever that attempt did. A request that is later still can land only for as long as its action is not called again.
"""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import count
from types import SimpleNamespace
from uuid import UUID

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from sagas import Retry, SagaState
from sagas.definition.rules import SagaRules, StepRules
from sagas.definition.shape import Node, Shape
from sagas.definition.states import ACTIVE, Direction
from sagas.engine import rechecks, repairs
from sagas.engine.actions import Do, EventReceived, Failed, Pending, Stalled, StillWaiting, Succeeded, Verified
from sagas.engine.late_results import apply_late_outcome
from sagas.engine.outcomes import recover
from sagas.engine.planner import advance
from sagas.engine.progress import Progress
from sagas.engine.update import ProgressUpdate
from sagas.models import SagaInstance
from sagas.models.progress import columns_for, info_of, progress_of
from sagas.runtime.executor import decisions

S = SagaState
SETTLE, LAG, TRANSIT = (timedelta(seconds=seconds) for seconds in (60, 45, 10))
POLICY = SimpleNamespace(stall_timeout=timedelta(minutes=10))
ROW = SimpleNamespace(owner_id=None, id=UUID(int=1), key="k", started_at=datetime(2030, 1, 1, tzinfo=UTC))
#: For each kind of step, its options. The plan may end with a wait.
KINDS = {"plain": {"undoable": True}, "optional": {"undoable": True}, "irreversible": {"irreversible": True}}

verdicts = st.sampled_from(
    [
        *["success"] * 3,
        *("refused", "needs operator", "pending", "request lost", "reply lost", "slow", "very slow", "trouble"),
        *("killed before", "killed after", "frozen before", "frozen after"),
    ]
)


@dataclass(eq=False)
class Transfer:
    """A charge, or the refund of one."""

    index: int
    key: str
    refunds: "Transfer | None" = None
    #: It is None while the request is with a frozen worker, or is on its way for longer than the provider promises.
    lands_at: datetime | None = None
    #: Until then the engine has to reckon with it, even if it has not landed.
    expected_until: datetime | None = None
    is_reversed: bool = False
    #: It has landed later than that, and nobody could tell the engine before its next call.
    is_too_late: bool = False


class Provider:
    def __init__(self):
        self.ledger = []

    def standing(self, by):
        """Returns the charges that had landed by then, and had been neither refunded nor reversed."""
        landed = [each for each in self.ledger if each.lands_at and each.lands_at <= by and not each.is_reversed]
        refunded = [each.refunds for each in landed]
        return [each for each in landed if each.refunds is None and each not in refunded]

    def search(self, key, now):
        return [each for each in self.standing(now - LAG) if each.key == key]

    def request(self, transfer, now):
        twins = [each for each in self.ledger if each.index == transfer.index and each.refunds is transfer.refunds]
        for twin in twins:
            if (twin.lands_at is None or twin.is_too_late) and twin.expected_until <= now:
                twin.is_reversed = True
            assert twin.is_reversed, "refunded twice" if transfer.refunds else "charged twice"
        self.ledger.append(transfer)


class World(RuleBasedStateMachine):
    has_questions = True

    @initialize(
        kinds=st.lists(st.sampled_from(["plain", "plain", *KINDS]), min_size=1, max_size=3),
        attempts=st.integers(1, 3),
        waits=st.booleans(),
        keep_going=st.booleans(),
        expires=st.sampled_from([None, None, 100]),
        opening=st.lists(verdicts, max_size=4),
    )
    def start(self, kinds, attempts, waits, keep_going, expires, opening):
        self.now, self.provider, policy = ROW.started_at, Provider(), Retry(attempts=attempts, delay=1)
        shared = {"retry": policy, "compensation_retry": policy, "settle_time": SETTLE, "verify_timeout": 3 * SETTLE}
        shared |= dict.fromkeys(["verifies_execute", "verifies_compensate"], self.has_questions)
        steps = {f"s{index}": StepRules(**shared, **KINDS[kind]) for index, kind in enumerate(kinds)}
        steps |= {"wait": StepRules(waits=True)} if waits else {}
        asks = dict.fromkeys(["has_questions", "needs_new_worker"], self.has_questions)
        self.rules = SagaRules(steps=steps, continue_compensating=keep_going, **asks)
        self.p = Progress(
            plan=tuple(steps),
            shape=Shape.of({index: Node(optional=True) for index, kind in enumerate(kinds) if kind == "optional"}),
            state=S.RUNNING,
            deadline=expires and self.now + timedelta(seconds=expires),
        )
        self.kinds, self.due, self.last_attempt_at, self.event_ids = kinds, self.now, None, count(1)
        #: What the worker that holds the saga is about to do, and the progress with which it began.
        self.held = None
        self.frozen, self.has_event = [], False
        #: The keys whose payment the context knows, and the steps that were settled by hand.
        self.polled, self.by_hand = set(), set()
        for verdict in opening:
            self.work_until_the_next_call(verdict)

    # The runtime.

    def commit(self, decide):
        update = ProgressUpdate(self.p, self.now)
        result, row = decide(update), SagaInstance()
        vars(row).update(columns_for(row, Progress(), update.progress, self.now))
        self.p = progress_of(row)
        assert self.p == update.progress, "the progress does not survive storage"
        return result

    def take(self, decide):
        action = self.commit(decide)
        self.held, self.due = None if action.do is Do.RELEASE else (action.do, self.p), action.until

    def report(self, outcome):
        saga = SimpleNamespace(progress=self.held[1], rules=self.rules)
        self.take(decisions.after_attempt(saga, POLICY, SimpleNamespace(outcome=outcome)))

    def lose_worker(self):
        def decide(update):
            recover(update, "lost", max_recoveries=2, keep_unwinding=self.rules.continue_compensating)
            return advance(update, self.rules)

        self.take(decide)

    def claim(self):
        if not self.held and self.due:
            self.now = max(self.now, self.due)
            self.take(lambda update: advance(update, self.rules))

    def rouse(self):
        if not self.held:
            self.due = self.now

    @precondition(lambda self: self.held or self.due)
    @rule(verdict=verdicts, seconds=st.sampled_from([0, 0, 30]))
    def work(self, verdict="success", seconds=0):
        """Claims the saga if no worker has it, and makes one attempt, which takes that long."""
        self.claim()
        if not self.held:
            return
        do, then = self.held
        if do is Do.REOPEN:
            self.take(self.reopen)
        elif do is Do.CHECK_WAIT:
            self.report(EventReceived(next(self.event_ids)) if self.has_event else StillWaiting(ROW.started_at, None))
        elif do in (Do.VERIFY, Do.RECHECK):
            self.answer(then, verdict, seconds)
        elif then.step == "wait":
            self.report(Failed("No courier.", is_definite=True) if verdict == "refused" else Succeeded())
        else:
            self.call(then, verdict, seconds)

    @precondition(lambda self: self.held or self.due)
    @rule(then=verdicts)
    def work_until_the_next_call(self, then):
        """A question is asked many times before it settles, which single attempts would seldom get through."""
        for _ in range(30):
            self.claim()
            if self.held and self.held[0] in (Do.EXECUTE, Do.COMPENSATE):
                break
            self.work()
        self.work(then)

    @precondition(lambda self: self.held or self.due)
    @rule(first=verdicts)
    def a_call_is_followed_by_an_outage(self, first):
        """The search is down until the engine gives up asking, which is how an action gets stuck in doubt."""
        self.work_until_the_next_call(first)
        for _ in range(3):
            if self.p.doubt.asking_since:
                self.work("request lost")

    @precondition(lambda self: self.held or self.due)
    @rule(verdict=st.sampled_from(["frozen before", "frozen after"]), attempts=st.integers(1, 10))
    def a_worker_is_frozen_for_a_while(self, verdict, attempts):
        self.work_until_the_next_call(verdict)
        for _ in range(attempts):
            self.work()
        if self.frozen:
            self.a_frozen_worker_wakes()

    def reopen(self, update):
        if update.progress.recheck.is_refuted:
            rechecks.reopen(update, self.rules, is_superseded=False)
        return advance(update, self.rules)

    # The steps.

    def answer(self, then, verdict, seconds):
        found, asked_at = bool(self.provider.search(info_of(ROW, then, bool).execute_key, self.now)), self.now
        self.time_passes(seconds)
        if verdict.startswith("killed"):
            self.lose_worker()
        elif verdict == "request lost":
            self.report(Failed("The search is down.", retryable=True))
        else:
            truth = found if then.direction is Direction.EXECUTE else not found
            self.report(Verified(None if verdict == "pending" else truth, asked_at))

    def call(self, then, verdict, seconds):
        key, index = info_of(ROW, then, bool).execute_key, then.index
        if then.undoing:
            charges = [each for each in self.provider.ledger if each.index == index and each.refunds is None]
            assert all(each.key == key or each.is_reversed for each in charges), "an undo has the wrong key"
            transfers = [Transfer(index, key, each) for each in self.provider.search(key, self.now)]
        else:
            transfers = [] if key in self.polled else [Transfer(index, key)]
        if verdict in ("refused", "needs operator", "request lost", "killed before"):
            transfers = []
        for transfer in transfers:
            self.provider.request(transfer, self.now)
        self.time_passes(seconds)
        self.last_attempt_at = self.now
        for transfer in transfers:
            transfer.expected_until = self.now + SETTLE
            if verdict not in ("very slow", "frozen before"):
                transfer.lands_at = self.now + TRANSIT * (verdict == "slow")

        if verdict.startswith("frozen"):
            self.frozen.append((then, transfers))
        if verdict.startswith(("frozen", "killed")):
            self.lose_worker()
        elif verdict == "pending" and not then.undoing:
            self.polled.add(key)
            self.report(Pending(timedelta(seconds=20), timedelta(seconds=50)))
        elif verdict in ("success", "pending"):
            self.report(Succeeded())
        elif verdict == "refused":
            self.report(Failed("Declined.", is_definite=True))
        elif verdict == "needs operator":
            self.report(Failed("No such account.", is_definite=True, operator_fields=()))
        elif verdict == "trouble":
            self.report(Stalled("deadlock", began=True))
        else:
            self.report(Failed("Reset by peer.", in_doubt=not then.undoing, retryable=True))

    # The world around the saga.

    @rule(seconds=st.sampled_from([10, 40, 100]))
    def time_passes(self, seconds):
        self.now += timedelta(seconds=seconds)

    @precondition(lambda self: self.frozen)
    @rule()
    def a_frozen_worker_wakes(self):
        then, transfers = self.frozen.pop(0)
        for transfer in transfers:
            if transfer.lands_at is None:
                is_being_repeated = self.held is not None and self.held[0] in (Do.EXECUTE, Do.COMPENSATE)
                transfer.lands_at, transfer.is_too_late = self.now, is_being_repeated
        self.last_attempt_at = self.now
        if self.commit(lambda update: apply_late_outcome(update, self.rules, then, Succeeded())):
            self.rouse()

    def on_their_way(self):
        with_workers = [each for _, transfers in self.frozen for each in transfers]
        return [each for each in self.provider.ledger if each.lands_at is None and each not in with_workers]

    @precondition(on_their_way)
    @rule()
    def a_very_slow_request_lands(self):
        """The search shows it at once. Otherwise the provider would say False after it has landed, too late."""
        transfer = self.on_their_way()[0]
        transfer.lands_at, transfer.is_too_late = self.now - LAG, True

    def reversible(self):
        landed = [each for each in self.provider.ledger if each.lands_at and each.lands_at <= self.now]
        return [each for each in landed if not each.is_reversed and each.index not in self.by_hand]

    @precondition(reversible)
    @rule(choice=st.integers(1, 3), has_webhook=st.booleans())
    def the_provider_reverses(self, choice, has_webhook):
        """A refund bounces, or a charge is charged back."""
        transfers = self.reversible()
        transfers[-min(choice, len(transfers))].is_reversed = True
        if has_webhook:
            self.recheck()

    @rule(undos_only=st.booleans())
    def recheck(self, undos_only=False):
        facts = {"is_held": bool(self.held), "last_attempt_at": self.last_attempt_at, "done_by_hand": ()}
        if self.commit(lambda update: rechecks.request(update, self.rules, undos_only=undos_only, **facts)):
            self.rouse()

    @precondition(lambda self: self.p.state == S.WAITING)
    @rule()
    def the_event_arrives(self):
        self.has_event = True
        self.rouse()

    # The operator.

    @precondition(lambda self: not (repairs.why_not_cancel(self.p) or repairs.only_doubt_prevents_cancel(self.p)))
    @rule()
    def cancel(self):
        self.commit(lambda update: repairs.cancel(update, held=bool(self.held)))
        self.rouse()

    @precondition(lambda self: not repairs.why_not_retry(self.p))
    @rule()
    def retry(self):
        self.commit(repairs.retry)
        self.rouse()

    @precondition(lambda self: not repairs.why_not_edit(self.p))
    @rule()
    def retry_with_a_new_key(self):
        """An edit does the same to the progress. No question can find a request that lands under the old key."""
        for each in self.provider.ledger:
            if each.index == self.p.index and not self.p.undoing and (each.is_too_late or each in self.on_their_way()):
                assert each.is_reversed or each.expected_until <= self.now, "a new key was given in doubt"
                each.is_reversed = True
        self.commit(repairs.give_new_key)
        self.retry()

    def can_settle_by_hand(self):
        """An operator can see for themselves only what has landed."""
        is_quiet = not self.frozen and all(each.lands_at and each.lands_at <= self.now for each in self.provider.ledger)
        return is_quiet and not repairs.why_not_mark_done(self.p) and self.p.index < len(self.kinds)

    @precondition(can_settle_by_hand)
    @rule()
    def mark_done(self):
        p = self.p.copy()
        p.recheck.question = None  # Otherwise the key would be that of the step which a recheck is asking about.
        key = info_of(ROW, p, bool).execute_key
        charges = [each for each in self.provider.standing(self.now) if each.index == p.index]
        if p.undoing:
            self.provider.ledger += [Transfer(p.index, key, each, self.now) for each in charges]
        elif not charges:
            self.provider.ledger.append(Transfer(p.index, key, lands_at=self.now))
        self.by_hand.add(p.index)
        self.commit(lambda update: repairs.mark_done(update, self.rules.steps[p.step]))
        self.rouse()

    # What must be true.

    @invariant()
    def somebody_will_look_at_it(self):
        is_asleep = self.p.state == S.WAITING or self.p.state not in ACTIVE
        assert self.held or self.due or (is_asleep and self.p.recheck.cursor is None)

    def work_until_idle(self):
        for _ in range(300):
            if not (self.held or self.due):
                return
            self.work()
        raise AssertionError("it never comes to rest")

    def teardown(self):
        """After the last recheck, the saga agrees with the ledger or needs attention."""
        if not hasattr(self, "p"):
            return
        while self.frozen:
            self.a_frozen_worker_wakes()
        self.work_until_idle()
        while self.on_their_way():
            self.a_very_slow_request_lands()
        self.now += SETTLE
        self.recheck()
        self.work_until_idle()
        if self.p.state == S.FAILED or self.p.mismatch:
            return
        standing = {each.index for each in self.provider.standing(self.now)}
        if self.p.state == S.COMPENSATED:
            assert not standing, "compensated with a charge standing"
        else:
            # An optional step is the saga's to keep or to undo, and its mark says which the saga believes it did.
            kept = {index for index, kind in enumerate(self.kinds) if kind != "optional" or self.p.mark(index) == "d"}
            assert standing == kept, "it disagrees with the ledger"


class WorldWithoutQuestions(World):
    has_questions = False


SETTINGS = settings(
    max_examples=600, stateful_step_count=30, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
TestWorld = pytest.mark.slow(seed(20261225)(World).TestCase)
TestWorld.settings = SETTINGS


@pytest.mark.slow
def test_without_the_questions_the_model_finds_money_lost():
    with pytest.raises(AssertionError, match=r"twice|charge standing|disagrees with the ledger"):
        run_state_machine_as_test(
            seed(20261225)(WorldWithoutQuestions),
            settings=settings(SETTINGS, phases=[Phase.generate], report_multiple_bugs=False),
        )
