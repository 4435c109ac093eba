import argparse
import logging
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from pathlib import Path

import django
from django.core.management import call_command

from tests.chaos import engine
from tests.chaos.servers import Servers
from tests.support.cluster import Cluster

SETTINGS = "tests.chaos.settings"

parser = argparse.ArgumentParser(prog="make chaos ARGS=")
parser.add_argument("--sagas", type=int, default=50_000)
parser.add_argument("--faults", type=int, default=500)
parser.add_argument("--trees", type=float, default=3, help="How many in a hundred sagas are trees.")
parser.add_argument(
    "--only", nargs="+", metavar="TYPE", help="Start only these types, such as ballot, in equal shares."
)
parser.add_argument("--only-faults", metavar="TEXT", help="Strike only the kinds of fault with this in their name.")
parser.add_argument("--concurrency", type=int, nargs="+", default=[1, 1, 16, 16, 16, 16], help="One for each process.")
parser.add_argument("--connections", type=int, default=3, help="How many the steps of each process share.")
parser.add_argument("--engine", metavar="COMMIT", help="Run the sagas package of this commit.")
parser.add_argument("--seed", type=int, default=random.randrange(10**6))
parser.add_argument("--time-limit", type=int, default=3600, help="Seconds, after which what is unfinished is stuck.")
parser.add_argument("--unfenced", action="store_true", help="Take the fencing out. Passes only if the judge objects.")
parser.add_argument(
    "--no-questions",
    action="store_true",
    help="Take the questions out. Passes only if the judge objects.",
)
parser.add_argument("--log", type=Path, help="Keep the workers' log in this file.")
parser.add_argument("--ledger", type=Path, help="Keep a copy of the ledger in this file.")
options = parser.parse_args()
if len(options.concurrency) == 1:
    options.concurrency *= 6
if len(options.concurrency) < 3 or min(options.sagas, *options.concurrency) < 1:
    parser.error("A run needs a saga, and three processes with a concurrency of 1 or more.")
if options.connections < 1:
    parser.error("--connections must be 1 or more.")
if not 0 <= options.trees <= 100:
    parser.error("--trees must be from 0 to 100.")
print(f"Seed {options.seed}", flush=True)
signal.signal(signal.SIGALRM, lambda *args: sys.exit("The run is far past its time limit."))
signal.alarm(options.time_limit + 120)

with tempfile.TemporaryDirectory() as directory, Servers() as servers:
    if options.engine:
        engine.use(options.engine, Path(directory, "engine"))
    servers.open()
    os.environ.update(
        CHAOS_LEDGER=f"{directory}/ledger",
        CHAOS_LOG="WARNING" if options.log else "CRITICAL",
        CHAOS_QUESTIONS="off" if options.no_questions else "on",
        CHAOS_SEED=str(options.seed),
        DATABASE_URL=servers.database.server.url,
        DJANGO_SETTINGS_MODULE=SETTINGS,
        LAB_REDIS_URL=servers.redis.url,
    )
    django.setup()
    logging.getLogger("sagas").setLevel(logging.CRITICAL)
    call_command("migrate", run_syncdb=True, verbosity=0)
    from tests.chaos.run import run

    log, began = options.log or Path(directory, "workers.log"), time.monotonic()
    cluster = Cluster(servers.redis, log, DATABASE_URL=servers.database.url, DJANGO_SETTINGS_MODULE=SETTINGS)
    try:
        passed = run(options, cluster, servers)
    finally:
        cluster.close()
        if options.ledger and os.path.exists(os.environ["CHAOS_LEDGER"]):
            shutil.copy(os.environ["CHAOS_LEDGER"], options.ledger)
print(f"Took {time.monotonic() - began:.0f} s")
if options.unfenced and not passed:
    sys.exit("With no fencing, the judge should have found violations.")
if options.no_questions and not passed:
    sys.exit("With no questions, the judge should have found each way of losing money.")
sys.exit(not passed)
