"""The order in which one root's steps, children and undos must run, going by its entries in the ledger."""

from collections import defaultdict
from itertools import permutations

from tests.chaos import trees
from tests.chaos.branches import Ballot, Seating
from tests.chaos.sequences import CHILD_STEPS, ContinuingBatch, Release

_BASKETS = {trees.Basket.name, trees.LenientBasket.name}
_WITH_BRANCHES = {Ballot.name, Seating.name, Release.name}


def violations(saga_type, entries):
    if saga_type in _BASKETS:
        yield from _of_basket(entries)
    elif saga_type in _WITH_BRANCHES:
        yield from _around_branches(entries)
        if saga_type == Release.name:
            # This is the only branch of any type with two steps that can be undone.
            yield from _of_sequence([entry for entry in entries if entry.get("step") in ("Book", "Notify")])
    elif saga_type == ContinuingBatch.name:
        # It goes on past an undo that has failed, but each of its children stops.
        children = defaultdict(list)
        for entry in entries:
            if entry["part"]:
                children[entry["saga"]].append(entry)
        for own in children.values():
            yield from _of_sequence(own)
    else:
        yield from _of_sequence(entries)
    if saga_type in CHILD_STEPS:
        yield from _of_children(entries, last_step=CHILD_STEPS[saga_type][-1])
    elif saga_type not in _BASKETS | _WITH_BRANCHES:
        yield from _of_first_undos(entries)
    yield from _after_irreversible(entries)


def _first(entries, kind, field="execute_key"):
    """For each value of the field, the position of the first entry of that kind."""
    positions = {}
    for position, entry in enumerate(entries):
        if entry["kind"] == kind:
            positions.setdefault(entry[field], position)
    return positions


def _of_first_undos(entries):
    tried = _first(entries, "try do")
    positions = [tried[key] for key in _first(entries, "try undo") if key in tried]
    if positions != sorted(positions, reverse=True):
        yield "first undos not in reverse order"


def _of_sequence(entries):
    """An undo begins only when the undos of all the later steps have succeeded, or have been done by hand."""
    tried, undoing, undone = (_first(entries, kind) for kind in ("try do", "try undo", "undo succeeded"))
    for earlier, later in permutations(tried.keys() & undoing.keys(), 2):
        # A child that a retry replaced was undone before the later steps ran.
        if tried[earlier] < tried[later] < undoing[earlier] < undone.get(later, len(entries)):
            yield "an undo began before that of a later step had succeeded"
            return


def _of_children(entries, last_step):
    began, succeeded = _first(entries, "try do", "part"), _first(entries, "do succeeded", "step")
    for part in began.keys() - {"", "1"}:
        if began[part] < succeeded.get(f"{int(part) - 1}/{last_step}", len(entries)):
            yield "a child began before the one ahead of it had completed"
            return


def _around_branches(entries):
    """The step after a `Parallel` is undone before its branches are, and the step ahead of it after them."""
    tried, undoing = _first(entries, "try do", "step"), _first(entries, "try undo", "step")
    undone = _first(entries, "undo succeeded", "step")
    stages = defaultdict(lambda: 1, Open=0, Close=2, Confirm=2)
    for earlier, later in permutations(tried.keys() & undoing.keys(), 2):
        if stages[earlier] < stages[later] and tried[later] < undoing[earlier] < undone.get(later, len(entries)):
            yield "an undo began before that of a later step had succeeded"
            return


def _after_irreversible(entries):
    """Once an irreversible step has had its effect, the steps ahead of it in its saga and its root are never undone."""
    sealed = {each["saga"] for each in entries if each["kind"] == "do" and each["step"].endswith("Dispatch")}
    for entry in entries if sealed else ():
        if entry["kind"] != "try undo":
            continue
        if entry["step"] == "Open" or (entry["step"].endswith("Hold") and entry["saga"] in sealed):
            yield "a step ahead of an irreversible one was undone"
            return


def _of_basket(entries):
    reached, first_undos, undone = {}, _first(entries, "try undo", "step"), _first(entries, "undo succeeded", "step")
    for place, entry in enumerate(entries):
        if entry["kind"].startswith("try "):
            reached.setdefault(entry["step"], place)
    for ahead, behind in permutations(first_undos, 2):
        # An optional step, or a line whose failure is tolerated, is undone before the basket goes on.
        since = reached[behind] if behind == "Close" and ahead != "Open" else -1
        if _is_ahead(ahead, behind) and since < first_undos[ahead] < first_undos[behind]:
            yield "a step was undone before the group or step that follows it"
            return
        if _is_ahead(ahead, behind) and first_undos[behind] < first_undos[ahead] < undone.get(behind, len(entries)):
            yield "an undo began before that of a later step had succeeded"
            return


def _is_ahead(*effects):
    paths = [effect.split("/") for effect in effects]
    lines = {path[0] for path in paths if len(path) > 1}
    return len(lines) < 2 and trees.STAGES[paths[0][-1]] < trees.STAGES[paths[1][-1]]
