"""Writes one saga's checkpoint together with all that follows from it for its ancestors and descendants.

Nothing here calls user code, so no lease is needed. If a worker holds one of the other sagas, its progress is updated
but its next action is left to that worker.
"""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

from sagas.db import database
from sagas.definition import registry
from sagas.definition.rules import SagaRules
from sagas.definition.states import ACTIVE, ENDED, SagaState
from sagas.engine import questions, repairs, trees
from sagas.engine.actions import Action, Do
from sagas.engine.planner import advance, release_until
from sagas.engine.progress import Mark, Progress
from sagas.engine.trees import ChildCommand
from sagas.engine.update import ProgressUpdate
from sagas.models import SagaInstance
from sagas.models.checkpoint import Checkpoint, Write
from sagas.models.progress import progress_of
from sagas.runtime.enqueue.children import expected_by
from sagas.store import sagas as store
from sagas.store.trees import PART, RowUnavailable, TreeStore

_RESERVE_AGAIN_AFTER = timedelta(seconds=1)
#: One commit updates about this many children. A parent that has more stays due, and its next commit continues.
_MOST_IN_A_COMMIT = 500


def concerns_others(before: Progress, checkpoint: Checkpoint) -> bool:
    return bool(checkpoint.children) or trees.affects_relatives(before, checkpoint.update.progress)


def is_plain_end(before: Progress, checkpoint: Checkpoint) -> bool:
    """Says whether a child ends with nothing to tell its ancestors beyond what counting the children shows."""
    after = checkpoint.update.progress
    return (
        after.ancestry is not None
        and before.state in ACTIVE
        and after.state in ENDED
        and (before.backward, before.holds_reservation, before.irreversible_index)
        == (after.backward, after.holds_reservation, after.irreversible_index)
        and before.has_committed == after.has_committed
        and not (checkpoint.children or checkpoint.admission)
    )


def write_without_waiting(row: SagaInstance, before: Progress, checkpoint: Checkpoint) -> bool:
    """Writes any checkpoint on this thread's connection. Returns False if a row is locked or has changed."""
    if concerns_others(before, checkpoint):
        return write_in_tree(TreeStore(wait=False), row, before, checkpoint)
    return store.write_many([(row, checkpoint)])[0]


def write_in_tree(rows: TreeStore, row: SagaInstance, before: Progress, checkpoint: Checkpoint) -> bool:
    """Writes a checkpoint that concerns other sagas of the tree. Returns False if a row is locked or has changed."""
    if is_plain_end(before, checkpoint):
        return end_together([(row, checkpoint)])[0]
    try:
        with rows.transaction():
            tree = TreeTransaction(rows, before, checkpoint.update.now)
            rows.lock([row.id])
            tree.commit(row, before, checkpoint)
    except RowUnavailable:
        return False
    return True


def end_together(siblings: Sequence[Write]) -> list[bool]:
    """Writes the plain ends of siblings in one commit, so that their parent advances once. Says which were written."""
    try:
        with database.short_transaction(savepoint=True):
            now = max(checkpoint.update.now for _, checkpoint in siblings)
            tree = TreeTransaction(TreeStore(wait=False), progress_of(siblings[0][0]), now)
            verdicts = tree.rows.write_if_free(siblings)
            for row, checkpoint in [each for each, is_written in zip(siblings, verdicts, strict=True) if is_written][
                :1
            ]:
                tree.follow(row, progress_of(row), checkpoint)
    except RowUnavailable:
        return [False] * len(siblings)
    return verdicts


