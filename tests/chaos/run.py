"""One run: start sagas and strike faults in turn, then let it all settle and judge it."""

import random
import time
from collections import Counter, defaultdict
from contextlib import suppress

from django.db import connection, transaction
from django.db.models import Count

from sagas import operations
from sagas.errors import NotApplicable
from sagas.models import HistoryEntry, SagaEvent, SagaInstance
from tests.chaos import judge, ledger
from tests.chaos.faults import Faults
from tests.chaos.workload import Approved, Arrived, Order, Parcel, Scanned
from tests.lab.models import Write

LEASE = 1.0
WORKERS = 6


def run(options, cluster, database):
    """Returns the number of violations."""
    dice, deadline = random.Random(options.seed), time.monotonic() + options.time_limit
    cluster.settings = {"LEASE": LEASE, "SWEEP_INTERVAL": 0.2}
    modules = "tests.chaos.workload" + " tests.chaos.unfenced" * options.unfenced
    faults = Faults(dice, cluster, cluster.worker("default", count=WORKERS, LAB_IMPORT=modules), database, LEASE)

    started, later = 0, []
    for number in range(1, options.faults + 1):
        batch, started = (
            range(started, number * options.sagas // options.faults),
            number * options.sagas // options.faults,
        )
        due, later = later, []
        for action in due:
            action()
        for index in batch:
            later += _start(dice, str(index))
        time.sleep(dice.uniform(0.02, 0.1))
        faults.strike()
        connection.close()
        _play_operator()
        # Faults keep pace with the work, so that sagas meet them at every stage.
        faults.thaw()
        while time.monotonic() < deadline and _backlog() > len(batch):
            time.sleep(0.05)
            faults.thaw()
    for action in later:
        action()

    while time.monotonic() < deadline and not _has_settled(faults):
        _play_operator()
        time.sleep(0.2)
    return _judge(options, faults)


def _start(dice, key):
    """Returns what is to happen to the saga after the next fault."""
    saga_type = Parcel if dice.random() < 0.2 else Order
    if saga_type is Parcel:
        events = [(Scanned(), "1"), (Scanned(), "1"), (Scanned(), "2"), (Arrived(), "3")]
    else:
        events = [(Approved(), "1")] * dice.choice([0, 1, 1, 2])
    actions = [lambda event=event, name=name: saga_type.send(key, event, event_id=name) for event, name in events]
    early = dice.randint(0, len(actions))
    for action in actions[:early]:
        action()
    with transaction.atomic():
        saga = saga_type.start({}, key=key)
    ledger.append(key, "started", type=saga_type.name)
    return actions[early:] + [lambda: _try(operations.cancel, saga)] * (dice.random() < 0.05)


def _try(operation, saga):
    # A frozen worker may hold the saga's row, and nobody thaws it while we wait.
    with suppress(NotApplicable), transaction.atomic():
        if SagaInstance.objects.filter(pk=saga.pk).select_for_update(skip_locked=True).exists():
            operation(saga, actor="chaos")


def _play_operator():
    for saga in SagaInstance.objects.filter(failure__isnull=False).only("pk"):
        _try(operations.retry, saga)


def _backlog():
    return SagaInstance.objects.filter(state="pending").count()


def _has_settled(faults):
    frozen = faults.thaw()
    if frozen or SagaInstance.objects.exclude(due_at=None, failure=None).exists():
        return False
    time.sleep(2 * LEASE)  # For the report of a worker that has only just been thawed.
    return not SagaInstance.objects.exclude(due_at=None, failure=None).exists()


def _judge(options, faults):
    writes = defaultdict(list)
    for key, action in Write.objects.values_list("key", "action"):
        writes[key].append(action)
    entries = ledger.by_saga()
    found = [(key, violation) for key in entries for violation in judge.violations(entries[key], writes[key])]
    found += [(event.key, "an event was left pending") for event in SagaEvent.objects.filter(state="pending")]

    def counts(rows, field):
        return dict(rows.order_by(field).values_list(field).annotate(Count("pk")))

    _print("Sagas", counts(SagaInstance.objects, "state"))
    _print("Faults", faults.counts)
    _print("Events", counts(SagaEvent.objects, "state"))
    _print("History", counts(HistoryEntry.objects, "outcome"))
    _print("Violations", Counter(violation for _, violation in found))
    for key, violation in found[:3]:
        print(f"\nSaga {key}: {violation}")
        for entry in HistoryEntry.objects.filter(saga__key=key) if not options.unfenced else ():
            print(f"  {entry.started_at:%M:%S.%f} {entry.worker} {entry} {entry.error}")
    return len(found)


def _print(title, counts):
    parts = ", ".join(f"{count:,} {name}" for name, count in counts.items())
    print(f"{title}: {sum(counts.values()):,}" + (f" ({parts})" if parts else ""))
