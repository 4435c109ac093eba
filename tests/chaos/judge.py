"""What must be true of each saga, going by the ledger and by the atomic steps' own table."""

from collections import Counter, defaultdict
from math import inf

from tests.chaos import ordering, trees
from tests.chaos.branches import VOTERS
from tests.chaos.catalog import EFFECTS
from tests.chaos.workload import VOIDING, Deadly

#: Any run that is cut short has these.
UNFINISHED = STUCK, NO_HOOK, PENDING, ORPHAN, LEFT, RECHECK = (
    "lost or stuck",
    "a child's hook never ran",
    "an event was left pending",
    "a child outlived its root",
    "a lock or a slot was left behind",
    "a recheck never ended",
)


def violations(entries, writes, cut_short):
    """`entries` are one root's lines in the ledger, with its descendants', and `writes` their atomic steps' rows.

    `cut_short` has the time of thawing of each process that died before it could report what it did late.
    """
    saga_type = next(entry["type"] for entry in entries if entry["kind"] == "started")
    kinds = [entry["kind"] for entry in entries]
    ends, is_resolved = _ends(entries, ""), "resolved" in kinds
    yield from ordering.violations(saga_type, entries)
    yield from _event_violations(entries)
    if "customer rolled back" in kinds:
        yield "a transaction that cancelled a saga was rolled back"
    if not (ends or is_resolved):
        yield STUCK
        return
    if len(set(ends)) > 1:
        yield "both completed and compensated"
    if "completed" in ends and any(entry.get("is_cancelled") for entry in entries):
        yield "completed though a cancel had committed"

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

    yield from _hook_violations(entries, ends, is_resolved=is_resolved)
    if is_resolved:
        # The operator has written off its effects. That nothing of it ran afterwards is judged with the admissions.
        return
    in_effect = sorted([*_at_providers(entries, cut_short), *(write.split()[0] for write in done - undone)])
    expected = EFFECTS[saga_type] if saga_type in EFFECTS else _of_basket(saga_type, entries)
    if ends[-1] == "completed" and in_effect != sorted(expected):
        yield "completed without each effect once"
    if ends[-1] == "compensated" and in_effect:
        yield "compensated with an effect left"


def _ends(entries, part):
    return [each["kind"] for each in entries if each["part"] == part and each["kind"] in ("completed", "compensated")]


def _of_basket(saga_type, entries):
    """The effects that a completed one has, going by the hooks of its lines."""
    gifted = {entry["part"]: entry["gifted"] for entry in entries if "gifted" in entry}
    yield from ("Open", "Close")
    for number in trees.numbers(entries[0]["key"]):
        if saga_type != trees.LenientBasket.name or "compensated" not in _ends(entries, str(number)):
            yield from trees.effects_of_line(number, gifted=gifted.get(str(number), False))


def _hook_violations(entries, ends, *, is_resolved):
    children = defaultdict(set)
    for entry in entries:
        if entry["part"]:
            children[entry["saga"]] |= {entry["kind"]} & {"completed", "compensated"}
    for own in children.values():
        if len(own) > 1:
            yield "a child both completed and compensated"
        elif not own and not is_resolved:
            yield NO_HOOK
        elif own == {"completed"} and "completed" not in ends:
            yield "a child's on_completed ran though its root did not complete"


def _event_violations(entries):
    consumers = defaultdict(set)
    for entry in entries:
        if entry["kind"] == "consumed":
            consumers[entry["event"]].add(entry["by"])
    if any(len(each) > 1 for each in consumers.values()):
        yield "two branches consumed one event"
    if consumers.keys() - set(VOTERS):
        yield "a wait ended without an event"


def of_restarts(entries):
    """`entries` has each root's part of the ledger. A provider would ignore a call that repeats an earlier key."""
    for name, own in entries.items():
        first = name.removesuffix(" again")
        if first != name and _idempotency_keys(own) & _idempotency_keys(entries[first]):
            yield name, "a restarted saga reused an idempotency key"


def _idempotency_keys(entries):
    return {entry["idempotency_key"] for entry in entries if "idempotency_key" in entry}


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
