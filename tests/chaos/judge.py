"""What must be true of each saga, going by the ledger and by the atomic steps' own table."""

from collections import Counter
from itertools import permutations
from math import inf

from tests.chaos import trees
from tests.chaos.workload import EFFECTS, VOIDING, Deadly

#: Any run that is cut short has these.
UNFINISHED = STUCK, NO_HOOK, PENDING, ORPHAN, LEFT = (
    "lost or stuck",
    "a child's hook never ran",
    "an event was left pending",
    "a child outlived its root",
    "a lock or a slot was left behind",
)


def violations(entries, writes, cut_short):
    """`entries` are one root's lines in the ledger, with its descendants', and `writes` their atomic steps' rows.

    `cut_short` has the time of thawing of each process that died before it could report what it did late.
    """
    saga_type = next(entry["type"] for entry in entries if entry["kind"] == "started")
    if not (ends := _ends(entries, "")):
        yield STUCK
        return
    if len(set(ends)) > 1:
        yield "both completed and compensated"

    kinds = [entry["kind"] for entry in entries]
    if "expired" in kinds:
        yield "a timer fired early"
    if "retried" in kinds and "hanging" in kinds[kinds.index("retried") :]:
        yield "a retry overlapped a hung attempt"
    if saga_type == Deadly.name and "completed" in ends:
        yield "a deadly step was never given up"

    written = Counter(writes)
    if any(count > 1 for count in written.values()):
        yield "an atomic step applied twice"
    if written["received"] and written["expired"]:
        yield "a wait both received and expired"
    done, undone = (
        {write.partition(" ")[2] for write in writes if write.startswith(kind)} for kind in ("do ", "undo ")
    )
    if undone - done:
        yield "an atomic step was undone that never applied"

    in_effect = sorted([*_at_providers(entries, cut_short), *(write.split()[0] for write in done - undone)])
    is_tree = saga_type not in EFFECTS
    if ends[-1] == "completed" and in_effect != sorted(_of_tree(saga_type, entries) if is_tree else EFFECTS[saga_type]):
        yield "completed without each effect once"
    if ends[-1] == "compensated" and in_effect:
        yield "compensated with an effect left"
    yield from _tree_violations(entries, ends) if is_tree else _order_violations(entries)


def _ends(entries, part):
    return [each["kind"] for each in entries if each["part"] == part and each["kind"] in ("completed", "compensated")]


def _of_tree(saga_type, entries):
    """The effects that a completed one has, going by the hooks of its lines."""
    gifted = {entry["part"]: entry["gifted"] for entry in entries if "gifted" in entry}
    yield from ("Open", "Close")
    for number in trees.numbers(entries[0]["key"]):
        if saga_type != trees.LenientBasket.name or "compensated" not in _ends(entries, str(number)):
            yield from trees.effects_of_line(number, gifted=gifted.get(str(number), False))


def _tree_violations(entries, ends):
    for part in {entry["part"] for entry in entries} - {""}:
        if len(own := set(_ends(entries, part))) != 1:
            yield "a child both completed and compensated" if own else NO_HOOK
        elif own == {"completed"} and "completed" not in ends:
            yield "a child's on_completed ran though its root turned back"

    reached, first_undos = {}, {}
    for place, entry in enumerate(entries):
        if entry["kind"].startswith("try "):
            reached.setdefault(entry["step"], place)
        if entry["kind"] == "try undo":
            first_undos.setdefault(entry["step"], place)
    for ahead, behind in permutations(first_undos, 2):
        # An optional step, or a line whose failure is tolerated, is undone before the basket goes on.
        since = reached[behind] if behind == "Close" and ahead != "Open" else -1
        if _is_ahead(ahead, behind) and since < first_undos[ahead] < first_undos[behind]:
            yield "a step was undone before the group or step that follows it"
            return


def _is_ahead(*effects):
    paths = [effect.split("/") for effect in effects]
    lines = {path[0] for path in paths if len(path) > 1}
    return len(lines) < 2 and trees.STAGES[paths[0][-1]] < trees.STAGES[paths[1][-1]]


def _order_violations(entries):
    tried, first_undos = (
        list(dict.fromkeys(entry["execute_key"] for entry in entries if entry["kind"] == kind))
        for kind in ("try do", "try undo")
    )
    positions = [tried.index(key) for key in first_undos if key in tried]
    if positions != sorted(positions, reverse=True):
        yield "first undos not in reverse order"


def was_given_up_for_a_neighbour(losses, deaths, max_recoveries):
    """For a saga that was given up for lost workers. Only the run's own faults may have counted toward that.

    `losses` are (action, pid, time), and `deaths` has the time at which a hung or deadly step doomed each process.
    """
    fair = Counter(action for action, pid, moment in losses if moment < deaths.get(pid, inf))
    return max(fair.values(), default=0) <= max_recoveries


def _at_providers(entries, cut_short):
    """Replays the calls as providers that honour idempotency keys would take them."""
    seen, in_effect, undone = set(), {}, set()
    for entry in entries:
        if entry["kind"] not in ("do", "undo") or entry["idempotency_key"] in seen:
            continue
        seen.add(entry["idempotency_key"])
        if entry["kind"] == "undo":
            in_effect.pop(entry["execute_key"], None)
            undone.add(entry["execute_key"])
            continue
        void = entry["step"].rpartition("/")[2] in VOIDING or entry["at"] >= cut_short.get(entry["pid"], inf)
        if not (void and entry["execute_key"] in undone):
            in_effect[entry["execute_key"]] = entry["step"]
    return in_effect.values()
