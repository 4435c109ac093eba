"""What must be true of each saga, going by the ledger and by the atomic steps' own table."""

from collections import Counter

from tests.chaos.workload import EFFECTS, VOIDING


def violations(entries, writes):
    """`entries` are one saga's lines in the ledger, and `writes` its atomic steps' rows."""
    saga_type = next(entry["type"] for entry in entries if entry["kind"] == "started")
    ends = [entry["kind"] for entry in entries if entry["kind"] in ("completed", "compensated")]
    if not ends:
        yield "lost or stuck"
        return
    if len(set(ends)) > 1:
        yield "both completed and compensated"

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

    in_effect = sorted([*_at_providers(entries), *(write.split()[0] for write in done - undone)])
    if ends[-1] == "completed" and in_effect != sorted(EFFECTS[saga_type]):
        yield "completed without each effect once"
    if ends[-1] == "compensated" and in_effect:
        yield "compensated with an effect left"

    tried, first_undos = (
        list(dict.fromkeys(entry["execute_key"] for entry in entries if entry["kind"] == kind))
        for kind in ("try do", "try undo")
    )
    positions = [tried.index(key) for key in first_undos if key in tried]
    if positions != sorted(positions, reverse=True):
        yield "first undos not in reverse order"


def _at_providers(entries):
    """Replays the calls as providers that honour idempotency keys would take them."""
    seen, in_effect, voided = set(), {}, set()
    for entry in entries:
        if entry["kind"] not in ("do", "undo") or entry["idempotency_key"] in seen:
            continue
        seen.add(entry["idempotency_key"])
        if entry["kind"] == "undo":
            in_effect.pop(entry["execute_key"], None)
            if entry["step"] in VOIDING:
                voided.add(entry["execute_key"])
        elif entry["execute_key"] not in voided:
            in_effect[entry["execute_key"]] = entry["step"]
    return in_effect.values()
