"""Random trees against a model of the world, with attempts under way in many of their sagas at once."""

from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import count
from random import Random

import pytest
from hypothesis import HealthCheck, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from sagas import If, Parallel, Retry, SagaState
from sagas.definition import registry
from sagas.definition.shape import Kind
from sagas.definition.states import ACTIVE, ENDED
from sagas.engine import repairs
from sagas.engine.actions import Answered, Do, Failed, Forked, Stalled, Succeeded
from sagas.engine.late_results import apply_late_result
from sagas.engine.outcomes import apply_outcome, recover
from sagas.engine.planner import advance, owes_hook
from sagas.engine.trees import RECALLED
from sagas.engine.update import ProgressUpdate
from sagas.models.checkpoint import Checkpoint
from sagas.models.progress import columns_for, progress_of
from sagas.runtime.attempts.records import ChildSpec
from sagas.runtime.enqueue.children import new_child, new_children
from sagas.runtime.enqueue.starting import new_row
from sagas.runtime.trees.commits import TreeTransaction, concerns_others
from sagas.runtime.trees.in_memory import InMemoryTreeStore
from tests.lab.script import Hooks
from tests.lab.trees import Act, Each, Item, Sub, Undoable
from tests.support.sagas import declare

S = SagaState
TWICE = Retry(attempts=2, delay=0)
picks = st.integers(0, 11)
verdicts = st.sampled_from(["success"] * 4 + ["failure", "error", "doubt", "trouble", "lost", "frozen", "frozen"])


def grow(random):
    """Declares a tree of sagas, and returns its root's blueprint."""
    names, fatal = (f"s{number}" for number in count()), random.choice([0, 0, 0.3, 0.6])

    def steps(levels, fatal):
        return [step(levels, fatal) for _ in range(random.randint(1, 2))]

    def step(levels, fatal, kinds=("step", "step", "each", "sub", "parallel", "if")):
        kind, name, optional = random.choice(kinds) if levels else "step", next(names), random.random() < 0.2
        if kind == "if":
            return If(bool, then=steps(levels - 1, fatal), otherwise=steps(0, fatal), name=name)
        fatal *= not optional
        if kind == "step":
            return Act(name, irreversible=True) if random.random() < fatal else Undoable(name, optional=optional)
        if kind == "parallel":
            group = Parallel(steps(levels - 1, fatal), steps(levels - 1, fatal), name=name)
        elif kind == "sub":
            group = Sub(saga(steps(levels - 1, fatal)), name)
        else:
            options = {"concurrency": random.randint(1, 3), "tolerate_failures": random.random() < 0.4}
            group = Each(saga(steps(levels - 1, fatal)), random.choice([0, 2, 2, 3]), name, **options)
        group.optional = optional
        return group

    def saga(steps):
        return declare(
            *steps,
            name=f"model.{next(names)}",
            context=Item,
            bases=(Hooks,) * (random.random() < 0.3),
            retry=TWICE,
            compensation_retry=TWICE,
            continue_compensating=random.random() < 0.3,
        )

    root = saga([*steps(0, 0)[:1], step(2, fatal, ("each", "each", "parallel", "sub")), step(1, fatal)])
    return registry.lookup(root.name)


def rules_of(row):
    return registry.lookup(row.saga_type).rules


class Rows(InMemoryTreeStore):
    """Workers hold its rows, so a child that is told to turn back may not have done so yet."""

    def counts(self, row, p):
        forward = self.going_forward(row, p, 100)
        told = [child for child in forward if child.state in ACTIVE and progress_of(child).cancel_requested]
        return replace(super().counts(row, p), any_to_turn_back=len(told) < len(forward), any_turning_back=bool(told))

    def group(self, row, index):
        return self._groups.get((row.id, index), [])

    def add(self, children, now):
        assert not self.group(self.rows[str(children[0].parent_id)], children[0].parent_index), "forked twice"
        super().add(children, now)