class TreeTransaction:
    """One commit to a tree. Create it inside the transaction, as it locks the saga's ancestors, the root first."""

    def __init__(self, rows: TreeStore, p: Progress, now: datetime) -> None:
        self.rows, self._now = rows, now
        self.ancestors = rows.lock(p.ancestry.ancestors) if p.ancestry else []
        self._written: list[Write] = []

    def commit(self, row: SagaInstance, before: Progress, checkpoint: Checkpoint) -> None:
        """Writes the checkpoint and what follows from it, which goes in `checkpoint.others`. `row` is not changed."""
        self.rows.write([(row, checkpoint)])
        if checkpoint.children:
            self.rows.add(checkpoint.children, self._now)
        self.follow(row, before, checkpoint)

    def follow(self, row: SagaInstance, before: Progress, checkpoint: Checkpoint) -> None:
        """Updates the other sagas of the tree after a checkpoint that has just been written."""
        after, told = checkpoint.update.progress, []
        for ancestor in self.ancestors:
            told.append((ancestor, was := progress_of(ancestor), update := ProgressUpdate(was, self._now)))
            trees.tell_ancestor(update, str(row.id), before, after)
        for ancestor, was, update in reversed(told):
            if is_news := trees.concerns_ancestors(before, after):
                trees.tell_parent(update, before, after)
            if is_news or update.progress != was:
                self._write([self._scheduled(ancestor, was, update)])
            row, before, after = ancestor, was, update.progress
        if trees.settles_descendants(before, after):
            self._finish_descendants(row, after)
        checkpoint.others = self._written

    def advance_children(self, row: SagaInstance, update: ProgressUpdate, rules: SagaRules) -> Action:
        """Plans the next action as `advance` does, and carries out any commands for the saga's children on the way."""
        p = update.progress
        while (action := advance(update, rules)).do is Do.ADVANCE_CHILDREN:
            if len(self._written) >= _MOST_IN_A_COMMIT:
                return Action(Do.RELEASE, self._now)
            match trees.advance_children(update, rules, self.rows.count_children(row, p), PART):
                case ChildCommand.WAIT, _:
                    return questions.recheck_or(update, rules, release_until(p, None))
                case ChildCommand.START, count:
                    self._release(self.rows.next_to_start(row, p, count), p.children.count)
                case ChildCommand.RECALL, count:
                    self._recall(p, self.rows.going_forward(row, p, count))
                case ChildCommand.UNDO, count:
                    self._recall(p, self.rows.last_completed(row, p, count))
                case ChildCommand.CLEAN_UP, _:
                    self._change_all(self.rows.branches(row, p), trees.clean_up)
        return action

    def proceed(self, row: SagaInstance, update: ProgressUpdate, rules: SagaRules) -> Action:
        """Advances the children and reserves an irreversible attempt if one is next, for the saga's own worker."""
        while (action := self.advance_children(row, update, rules)).do is Do.RESERVE_IRREVERSIBLE:
            if not trees.reserve_irreversible(update, list(map(progress_of, self.ancestors))):
                return release_until(update.progress, update.now + _RESERVE_AGAIN_AFTER)
        return action

    def _release(self, children: Sequence[SagaInstance], total: int) -> None:
        writes = [self._unscheduled(child, p := progress_of(child), ProgressUpdate(p, self._now)) for child in children]
        for child, checkpoint in writes:
            # The times lie just in the past, and rise with the position, so that the children are claimed in order.
            checkpoint.columns["due_at"] = self._now - timedelta(microseconds=total - 1 - (child.position or 0))
            if (moment := expected_by(child, self._now)) is not None:
                checkpoint.columns["expected_by"] = moment
        self._write(writes)

    def _recall(self, parent: Progress, children: Sequence[SagaInstance]) -> None:
        writes = []
        for child in children:
            update = ProgressUpdate(was := progress_of(child), self._now)
            if not was.backward:
                trees.recall(update, parent, held=child.token is not None)
                writes.append(write := self._scheduled(child, was, update))
                if was.is_branch and parent.mark(parent.index) == Mark.DONE:
                    # The join has merged the branch's changes so far, so later changes are measured from this context.
                    write[1].columns["input_json"] = child.context_json
        self._write(writes)

    def _finish_descendants(self, root: SagaInstance, p: Progress) -> None:
        is_completed = p.state != SagaState.RESOLVED  # A commit settles its descendants as completing does.
        for part in self.rows.holding_hooks(root) if is_completed else self.rows.unended(root):
            self._change_all(part, trees.release_hook if is_completed else repairs.resolve)

    def _change_all(self, rows: Sequence[SagaInstance], change: Callable[[ProgressUpdate], None]) -> None:
        writes = []
        for row in rows:
            change(update := ProgressUpdate(was := progress_of(row), self._now))
            writes.append(self._scheduled(row, was, update))
        self._write(writes)

    def _unscheduled(self, row: SagaInstance, was: Progress, update: ProgressUpdate) -> Write:
        return row, Checkpoint.of(row, was, update)

    def _scheduled(self, row: SagaInstance, was: Progress, update: ProgressUpdate) -> Write:
        """Advances a saga as far as it can go without a worker, and makes it due if it then needs one."""
        if row.token is not None:
            return self._unscheduled(row, was, update)
        columns = self.schedule(row, update)
        checkpoint = Checkpoint.of(row, was, update)
        checkpoint.columns.update(columns)
        return row, checkpoint

    def schedule(self, row: SagaInstance, update: ProgressUpdate) -> dict[str, object]:
        """Advances a saga that no worker holds. Returns the columns that say when and on which queue it is due."""
        p, blueprint = update.progress, registry.blueprints.get(row.saga_type)
        if blueprint is None:
            return {"due_at": self._now if p.state in ACTIVE or p.hook.name or p.must_free_locks else None}
        action = self.advance_children(row, update, blueprint.rules)
        is_released = action.do is Do.RELEASE and not (p.must_free_locks or p.lacks_locks or row.retried_with)
        due = action.until if is_released else min(row.due_at or self._now, self._now)
        return {"due_at": due, "queue": blueprint.queue_of(p.called_step)}

    def _write(self, writes: Sequence[Write]) -> None:
        self.rows.write(writes)
        for row, checkpoint in writes:
            checkpoint.apply_to(row)
        self._written += writes
