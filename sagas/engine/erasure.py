"""When a saga's data may be erased, and what that removes from its progress."""

from dataclasses import replace

from sagas.definition.states import ENDED, SagaState
from sagas.engine.progress import Progress, Recheck

#: A recheck may be about to find that a refund has bounced, and the new refund would need the data.
BEING_RECHECKED = "is being rechecked with its provider. Try again when that has ended"


def why_not_erase(p: Progress) -> str:
    """Returns why this saga may still need its data, or an empty string if it does not."""
    if p.state not in ENDED:
        return f"is {p.state}, and has not ended"
    # A deferred hook waits for the root to complete, so in a tree that has ended it will never run.
    if p.hook.name and not (p.as_child.hook_deferred and p.state == SagaState.COMPLETED):
        return f"still owes its hook {p.hook.name}"
    if p.must_free_locks:
        return "has yet to free its locks"
    if p.recheck.is_refuted:
        return "owes an undo again"
    if p.recheck.cursor is not None:
        return BEING_RECHECKED
    if p.mismatch is not None:
        return "needs attention, which has to be settled or dismissed first"
    return ""


def erased(before: Progress) -> Progress:
    """Returns the progress without any text that came from user code, and without what rechecks have found."""
    p = before.copy()
    p.last_error = p.original_error = p.hook.error = p.children.first_error = ""
    p.recheck = Recheck()
    if p.locks.names:
        p.locks.names = ()
    if p.as_child.owner_cause is not None:
        p.as_child.owner_cause = p.as_child.owner_cause[0], ""
    if p.ancestry is not None and not p.is_branch:  # The label of a child may hold its key.
        label = f"{p.ancestry.label.partition(', child ')[0]}, child {p.ancestry.path[-1][1] + 1}"
        p.as_child.ancestry = replace(p.ancestry, label=label)
    return p
