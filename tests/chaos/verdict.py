"""Puts each saga before the judge, and prints what the run did."""

import time
from collections import Counter, defaultdict

from django.db.models import Count, Q

from sagas.definition.states import ENDED
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from sagas.models.limits import BarrierEntry, Lock
from tests.chaos import judge, ledger, overlaps
from tests.chaos.traffic import GIVEN_UP, was_given_up
from tests.chaos.trees import TREES
from tests.chaos.workers import pid_of
from tests.chaos.workload import Deadly, Hanging
from tests.lab.models import Write


def of_sagas(faults, max_recoveries):
    """The keys of sagas that went wrong, each with how."""
    writes = defaultdict(list)
    for key, action in Write.objects.values_list("key", "action"):
        writes[key].append(action)
    entries, cut_short = ledger.by_saga(), faults.workers.cut_short
    found = [(key, each) for key in entries for each in judge.violations(entries[key], writes[key], cut_short)]
    found += [(event.key, judge.PENDING) for event in SagaEvent.objects.filter(state="pending")]
    orphans = SagaInstance.objects.filter(root__state__in=ENDED).exclude(state__in=ENDED)
    found += [(key, judge.ORPHAN) for key in set(orphans.values_list("root__key", flat=True))]
    left = SagaInstance.objects.filter(Q(place__isnull=False) | Q(pk__in=Lock.objects.values("saga_id")))
    found += [*overlaps.violations(entries), *((saga.key, judge.LEFT) for saga in left)]

    deaths = {e["pid"]: e["at"] for each in entries.values() for e in each if e["kind"] in ("dying", "hanging")}
    neighbours = SagaInstance.objects.exclude(saga_type__in=[Deadly.name, Hanging.name])
    turned_back = neighbours.filter(original_error__contains=GIVEN_UP)
    given_up = {saga for saga in turned_back if was_given_up(saga.original_error)}
    given_up.update(neighbours.filter(pk__in=faults.traffic.given_up))
    epoch = time.time() - time.monotonic()
    for saga in given_up:
        losses = [
            ((entry.step, entry.direction), pid_of(entry.worker), entry.started_at.timestamp() - epoch)
            for entry in saga.history.filter(outcome="lost")
        ]
        if judge.was_given_up_for_a_neighbour(losses, deaths, max_recoveries):
            found.append((saga.key, "given up for a neighbour's fault"))
    print(f"Processes ended by a hung or deadly step: {len(deaths)}. Others given up for lost workers: {len(given_up)}")
    print(f"Processes that died just after a thaw, whose late effects are excused: {len(cut_short)}")
    return found


def of_faults(faults, limit):
    """The kinds of fault that went wrong, each with how."""
    times = faults.resumed_after
    found = [(kind, f"work took over {limit:g} s to resume") for kind in times for each in times[kind] if each > limit]
    return found + [(kind.name, "out of time") for kind in [*faults.under_way.values(), *faults.deck][:1]]


def report(faults, found, *, histories):
    def counts(rows, field):
        return dict(rows.order_by(field).values_list(field).annotate(Count("pk")))

    _print("Sagas", counts(SagaInstance.objects.roots(), "state"))
    _print("Of those, trees", counts(SagaInstance.objects.filter(saga_type__in=[each.name for each in TREES]), "state"))
    _print("Their descendants", counts(SagaInstance.objects.exclude(parent=None), "state"))
    _print("Faults", dict(faults.counts.most_common()))
    _print("Gates and types", counts(BarrierEntry.objects, "what"))
    _print("Events", counts(SagaEvent.objects, "state"))
    _print("History", counts(HistoryEntry.objects, "outcome"))
    longest = (f"{kind} {max(times):.1f} s" for kind, times in sorted(faults.resumed_after.items()))
    print(f"Longest until work resumed: {', '.join(longest)}")
    _print("Violations", Counter(violation for _, violation in found))
    for key, violation in found[:3]:
        print(f"\n{key}: {violation}")
        tree = HistoryEntry.objects.filter(Q(saga__key=key) | Q(saga__root__key=key)).select_related("saga")
        for entry in tree.order_by("pk") if histories else ():
            print(f"  {entry.started_at:%M:%S.%f} {entry.worker} {entry.saga}: {entry} {entry.error}")


def _print(title, counts):
    parts = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    print(f"{title}: {sum(counts.values()):,}" + (f" ({parts})" if parts else ""))
