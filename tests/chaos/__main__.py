import argparse
import logging
import os
import random
import signal
import sys
import tempfile
import time
from pathlib import Path

import django
from django.core.management import call_command

from tests.support.cluster import Cluster
from tests.support.servers import PostgreSQL, Valkey

parser = argparse.ArgumentParser(prog="make chaos ARGS=")
parser.add_argument("--sagas", type=int, default=5000)
parser.add_argument("--faults", type=int, default=200)
parser.add_argument("--seed", type=int, default=random.randrange(10**6))
parser.add_argument("--time-limit", type=int, default=900, help="Seconds, after which what is unfinished is stuck.")
parser.add_argument("--unfenced", action="store_true", help="Take the fencing out. Passes only if the judge objects.")
options = parser.parse_args()
print(f"Seed {options.seed}", flush=True)
signal.signal(signal.SIGALRM, lambda *args: sys.exit("The run is far past its time limit."))
signal.alarm(options.time_limit + 120)

with PostgreSQL() as database, Valkey() as valkey, tempfile.TemporaryDirectory() as directory:
    os.environ.update(
        CHAOS_LEDGER=f"{directory}/ledger",
        CHAOS_SEED=str(options.seed),
        DATABASE_URL=database.url,
        DJANGO_SETTINGS_MODULE="tests.settings",
        LAB_REDIS_URL=valkey.url,
    )
    django.setup()
    logging.getLogger("sagas").setLevel(logging.CRITICAL)
    call_command("migrate", verbosity=0)
    from tests.chaos.run import run

    cluster, began = Cluster(valkey, Path(directory, "workers.log")), time.monotonic()
    try:
        violations = run(options, cluster, database)
    finally:
        cluster.close()
print(f"Took {time.monotonic() - began:.0f} s")
if options.unfenced:
    sys.exit(None if violations else "With no fencing, the judge should have found violations.")
sys.exit(1 if violations else None)
