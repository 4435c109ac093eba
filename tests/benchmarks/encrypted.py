"""What encryption costs on the headline work, which is steps that use the ORM."""

from functools import partial

from tests.benchmarks.figures import report_all, verdict
from tests.benchmarks.sites import worker
from tests.benchmarks.with_orm import CONNECTIONS
from tests.benchmarks.workload import Orm
from tests.lab.private import new_key


def encryption(bench):
    command, count = worker(96, f"--connections={CONNECTIONS}"), bench.size(750)
    [plain] = bench.sites(command, SHARE_CONNECTIONS=True)
    [encrypted] = bench.sites(command, SHARE_CONNECTIONS=True, ENCRYPTION_KEYS=[new_key()])
    contenders = {"in clear": partial(plain.rate, Orm, count), "encrypted": partial(encrypted.rate, Orm, count)}
    without, with_keys = report_all(bench.in_turn(contenders))
    verdict("the share of the rate that encryption costs", 1 - with_keys / without, most=0.1)
