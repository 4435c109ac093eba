"""The pure engine against a model of the world, under any mix of outcomes, losses and operators."""

import dataclasses
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from sagas import Retry, SagaState
from sagas.definition.rules import SagaRules, StepRules
from sagas.definition.shape import Layout
from sagas.definition.states import ACTIVE, HOOKS
from sagas.engine import repairs
from sagas.engine.actions import (
    Answered,
    Do,
    Elapsed,
    EventIgnored,
    EventReceived,
    Failed,
    Stalled,
    StillWaiting,
    Succeeded,
    TransitionTaken,
)
from sagas.engine.late_results import apply_late_result
from sagas.engine.outcomes import apply_outcome, recover, stall
from sagas.engine.planner import advance
from sagas.engine.progress import Progress
from sagas.engine.update import ProgressUpdate
from sagas.models import SagaInstance
from sagas.models.progress import columns_for, progress_of

S = SagaState
STALL = timedelta(seconds=60)
MAX_RECOVERIES = 1
EDGES = {
    S.PENDING: {S.RUNNING, S.COMPENSATING, S.FAILED},
    S.RUNNING: {S.WAITING, S.COMPLETED, S.COMPENSATING, S.FAILED},
    S.WAITING: {S.RUNNING, S.COMPENSATING, S.FAILED},
    S.COMPENSATING: {S.COMPENSATED, S.FAILED},
    S.FAILED: {S.RUNNING, S.COMPENSATING, S.RESOLVED},
    S.COMPLETED: set(),
    # Only for a late finisher.
    S.COMPENSATED: {S.COMPENSATING},
    S.RESOLVED: {S.FAILED},
}

policies = st.builds(Retry, attempts=st.integers(1, 3), delay=st.sampled_from([0, 5]))
mostly = st.sampled_from([True, True, True, False])
rarely = mostly.map(lambda value: not value)
steps = st.builds(
    StepRules,
    undoable=mostly,
    conditional=rarely,
    atomic=rarely,
    irreversible=st.sampled_from([False] * 4 + [True]),
    waits=rarely,
    retry=policies,
    compensation_retry=policies,
)
verdicts = st.sampled_from(["success"] * 5 + ["failure", "error", "doubt", "trouble", "lost", "frozen"])


