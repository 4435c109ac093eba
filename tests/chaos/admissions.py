"""When an attempt may begin: not in a pause, not faster than its gate's rate, and not after an operator settled it."""

from bisect import bisect
from collections import defaultdict
from math import inf

from tests.chaos import stalls
from tests.chaos.slow import METER

#: Seconds that may pass between the engine's letting an attempt go and the first line of its step, in a process
#: that is running. No engine can make those two one moment.
GRACE = 0.5
#: The seconds between two attempts at the meter. The courier's rate is not judged, since no run could reach it.
INTERVAL = 1 / int(METER.rate.removesuffix("/s"))


def violations(entries, of_run, attempts):
    """`entries` has each root's part of the ledger, and `of_run` the pauses and the stalls."""
    begun, stalled = defaultdict(list), defaultdict(list)
    for entry in of_run:
        if entry["kind"] == "stalled":
            stalled[entry["pid"]].append(entry)
    for name, own in entries.items():
        saga_type = next(entry["type"] for entry in own if entry["kind"] == "started")
        resolved_at = min((entry["at"] for entry in own if entry["kind"] == "resolved"), default=inf)
        marked_done = set()
        for entry in own:
            if entry.get("by_hand"):
                marked_done.add((f"try {entry['kind'].removesuffix(' succeeded')}", entry["execute_key"]))
            if entry["kind"] in ("try do", "try undo", "enters") and attempts.had_good_lease(entry):
                begun[entry.get("gate", saga_type)].append((name, entry))
                is_owed_again = entry["attempt"][2] == "compensate" and entry["key"] in attempts.reopened
                if entry["at"] > resolved_at and not is_owed_again:
                    yield name, "an attempt began after its saga was resolved"
                if (entry["kind"], entry.get("execute_key")) in marked_done and not is_owed_again:
                    yield name, "a call was made after it was marked done"
    for each in begun.values():
        each.sort(key=lambda pair: pair[1]["at"])
    yield from _in_pauses(begun, of_run, stalled)
    yield from _over_rate(METER.name, INTERVAL, begun[METER.name], stalled)


def _pauses(of_run):
    since = {}
    for entry in of_run:
        if entry["kind"] == "paused":
            since[entry["target"]] = entry["at"]
        elif entry["kind"] == "resuming" and entry["target"] in since:
            yield entry["target"], since.pop(entry["target"]), entry["at"]
    yield from ((target, start, inf) for target, start in since.items())


def _running_time(entry, since, stalled):
    """The seconds for which the attempt's process ran, from `since` until the attempt began."""
    return entry["at"] - since - stalls.seconds_within(stalled[entry["pid"]], since, entry["at"])


def _in_pauses(begun, of_run, stalled):
    pauses, delays = list(_pauses(of_run)), []
    for target, start, end in pauses:
        first, last = (bisect(begun[target], moment, key=lambda pair: pair[1]["at"]) for moment in (start, end))
        for name, entry in begun[target][first:last]:
            delays.append(_running_time(entry, start, stalled))
            if delays[-1] > GRACE:
                yield name, "an attempt began during a pause"
    print(f"Pauses: {len(pauses)}. Attempts begun in one: {len(delays)}, at most {max(delays, default=0):.2f} s in")


def _over_rate(gate, interval, begun, stalled):
    """No window of time may have more attempts than the rate allows for its length plus `GRACE`.

    Going backwards, each attempt is given the latest turn that it can have had: no later than it began, and one
    interval before the next turn. In a window that has too many, the first turns lie long before their attempts.
    """
    next_turn, longest = inf, 0
    for name, entry in reversed(begun):
        turn = min(entry["at"], next_turn - interval)
        # An attempt whose process has just stalled may have had its turn at any time before that.
        if stalls.seconds_within(stalled[entry["pid"]], entry["at"] - 0.1, entry["at"]):
            continue
        longest = max(longest, entry["at"] - turn)
        if entry["at"] - turn > GRACE:
            yield name, "a gate's rate was exceeded"
        next_turn = turn
    print(f"Attempts at the gate {gate}: {len(begun):,}. The most that they were ahead of its rate: {longest:.2f} s")
