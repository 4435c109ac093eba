"""Puts each saga before the judge, and prints what the run did."""

import json
import time
from collections import Counter, defaultdict

from django.apps import apps
from django.db.models import Count, Q

from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from tests.chaos import admissions, branches, judge, ledger, money, overlaps
from tests.chaos.attempts import Attempts
from tests.chaos.catalog import PAYING, TREES
from tests.chaos.models import Write
from tests.chaos.repairs import GIVEN_UP, was_given_up
from tests.chaos.workers import pid_of
from tests.chaos.workload import Deadly, Hanging

ENDED = "completed", "compensated", "resolved"


def of_sagas(faults, webhooks, max_recoveries):
    """The keys of sagas that went wrong, each with how."""
    restarts = SagaInstance.objects.roots().exclude(restarted_from=None)
    restarted = SagaInstance.objects.filter(Q(pk__in=restarts) | Q(root__in=restarts)).values_list("pk", flat=True)
    entries, cut_short = ledger.by_saga(set(map(str, restarted))), faults.workers.cut_short
    of_run, writes, attempts = entries.pop(ledger.RUN, []), _writes(entries), Attempts()
    paying = {saga_type.name for saga_type in PAYING}
    keyed = [key for key, own in entries.items() if not any(entry.get("type") in paying for entry in own)]
    found = [(key, each) for key in keyed for each in judge.violations(entries[key], writes[key], cut_short)]
    if PAYING:
        found += money.violations(has_audited=webhooks.has_audited)
        owed = apps.get_model("sagas", "Recheck").objects.values_list("saga__key", flat=True)
        found += [(key, judge.RECHECK) for key in set(owed)]
        _print("Webhooks", {f"delivered {times} times": count for times, count in sorted(webhooks.deliveries.items())})
    found += [(event.key, judge.PENDING) for event in SagaEvent.objects.filter(state="pending")]
    orphans = SagaInstance.objects.filter(root__state__in=ENDED).exclude(state__in=ENDED)
    found += [(key, judge.ORPHAN) for key in set(orphans.values_list("root__key", flat=True))]
    holders = apps.get_model("sagas", "Lock").objects.values("saga_id")
    left = SagaInstance.objects.filter(Q(place__isnull=False) | Q(pk__in=holders))
    found += [*overlaps.violations(entries, attempts), *((saga.key, judge.LEFT) for saga in left)]
    found += [*admissions.violations(entries, of_run, attempts), *_of_joins(), *_of_resolved(entries)]
    found += judge.of_restarts(entries)
    kinds = Counter(entry["kind"] for own in entries.values() for entry in own)
    _print("Customers' transactions", {kind[9:]: kinds[kind] for kind in kinds if kind.startswith("customer ")})

    deaths = {e["pid"]: e["at"] for each in entries.values() for e in each if e["kind"] in ("dying", "hanging")}
    neighbours = SagaInstance.objects.exclude(saga_type__in=[Deadly.name, Hanging.name])
    turned_back = neighbours.filter(original_error__contains=GIVEN_UP)
    given_up = {saga for saga in turned_back if was_given_up(saga.original_error)}
    given_up.update(neighbours.filter(pk__in=faults.traffic.operator.given_up))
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


def _writes(entries):
    """The rows that the atomic steps of each root and its descendants wrote."""
    roots = {entry["saga"]: key for key, own in entries.items() for entry in own if "saga" in entry}
    writes = defaultdict(list)
    for saga, action in Write.objects.exclude(key__startswith="booking ").values_list("key", "action"):
        writes[roots[saga]].append(action)
    return writes


def _of_joins():
    """No two branches of the run's sagas change the same field, so no join has a reason to fail."""
    failed = HistoryEntry.objects.filter(step__in=["Choices", "Votes", "Both"], outcome__in=["failed", "in_doubt"])
    for key in set(failed.values_list("saga__key", flat=True)):
        yield key, "a join failed though no branches conflicted"
    completed = SagaInstance.objects.roots().filter(saga_type=branches.Seating.name, state="completed")
    for key, stored in completed.values_list("key", "context_json"):
        if not branches.has_every_change(json.loads(stored)):
            yield key, "a branch's change was lost"
    newer = completed.filter(context_json__contains='"gold"').count()
    print(f"Completed seatings: {completed.count():,}, of which {newer:,} have a field that only newer workers know")


def _of_resolved(entries):
    """A resolved saga runs no hook, so only its row can show that it has stayed resolved."""
    resolved = {entry["saga"] for own in entries.values() for entry in own if entry["kind"] == "resolved"}
    for saga in SagaInstance.objects.filter(pk__in=resolved).exclude(state="resolved"):
        yield saga.key, judge.STUCK if saga.state == "failed" else "a resolved saga went on"


def of_faults(faults, limit):
    """The kinds of fault that went wrong, each with how."""
    times = faults.resumed_after
    found = [(kind, f"work took over {limit:g} s to resume") for kind in times for each in times[kind] if each > limit]
    return found + [(kind.name, "out of time") for kind in [*faults.under_way.values(), *faults.deck][:1]]


def report(faults, found, *, histories):
    def counts(rows, field):
        return dict(rows.order_by(field).values_list(field).annotate(Count("pk")))

    trees = SagaInstance.objects.roots().filter(saga_type__in=[each.name for each in TREES])
    _print("Sagas", counts(SagaInstance.objects.roots(), "state"))
    _print("Of those, trees", counts(trees, "state"))
    _print("Their descendants", counts(SagaInstance.objects.exclude(parent=None), "state"))
    _print("Faults", dict(faults.counts.most_common()))
    _print("Retries with a correction", faults.traffic.operator.corrections)
    _print("Gates and types", counts(apps.get_model("sagas", "BarrierEntry").objects, "what"))
    _print("Events", counts(SagaEvent.objects, "state"))
    _print("History", counts(HistoryEntry.objects, "outcome"))
    longest = (f"{kind} {max(times):.1f} s" for kind, times in sorted(faults.resumed_after.items()))
    print(f"Longest until work resumed: {', '.join(longest)}")
    _print("Violations", Counter(violation for _, violation in found))
    examples = {violation: name for name, violation in reversed(found)}
    for violation, name in list(examples.items())[-5:]:
        print(f"\n{name}: {violation}")
        key = name.removesuffix(" again")
        tree = HistoryEntry.objects.filter(Q(saga__key=key) | Q(saga__root__key=key)).select_related("saga")
        for entry in tree.order_by("pk") if histories else ():
            print(f"  {entry.started_at:%M:%S.%f} {entry.worker} {entry.saga}: {entry} {entry.error}")


def _print(title, counts):
    parts = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    print(f"{title}: {sum(counts.values()):,}" + (f" ({parts})" if parts else ""))
