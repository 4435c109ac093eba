"""What must be true of the attempts that passed gates under locks."""

from collections import defaultdict
from itertools import pairwise


def violations(entries, attempts):
    """Among attempts whose lease was good to the end."""
    spans = list(_good_attempts(entries, attempts))
    by_lane, by_lock = defaultdict(list), defaultdict(dict)
    for root, began, end in spans:
        by_lane[end["lane"]] += [(began, 1, end), (end["at"], -1, end)]
        for name in end["locks"]:
            # A tree holds its locks from its first attempt to its last, unless it ended in between.
            hold = root, began if end["key"] in attempts.reopened else None
            first, last = by_lock[name].get(hold, (began, began))
            by_lock[name][hold] = min(first, began), max(last, end["at"])
    peak = 0
    for changes in by_lane.values():
        inside = 0
        for _, change, end in sorted(changes, key=lambda each: each[:2]):
            peak = max(peak, inside := inside + change)
            if change > 0 and inside > end["limit"]:
                yield end["key"], "a gate's concurrency was exceeded"
    for holds in by_lock.values():
        for ((one, _), (_, last)), ((other, _), (first, _)) in pairwise(
            sorted(holds.items(), key=lambda each: each[1])
        ):
            if one != other and first < last:
                yield other, "two holders of a lock overlapped"
    print(f"Attempts at gates, under locks, with a good lease: {len(spans):,}. The most in one lane at once: {peak}")


def _good_attempts(entries, attempts):
    for root, own in entries.items():
        began = {}
        for entry in own:
            which = *entry.get("attempt", ()), entry["pid"]
            if entry["kind"] == "enters":
                began[which] = entry["at"]
            elif entry["kind"] == "leaves" and entry["limit"] and attempts.had_good_lease(entry):
                yield root, began[which], entry
