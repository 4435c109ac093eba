"""One commit to a tree: a change to one saga, and all that follows from it above and below.

Nothing here calls user code, so it needs no lease. A saga that a worker holds is told, and left to that worker.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta

from sagas.definition import registry
from sagas.definition.rules import SagaRules
from sagas.definition.states import ACTIVE, ENDED, SagaState
from sagas.engine import family, repairs
from sagas.engine.actions import Action, Do
from sagas.engine.family import Order
from sagas.engine.move import Move
from sagas.engine.planner import advance, rest
from sagas.engine.progress import Mark, Progress
from sagas.models import SagaInstance
from sagas.models.progress import progress_of
from sagas.store import database
from sagas.store.change import Change, Write
from sagas.store.forest import PART, Busy, Forest

_PLEDGE_AGAIN = timedelta(seconds=1)
#: One commit moves about this many children. A parent that has more to move stays due, and the next commit goes on.
_MOST_IN_A_COMMIT = 500


def concerns_others(before: Progress, change: Change) -> bool:
    return bool(change.children) or ripples(before, change.move.progress)


def ripples(before: Progress, after: Progress) -> bool:
    if after.ancestry is not None:
        return family.is_news(before, after)
    return after.state != before.state and after.state in (SagaState.COMPLETED, SagaState.RESOLVED) and after.has_groups


def is_plain_end(before: Progress, change: Change) -> bool:
    """Whether a child ends with nothing to tell its ancestors but what a census shows."""
    after = change.move.progress
    return (
        after.ancestry is not None
        and before.state in ACTIVE
        and after.state in ENDED
        and (before.backward, before.as_child.reserved, before.irreversible_index)
        == (after.backward, after.as_child.reserved, after.irreversible_index)
        and not (change.children or change.passage)
    )


def end_together(siblings: Sequence[Write]) -> list[bool]:
    """Plain ends, in one commit, so that their parent is tended once. Says which were written."""
    try:
        with database.brief(savepoint=True):
            now = max(change.move.now for _, change in siblings)
            ripple = Ripple(Forest(wait=False), progress_of(siblings[0][0]), now)
            verdicts = ripple.forest.write_if_free(siblings)
            for row, change in [each for each, is_written in zip(siblings, verdicts, strict=True) if is_written][:1]:
                ripple.follow(row, progress_of(row), change)
    except Busy:
        return [False] * len(siblings)
    return verdicts


class Ripple:
    """Made inside the transaction. It begins by locking the saga's ancestors, the root first."""

    def __init__(self, forest: Forest, p: Progress, now: datetime) -> None:
        self.forest, self._now = forest, now
        self.ancestors = forest.lock(p.ancestry.ancestors) if p.ancestry else []
        self._written: list[Write] = []

    def commit(self, row: SagaInstance, before: Progress, change: Change) -> None:
        """Write the change and what follows from it, which is then in `change.others`. `row` is left as it is."""
        self.forest.write([(row, change)])
        if change.children:
            self.forest.add(change.children, self._now)
        self.follow(row, before, change)

    def follow(self, row: SagaInstance, before: Progress, change: Change) -> None:
        """As `commit`, for a change that has just been written."""
        after, told = change.move.progress, []
        for ancestor in self.ancestors:
            told.append((ancestor, was := progress_of(ancestor), move := Move(was, self._now)))
            family.tell_ancestor(move, str(row.id), before, after)
        for ancestor, was, move in reversed(told):
            if is_news := family.is_news(before, after):
                family.tell_parent(move, before, after)
            if is_news or move.progress != was:
                self._write([self._settled(ancestor, was, move)])
            row, before, after = ancestor, was, move.progress
        if after.state != before.state:
            self._close(row, after)
        change.others = self._written

    def tend(self, row: SagaInstance, move: Move, rules: SagaRules) -> Action:
        """As `advance`, but it also does whatever is to be done to the saga's children."""
        p = move.progress
        while (action := advance(move, rules)).do is Do.TEND:
            if len(self._written) >= _MOST_IN_A_COMMIT:
                return Action(Do.REST, self._now)
            match family.tend(move, rules, self.forest.census(row, p), PART):
                case Order.WAIT, _:
                    return rest(p, None)
                case Order.RELEASE, count:
                    self._release(self.forest.next_to_release(row, p, count), p.children.count)
                case Order.RECALL, count:
                    self._recall(p, self.forest.going_forward(row, p, count))
                case Order.UNDO, count:
                    self._recall(p, self.forest.last_completed(row, p, count))
        return action

    def proceed(self, row: SagaInstance, move: Move, rules: SagaRules) -> Action:
        """As `tend`, for the saga's own worker, which may also pledge."""
        while (action := self.tend(row, move, rules)).do is Do.PLEDGE:
            if not family.pledge(move, list(map(progress_of, self.ancestors))):
                return rest(move.progress, move.now + _PLEDGE_AGAIN)
        return action

    def _release(self, children: Sequence[SagaInstance], total: int) -> None:
        writes = [self._as_it_is(child, p := progress_of(child), Move(p, self._now)) for child in children]
        for child, change in writes:
            # The times lie just in the past, and rise with the position, so that the children are claimed in order.
            change.columns["due_at"] = self._now - timedelta(microseconds=total - 1 - (child.position or 0))
        self._write(writes)

    def _recall(self, parent: Progress, children: Sequence[SagaInstance]) -> None:
        writes = []
        for child in children:
            move = Move(was := progress_of(child), self._now)
            if not was.backward:
                family.recall(move, parent, held=child.token is not None)
                writes.append(write := self._settled(child, was, move))
                if was.is_branch and parent.mark(parent.index) == Mark.DONE:
                    # The join has taken the changes up to here, so later ones are counted from here.
                    write[1].columns["input_json"] = child.context_json
        self._write(writes)

    def _close(self, root: SagaInstance, p: Progress) -> None:
        if p.state not in (SagaState.COMPLETED, SagaState.RESOLVED) or not p.has_groups:
            return
        is_completed = p.state == SagaState.COMPLETED
        for part in self.forest.holding_hooks(root) if is_completed else self.forest.unended(root):
            writes = []
            for row in part:
                move = Move(was := progress_of(row), self._now)
                if is_completed:
                    family.release_hook(move)
                else:
                    repairs.resolve(move)
                writes.append(self._settled(row, was, move))
            self._write(writes)

    def _as_it_is(self, row: SagaInstance, was: Progress, move: Move) -> Write:
        return row, Change.of(row, was, move)

    def _settled(self, row: SagaInstance, was: Progress, move: Move) -> Write:
        """As far as it gets with no worker, and due if it then needs one."""
        if row.token is not None:
            return self._as_it_is(row, was, move)
        columns = self.schedule(row, move)
        change = Change.of(row, was, move)
        change.columns.update(columns)
        return row, change

    def schedule(self, row: SagaInstance, move: Move) -> dict[str, object]:
        """Tend a saga that no worker holds. Returns the columns that say where and when it is due."""
        p, blueprint = move.progress, registry.blueprints.get(row.saga_type)
        if blueprint is None:
            return {"due_at": self._now if p.state in ACTIVE or p.hook.name or p.must_free_locks else None}
        action = self.tend(row, move, blueprint.rules)
        rests = action.do is Do.REST and not (p.must_free_locks or p.lacks_locks or row.retried_with)
        due = action.until if rests else min(row.due_at or self._now, self._now)
        return {"due_at": due, "queue": blueprint.queue_of("" if p.hook.name else p.step)}

    def _write(self, writes: Sequence[Write]) -> None:
        self.forest.write(writes)
        for row, change in writes:
            change.apply_to(row)
        self._written += writes
