"""`assert_ran`, and the history listing that the test helpers show when they fail."""

from collections.abc import Sequence
from operator import attrgetter

from sagas.definition.states import Direction
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.progress import progress_of
from sagas.testing._faults import StepName, name_of


def _label(entry: HistoryEntry) -> str:
    return f"undo {entry.step}" if entry.direction == Direction.COMPENSATE else entry.step


def _history(saga: SagaInstance) -> list[HistoryEntry]:
    """Returns the history of the saga and its descendants, in the order in which it was written."""
    children = saga.children.all() if progress_of(saga).has_groups or saga.phase else ()
    return sorted(
        [*saga.history.all(), *(entry for child in children for entry in _history(child))], key=attrgetter("pk")
    )


def trace(saga: SagaInstance) -> str:
    """Returns the history as text, with one line for each entry."""
    lines = []
    for entry in _history(saga):
        said = " ".join(filter(None, [entry.detail, entry.error]))
        lines.append(f"  {_label(entry) or entry.kind}: {entry.outcome}" + (f" ({said})" if said else ""))
    return "\n".join(lines) or "  nothing ran"


def assert_ran(saga: SagaInstance, expected: Sequence[StepName]) -> None:
    """Assert which attempts were made, in order, as in `["Reserve", "Charge", "undo Reserve"]`.

    Each retry counts as an attempt. Skipped steps and hooks are left out. The attempts of descendants are included, and
    a group is named only where the group itself failed.
    """
    __tracebackhide__ = True
    ran = [
        _label(entry)
        for entry in _history(saga)
        if entry.direction in (Direction.EXECUTE, Direction.COMPENSATE) and entry.outcome != entry.Outcome.SKIPPED
    ]
    if ran != (wanted := [name_of(step) for step in expected]):
        raise AssertionError(f"Expected {wanted},\nbut ran {ran}:\n{trace(saga)}")