class World(RuleBasedStateMachine):
    """It keeps its own account of the effects, by the plan's index, and never reads the engine's marks."""

    @initialize(
        steps=st.integers(0, 6).flatmap(lambda size: st.lists(steps, min_size=min(size, 4), max_size=min(size, 4))),
        keep_going=st.booleans(),
        hooks=st.booleans(),
        expires=st.booleans(),
        machine=rarely,
        head_start=st.integers(0, 4),
    )
    def start(self, steps, keep_going, hooks, expires, machine, head_start):
        self.now = datetime(2030, 1, 1, tzinfo=UTC)
        self.rules = SagaRules(
            steps={f"s{index}": step for index, step in enumerate(steps)},
            hooks=frozenset(HOOKS.values() if hooks else ()),
            continue_compensating=keep_going,
            compensation_retry=Retry(attempts=2),
            phases={"open": False, "closed": True} if machine else {},
        )
        deadline = self.now + timedelta(seconds=20) if expires else None
        self.p = Progress(plan=() if machine else tuple(self.rules.steps), deadline=deadline, phase="open" * machine)
        self.due = self.now
        #: What the worker that holds the saga is doing, and at which position.
        self.held = None
        self.succeeded, self.skipped, self.tried = set(), set(), set()
        #: Steps that may be in effect.
        self.live = set()
        self.first_undos, self.undo_rounds = [], {}
        self.failures = {}
        self.zombies = []
        self.sealed = self.confirmed = False
        self.stuck = set()
        self.heard = set()
        self.hook_owed = None
        self.original_error = None
        # So that the faults also meet a saga that has much to undo.
        self.claim()
        for _ in range(head_start):
            if self.held:
                self.work()

    def step(self, index):
        return self.rules.steps[self.p.plan[index]]

    def commit(self, checkpoint):
        before, update = dataclasses.replace(self.p), ProgressUpdate(self.p, self.now)
        result = checkpoint(update)
        assert self.p == before, "a move changed the progress that it started from"
        for old, new in pairwise(update.states):
            assert new in EDGES[old]
            assert not (self.sealed and new == S.COMPENSATING and old in ACTIVE), "turned back too late"
            self.hook_owed = HOOKS.get(new) if self.rules.hooks else None
        assert update.progress.plan[: len(before.plan)] == before.plan
        row = SagaInstance()
        for name, value in columns_for(row, Progress(), update.progress, self.now).items():
            setattr(row, name, value)
        self.p = progress_of(row)
        assert self.p == update.progress, "the progress does not survive storage"
        return result

    def take(self, action):
        self.held = None if action.do is Do.RELEASE else (action.do, self.p.position, self.p.key_round)
        self.due = action.until
        index = self.p.index
        if action.do in (Do.CHECK_CONDITION, Do.CHECK_WAIT, Do.EXECUTE):
            assert not self.p.backward
            assert self.p.state in (S.RUNNING, S.WAITING)
            assert self.sealed or not (self.p.deadline and self.p.deadline <= self.now), "went on after expiry"
            assert index == len(self.succeeded | self.skipped), "not in order"
        if action.do is Do.CHECK_CONDITION:
            assert index not in self.tried, "asked again after an attempt"
        if action.do is Do.COMPENSATE:
            assert not self.sealed, "undid something past the point of no return"
            assert index in self.live, "undid a step that had no effect"
            assert self.rules.continue_compensating or not self.stuck, "went on past a failed undo"

    @precondition(lambda self: not self.held and self.due)
    @rule(has_code=st.sampled_from([True] * 7 + [False]))
    def claim(self, has_code=True):
        self.now = max(self.now, self.due)
        if self.p.state == S.PENDING:
            self.commit(lambda update: update.enter(S.RUNNING))
        if has_code:
            self.take(self.commit(lambda update: advance(update, self.rules)))
        else:
            attempt = self.p.action.attempt
            self.take(self.commit(lambda update: stall(update, Stalled("no code"), STALL)))
            assert self.p.action.attempt == attempt

    def report(self, outcome):
        def decide(update):
            if update.progress.position != self.held[1]:
                return advance(update, self.rules)
            return apply_outcome(update, self.rules, outcome, stall_timeout=STALL)

        self.take(self.commit(decide))

    def lose(self):
        keep_going, gives_up = self.rules.continue_compensating, self.p.action.recoveries == MAX_RECOVERIES
        if gives_up and self.p.state == S.COMPENSATING and self.p.index in self.live:
            self.stuck.add(self.p.index)

        def decide(update):
            recover(update, "lost", max_recoveries=MAX_RECOVERIES, keep_unwinding=keep_going)
            return advance(update, self.rules)

        self.take(self.commit(decide))

    @precondition(lambda self: self.held)
    @rule(verdict=verdicts, choice=st.integers(0, 11))
    def work(self, verdict="success", choice=0):
        do, position, _ = self.held
        current, index = position == self.p.position, position[2]
        if do is Do.EXECUTE:
            self.tried.add(index)
            step = self.step(index)
            if verdict == "success" or (verdict in ("doubt", "trouble", "lost", "frozen") and not step.atomic):
                self.live.add(index)
                self.sealed |= step.irreversible
                if verdict == "frozen":
                    self.zombies.append(index)
            if verdict == "success":
                self.succeeded.add(index)
        elif do is Do.COMPENSATE:
            if index not in self.first_undos:
                assert all(index < earlier for earlier in self.first_undos), "not in reverse order"
                self.first_undos.append(index)
            assert self.held[2] >= self.undo_rounds.get(index, 0) or not current, "reused a spent key"
            if verdict == "success" and current:
                self.live.discard(index)
        elif do is Do.HOOK and verdict == "success" and current:
            assert position[1] == self.hook_owed
            self.hook_owed = None

        if verdict in ("lost", "frozen"):
            self.lose()
        elif verdict == "trouble":
            failures = self.p.action.failures
            self.report(Stalled("deadlock", began=True))
            assert self.p.action.failures <= failures, "our own trouble used up an attempt"
        elif verdict != "success":
            self.fail(do, position, verdict, current)
        elif do is Do.CHECK_CONDITION:
            if choice % 3 == 1:
                self.skipped.add(index)
            self.report(Answered(choice % 3 != 1))
        elif do is Do.CHECK_WAIT:
            self.report(self.hear(index, choice))
        else:
            self.report(Succeeded())

    @precondition(lambda self: self.held)
    @rule(times=st.integers(1, 2), seconds=st.sampled_from([0, 25]))
    def is_refused(self, times, seconds):
        """Twice over, it is a step that fails and then an undo."""
        self.time_passes(seconds)
        for _ in range(times):
            if self.held:
                self.work("failure")

    def fail(self, do, position, verdict, current):
        error, index = f"{verdict} at {position[:3]}", position[2]
        if do in (Do.EXECUTE, Do.COMPENSATE) and current:
            policy = self.step(index).retry if do is Do.EXECUTE else self.step(index).compensation_retry
            self.failures[position] = self.failures.get(position, 0) + 1
            assert self.failures[position] <= policy.attempts, "more attempts than the policy allows"
            if do is Do.COMPENSATE and (verdict == "failure" or self.p.action.failures + 1 >= policy.attempts):
                self.stuck.add(index)
        self.report(Failed(error, in_doubt=verdict == "doubt", retryable=verdict != "failure"))
        if do is not Do.HOOK and current and self.p.reason in (None, "step_failed"):
            assert self.p.last_error == error

    def hear(self, index, choice):
        if choice % 4 == 1:
            return StillWaiting(self.now, self.now + timedelta(seconds=30))
        if not self.p.step:
            names = list(self.rules.steps)
            step = names[choice % len(names)] if names and choice else ""
            if choice == 11:
                return EventIgnored()
            state = {4: S.COMPENSATING, 8: S.FAILED}.get(choice)
            return TransitionTaken(
                "Event", 1, Layout((step,) if step else ()), "" if state else "open" if choice else "closed", state
            )
        assert index not in self.heard, "one wait took an event or expired twice"
        self.heard.add(index)
        return Elapsed(done=False) if choice % 4 == 2 else EventReceived(choice)

    @precondition(lambda self: self.zombies)
    @rule()
    def a_frozen_worker_wakes(self):
        index, step = self.zombies[-1], self.step(self.zombies.pop())
        if step.undoable or step.irreversible:
            self.live.add(index)
        self.sealed |= step.irreversible
        self.confirmed |= step.irreversible
        if index in self.first_undos:
            self.undo_rounds[index] = self.p.undo_rounds.get(index, 0) + 1
        self.commit(lambda update: apply_late_result(update, index, step, succeeded=True))
        self.rouse()

    def rouse(self):
        if not self.held and (self.p.state in ACTIVE or (self.p.hook.name and not self.p.hook.given_up)):
            self.due = self.now

    @rule(seconds=st.sampled_from([1, 25, 100]))
    def time_passes(self, seconds):
        self.now += timedelta(seconds=seconds)

    @precondition(lambda self: not repairs.why_not_cancel(self.p))
    @rule(then=st.sampled_from([None, "success", "doubt"]))
    def cancel(self, then):
        if repairs.only_doubt_prevents_cancel(self.p):
            self.live.discard(self.p.index)
            self.sealed = self.confirmed
        assert not self.sealed, "a cancel was accepted past the point of no return"
        self.commit(lambda update: repairs.cancel(update, held=bool(self.held)))
        self.rouse()
        if then and self.held:
            self.work(then)

    @precondition(lambda self: not repairs.why_not_mark_done(self.p))
    @rule(by_hand=st.booleans())
    def repair(self, by_hand=False):
        p, self.failures, self.stuck = self.p, {}, set()
        self.heard.discard(p.index)
        by_hand |= bool(repairs.why_not_retry(p))
        if by_hand and p.state != S.FAILED:
            self.hook_owed = None
        elif by_hand and p.step and p.backward:
            self.live.discard(p.index)
            self.sealed &= not self.step(p.index).irreversible
        elif by_hand and p.step:
            self.succeeded.add(p.index)
            self.live.add(p.index)
            self.sealed |= self.step(p.index).irreversible
        self.commit(
            lambda update: repairs.mark_done(update, self.rules.steps.get(p.step)) if by_hand else repairs.retry(update)
        )
        self.rouse()

    @precondition(lambda self: not repairs.why_not_resolve(self.p))
    @rule(really=rarely)
    def resolve(self, really):
        if really:
            self.commit(repairs.resolve)

    @invariant()
    def the_promise_holds(self):
        p = self.p
        assert p.state not in ACTIVE or self.held or self.due, "nobody will ever look at it"
        assert not self.hook_owed or p.hook.name == self.hook_owed, "a hook was forgotten"
        assert not self.hook_owed or self.held or self.due or p.hook.given_up
        if p.state == S.COMPLETED:
            assert self.succeeded | self.skipped == set(range(len(p.plan)))
            assert (p.last_error, p.original_error, p.reason, self.first_undos) == ("", "", None, [])
        if p.state == S.COMPENSATED:
            assert not [index for index in self.live if self.step(index).undoable]
            assert not self.sealed
        if p.state == S.FAILED:
            assert p.last_error
        if p.backward:
            assert p.reason
            self.original_error = self.original_error or p.original_error
            assert p.original_error == self.original_error != ""

    def teardown(self):
        """From wherever it is, a healthy world and a willing operator bring it to an end."""
        if not hasattr(self, "p"):
            return
        for _ in range(100):
            if self.held:
                self.work()
            elif self.due:
                self.claim()
            elif not repairs.why_not_mark_done(self.p):
                self.repair()
            else:
                break
            self.the_promise_holds()
        assert self.p.state in (S.COMPLETED, S.COMPENSATED, S.RESOLVED)
        assert not self.hook_owed


TestWorld = pytest.mark.slow(seed(20261221)(World).TestCase)
TestWorld.settings = settings(
    max_examples=600, stateful_step_count=50, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
