"""One run: start sagas and strike faults side by side, then let it all settle and judge it."""

import random
import time
from collections import Counter

from django.apps import apps

from sagas.models import SagaInstance
from tests.chaos import catalog, judge, money, verdict
from tests.chaos.customers import Customers
from tests.chaos.faults import FREEZE_IN_A_STEP, Faults, deal
from tests.chaos.pauses import Pauses
from tests.chaos.repairs import Operator
from tests.chaos.traffic import Traffic
from tests.chaos.webhooks import Webhooks
from tests.chaos.workers import Workers
from tests.support.waiting import eventually

WORKER = ["sagas", "worker", "default", "--skip-checks"]
LEASE = 1.0
# So few recoveries are allowed that a loss which is wrongly counted soon shows.
SETTINGS = {"LEASE": LEASE, "SWEEP_INTERVAL": 0.2, "STEP_TIMEOUT": 6, "MAX_RECOVERIES": 1}
#: No more are started while this many are due. A long queue would hold up recoveries, and hide how soon work resumes.
BACKLOG = 60
#: How many faults the starts may run ahead or fall behind, so that sagas meet faults at every stage.
SLACK = 10
TICK = 0.1


def run(options, cluster, servers):
    """Returns whether it passed."""
    deadline = time.monotonic() + options.time_limit
    cluster.settings = SETTINGS
    mix = catalog.mix_of(options)
    command = [*WORKER, f"--connections={options.connections}"]
    fencing = "unfenced" if options.unfenced else "fenced"
    supervisors = [
        cluster.spawn(*command, f"--concurrency={concurrency}", f"--processes={count}", CHAOS_WORKER=fencing)
        for concurrency, count in Counter(options.concurrency).items()
    ]
    eventually(lambda: len(cluster.worker_pids()) >= len(options.concurrency), timeout=60)
    workers = Workers(supervisors, len(options.concurrency), LEASE, 5 if options.unfenced else LEASE)
    operator, customers = Operator(random.Random(f"{options.seed} repairs")), Customers()
    pauses = Pauses(random.Random(f"{options.seed} pauses"))
    webhooks = Webhooks(random.Random(f"{options.seed} webhooks"))
    traffic = Traffic(random.Random(f"{options.seed} sagas"), mix, operator, customers)
    dice = random.Random(options.seed)
    # Only a worker that comes back has to be fenced out.
    deck = [FREEZE_IN_A_STEP] * options.faults if options.unfenced else deal(dice, options.faults, options.only_faults)
    faults = Faults(dice, deck, servers, workers, traffic)
    batch = max(1, min(50, options.sagas // max(options.faults, 1) // 2))

    quiet_since = time.monotonic()
    # The last wait is for the report of a worker that has only just been thawed.
    while (now := time.monotonic()) < min(deadline, quiet_since + 2 * LEASE):
        workers.tend(database_is_away=faults.database_is_away)
        left = max(options.sagas - traffic.started, 0)
        lead = len(faults.deck) - options.faults * left / options.sagas
        has_room = traffic.backlog() < BACKLOG
        if has_room and left and lead < SLACK:
            traffic.start_a_batch(min(batch, left))
        elif has_room and (faults.deck or faults.under_way):
            # A trickle, by which new workers show themselves, and old ones that they have resumed.
            traffic.start_a_batch(1)
        else:
            traffic.catch_up()
        if lead > -SLACK:
            faults.strike()
        faults.advance()
        operator.act()
        customers.act()
        webhooks.act()
        pauses.act(may_pause=left > 0)
        is_busy = left or faults.deck or faults.under_way or workers.frozen or pauses.current or customers.are_busy()
        if is_busy or webhooks.are_busy() or _has_work():
            quiet_since = time.monotonic()
        elif not webhooks.has_audited:
            webhooks.audit()
            quiet_since = time.monotonic()
        time.sleep(max(0, now + TICK - time.monotonic()))

    cluster.close()
    customers.close()
    of_sagas = verdict.of_sagas(faults, webhooks, SETTINGS["MAX_RECOVERIES"])
    found = of_sagas + verdict.of_faults(faults, LEASE + 10)
    verdict.report(faults, found, histories=not (options.unfenced or options.no_questions))
    if options.no_questions:
        return set(money.LOST_MONEY) <= {violation for _, violation in of_sagas}
    return any(violation not in judge.UNFINISHED for _, violation in of_sagas) if options.unfenced else not found


def _has_work():
    """Once nothing is due or failed, whatever is unfinished will never move again, and is left for the judge."""
    sagas = SagaInstance.objects
    waiting = (
        sagas.filter(due_at__isnull=False),
        apps.get_model("sagas", "Barrier").objects.exclude(due_at=None),
        sagas.filter(failure__isnull=False),
        *([apps.get_model("sagas", "Recheck").objects.all()] if catalog.PAYING else []),
    )
    return any(rows.exists() for rows in waiting)