class World(RuleBasedStateMachine):
    """It keeps its own account of the effects, by row and index, and never reads the engine's marks."""

    @initialize(
        tree=st.integers(0, 10**6), expires=st.booleans(), head_start=st.sampled_from([5, 4, 6, 7, 9, 12, 2, 0])
    )
    def start(self, tree, expires, head_start):
        self.now = datetime(2030, 1, 1, tzinfo=UTC)
        self.root = root = new_row(grow(Random(tree)), "{}", None)
        p = progress_of(root)
        deadline = self.now + timedelta(seconds=50) if expires else None
        vars(root).update(columns_for(root, p, replace(p, deadline=deadline), self.now), due_at=self.now)
        self.rows = Rows(root)
        #: By row: what its worker is doing, and the progress at which that began.
        self.held = {}
        #: Each a set of (row, index). `excused` may be undone out of order, as they finished late.
        self.live, self.sealed, self.excused, self.passed = set(), set(), set(), set()
        self.zombies, self.hooks = [], Counter()
        #: By group: the first of its children that turned back.
        self.culprits = {}
        self.has_completed = self.has_failed = self.was_resolved = False
        self.look()
        self.run(head_start)

    def look(self):
        self.all = list(self.rows.rows.values())

    def line(self, row):
        """Each ancestor, the parent first, with the child of it that leads to the row."""
        while row.parent_id:
            child, row = row, self.rows.rows[str(row.parent_id)]
            yield row, child

    def commit(self, row, decide, *, children=(), in_tree=False):
        """As a worker does, if `decide` returns its next action."""
        update = ProgressUpdate(before := progress_of(row), self.now)
        tree = TreeTransaction(self.rows, before, self.now)
        result = decide(update, tree)
        checkpoint = Checkpoint.of(row, before, update)
        checkpoint.children = children
        if isinstance(result, dict):
            checkpoint.columns.update(result)
        elif result.do is Do.RELEASE:
            checkpoint.release(result.until)
            del self.held[row]
        else:
            self.held[row] = result.do, update.progress
        idle = [each for each in self.all if each.state == S.PENDING and each.due_at is None]
        if in_tree or concerns_others(before, checkpoint):
            tree.commit(row, before, checkpoint)
        else:
            self.rows.write([(row, checkpoint)])
        self.look()
        self.has_completed |= self.root.state == S.COMPLETED
        self.has_failed |= any(each.state == S.FAILED for each in self.all)
        for each in row, *dict(self.line(row)):
            if each.reason and each.parent_id:
                self.culprits.setdefault((each.parent_id, each.parent_index), each)
        for child in idle:
            if child.state == S.PENDING and child.due_at:
                self.may_begin(child)
        if not isinstance(result, dict) and row in self.held:
            self.may_act(row, result.do, update.progress)

    def may_begin(self, child):
        parent, _ = next(self.line(child))
        node, siblings = progress_of(parent).shape[child.parent_index], self.rows.group(parent, child.parent_index)
        assert node.tolerant or not any(each.reason for each in siblings), "began after a sibling had turned back"
        begun = [each for each in siblings if each.state in ACTIVE and (each.state != S.PENDING or each.due_at)]
        is_behind_a_failure = node.concurrency == 1 and any(each.state == S.FAILED for each in siblings)
        assert not is_behind_a_failure, "began in order, though an earlier one is failed"
        assert self.excused or len(begun) <= node.concurrency, "too many at once"

    def may_act(self, row, do, p):
        if self.was_resolved:
            return
        if do is Do.EXECUTE and rules_of(row).steps[p.step].irreversible:
            assert not any(above.reason for above, _ in self.line(row)), "irreversible, under a saga that turned back"
        if do is Do.COMPENSATE:
            assert (row, p.index) in self.live, "undid a step that had no effect"
        if do is Do.COMPENSATE and not (self.has_failed and rules_of(row).continue_compensating):
            busy = {(other, then.index) for other, (do, then) in self.held.items() if do is Do.EXECUTE}
            for other, _ in (self.live | busy) - self.excused:
                for above, child in self.line(other):
                    assert not (above is row and p.backward and child.parent_index > p.index), "undone before a group"
        if do is Do.HOOK:
            assert not p.is_branch
            assert p.hook.name != "on_completed" or self.has_completed, "on_completed did not wait for the root"
        if do is Do.JOIN and p.undoing:
            assert self.excused or all(child.state in ENDED for child in self.rows.group(row, p.index))
        elif do is Do.JOIN:
            for child in self.rows.group(row, p.index):
                assert child.reason is None or p.node.tolerant, "joined though a child had turned back"
                assert child.original_error != RECALLED, "a child was recalled, and its parent went on without it"
                assert child.state in ENDED or self.excused, "joined too soon"

    def due(self):
        return [row for row in self.all if row.due_at and row not in self.held]

    def timely(self):
        return [row for row in self.due() if row.due_at <= self.now + timedelta(seconds=20)]

    @precondition(lambda self: self.timely())
    @rule(pick=picks, many=st.booleans())
    def claim(self, pick=0, many=False):
        due = self.timely() or self.due()
        for row in due if many else [due[pick % len(due)]]:
            if row.due_at:
                self.now, row.token = max(self.now, row.due_at), 1
                row.state = S.RUNNING.value if row.state == S.PENDING else row.state
                self.held[row] = None
                self.commit(row, lambda update, _, row=row: advance(update, rules_of(row)))

    @rule(times=st.integers(1, 8))
    def run(self, times):
        for turn in range(times):
            if self.timely():
                self.claim(many=True)
            if self.held:
                self.work(turn)

    @precondition(lambda self: self.held)
    @rule(pick=picks, verdict=verdicts, twice=st.booleans())
    def meet(self, pick, verdict, twice):
        """Twice over, it uses up the attempts, or is a step that fails and then an undo."""
        row = self.work(pick, verdict)
        if twice and row in self.held:
            self.work(list(self.held).index(row), "failure")

    @precondition(lambda self: self.attempts())
    @rule(pick=picks, freezes=st.booleans(), times=st.integers(2, 10))
    def is_overtaken(self, pick, freezes, times):
        """One attempt, an irreversible one if there is any, takes long. Meanwhile another fails, and all go on."""
        attempts = self.attempts()
        slow = next((row for row in attempts if self.held[row][1].as_child.reserved), attempts[pick % len(attempts)])
        if freezes:
            self.work(list(self.held).index(slow), "frozen")
        verdict = "failure"
        for _ in range(times):
            if self.timely():
                self.claim(many=True)
            for row in [row for row in self.held if freezes or row is not slow]:
                is_attempt = row in self.attempts()
                self.work(list(self.held).index(row), verdict if is_attempt else "success")
                verdict = "success" if is_attempt else verdict

    def attempts(self):
        return [row for row, (do, _) in self.held.items() if do is Do.EXECUTE and row.parent_id]

    def work(self, pick=0, verdict="success"):
        row = list(self.held)[pick % len(self.held)]
        (do, then), rules = self.held[row], rules_of(row)
        effect, current, children = (row, then.index), then.position == progress_of(row).position, ()
        if do is Do.EXECUTE and verdict not in ("failure", "error"):
            self.live.add(effect)
            if rules.steps[then.step].irreversible:
                self.sealed.add(effect)
            if verdict == "frozen":
                self.zombies.append(effect)
        if verdict == "success" and current:
            if do is Do.EXECUTE:
                self.passed.add(effect)
            elif do is Do.COMPENSATE:
                self.live.discard(effect)
            elif do is Do.HOOK:
                self.hooks[row, then.hook.name] += 1

        if verdict in ("lost", "frozen"):
            self.lose(row)
            return row
        if do in (Do.ADVANCE_CHILDREN, Do.RESERVE_IRREVERSIBLE):
            self.commit(row, lambda update, tree: tree.proceed(row, update, rules), in_tree=True)
            return row
        if verdict == "trouble":
            outcome = Stalled("deadlock", began=True)
        elif verdict != "success":
            outcome = Failed(verdict, in_doubt=verdict == "doubt", retryable=verdict != "failure")
        elif do is Do.FORK:
            blueprint = registry.lookup(row.saga_type)
            size = len(then.node.branches) or getattr(blueprint.steps[then.step], "count", 1)
            outcome, children = Forked(size), new_children(row, then, blueprint, [ChildSpec("{}")] * size)
        else:
            outcome = Answered(pick % 2 == 0) if do is Do.CHECK_CONDITION else Succeeded()

        def decide(update, _):
            return (
                apply_outcome(update, rules, outcome, stall_timeout=timedelta(0)) if current else advance(update, rules)
            )

        self.commit(row, decide, children=children if current else ())
        return row

    def lose(self, row):
        rules = rules_of(row)

        def decide(update, _):
            recover(update, "lost", max_recoveries=1, keep_unwinding=rules.continue_compensating)
            return advance(update, rules)

        self.commit(row, decide)

    @precondition(lambda self: self.zombies)
    @rule()
    def a_frozen_worker_wakes(self):
        row, index = effect = self.zombies.pop()
        step = rules_of(row).steps[progress_of(row).plan[index]]
        self.live.add(effect)
        self.excused.add(effect)

        def decide(update, _):
            reopened = apply_late_result(update, index, step, succeeded=True)
            return {"due_at": self.now} if reopened and row.token is None else {}

        self.commit(row, decide, in_tree=True)

    @rule()
    def time_passes(self):
        self.now += timedelta(seconds=30)

    def operate(self, row, checkpoint):
        def decide(update, tree):
            checkpoint(update)
            p = update.progress
            if row.token is not None:
                return {}
            if p.has_groups:
                return tree.schedule(row, update)
            return {"due_at": self.now if p.state in ACTIVE or owes_hook(p) else None}

        self.commit(row, decide, in_tree=True)

    @precondition(lambda self: not repairs.why_not_cancel(progress_of(self.root)) and not self.sealed)
    @rule()
    def cancel(self):
        assert not self.has_completed, "a saga that had completed could be cancelled"
        self.operate(self.root, lambda update: repairs.cancel(update, held=self.root in self.held))

    def stuck(self):
        return [row for row in reversed(self.all) if row.failure]

    @precondition(lambda self: self.stuck() and not self.was_resolved)
    @rule(pick=picks, how=st.sampled_from(["root", "retry", "mark_done"]))
    def repair(self, pick=0, how="root"):
        stuck = self.stuck()
        row = stuck[pick % len(stuck)]
        if how == "mark_done":
            return self.mark_done(row)
        stuck = [each for each in stuck if how == "root" or each is row or row in dict(self.line(each))]
        for each in stuck:
            self.replace_compensated(each)
        for each in stuck:
            if not repairs.why_not_retry(progress_of(each)):
                self.operate(each, repairs.retry)
        return None

    def replace_compensated(self, row):
        if not (p := progress_of(row)).children.first_error or p.state != S.FAILED:
            return
        group = self.rows.group(row, p.index)
        for position, old in enumerate(group):
            if old.state == S.COMPENSATED:
                group[position] = new = new_child(row, p, registry.lookup(row.saga_type), position, ChildSpec("{}"))
                self.rows.rows[str(new.id)], new.due_at, old.position = new, self.now, None
        if not any(each.reason for each in group):
            vars(row).update(columns_for(row, p, replace(p, children=replace(p.children, first_error="")), self.now))

    def mark_done(self, row):
        p = progress_of(row)
        is_forward = p.state == S.FAILED and not p.backward
        if repairs.why_not_mark_done(p) or (is_forward and any(progress_of(up).undoing for up, _ in self.line(row))):
            return
        step, effect = rules_of(row).steps.get(p.step), (row, p.index)
        if p.state != S.FAILED:
            self.hooks[row, p.hook.name] += 1
        elif p.undoing:
            self.live.discard(effect)
        elif p.step and p.node.kind is Kind.STEP:
            self.live.add(effect)
            self.passed.add(effect)
            if step.irreversible:
                self.sealed.add(effect)
        self.operate(row, lambda update: repairs.mark_done(update, step))

    @precondition(lambda self: self.root.state == S.FAILED)
    @rule(really=st.sampled_from([False, False, True]))
    def resolve(self, really):
        if really:
            self.was_resolved = True
            self.operate(self.root, repairs.resolve)
            assert all(row.state in ENDED for row in self.all), "a resolve did not reach every descendant"

    @invariant()
    def the_promise_holds(self):
        if self.was_resolved:
            return
        assert self.root.state not in ACTIVE or self.held or self.due(), "nobody will ever look at it"
        for row, _ in self.sealed:
            assert not any(each.reason for each in [row, *dict(self.line(row))]), "turned back too late"
        for row, (do, then) in self.held.items():
            if do is Do.EXECUTE and rules_of(row).steps[then.step].irreversible:
                assert not any(above.reason for above, _ in self.line(row)), "turned back under a pledge"
        for effect in self.live:
            row = effect[0]
            assert row.state != S.COMPENSATED
            for above, child in self.line(row):
                if effect in self.excused and (progress_of(child).ancestry.tolerated or child.position is None):
                    break
                assert above.state != S.COMPENSATED, "compensated, with a descendant's step in effect"
        for (parent, index), child in self.culprits.items():
            p = progress_of(self.rows.rows[str(parent)])
            if p.original_error.startswith(f"{p.plan[index]}, "):
                assert p.original_error == f"{progress_of(child).ancestry.label}: {child.original_error}"
        for row in self.all:
            if row.state == S.FAILED and (p := progress_of(row)).children.blocked:
                below = self.rows.group(row, p.index)
                is_stuck = (p.children.first_error and p.irreversible_index is not None) or any(
                    each.state == S.FAILED for each in below
                )
                assert is_stuck, "its child was repaired, and it was not resumed"
                moving = [each for each in below if each.state in ACTIVE and each.due_at]
                assert self.excused or not moving, "failed while a child could move"

    def teardown(self):
        """From wherever it is, a healthy world and a willing operator bring the whole tree to an end."""
        if not hasattr(self, "was_resolved") or self.was_resolved:
            return
        for _ in range(1000):
            if self.held:
                self.work()
            elif self.due():
                self.claim()
            elif self.stuck():
                self.repair()
            elif self.zombies:
                self.a_frozen_worker_wakes()
                self.the_promise_holds()
            else:
                break
        self.the_promise_holds()
        assert {row.state for row in self.all} <= {S.COMPLETED, S.COMPENSATED}
        assert self.root.state == S.COMPLETED or not (self.live or self.has_completed)
        assert self.live == {effect for effect in self.passed if effect[0].state == S.COMPLETED}
        for row in self.all:
            if row.state == S.COMPLETED and rules_of(row).hooks and not row.owner_id:
                assert self.hooks[row, "on_completed"] >= 1, "a hook was forgotten"


TestWorld = pytest.mark.slow(seed(20261221)(World).TestCase)
TestWorld.settings = settings(
    max_examples=180, stateful_step_count=20, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
