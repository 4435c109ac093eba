"""The manual's recipe for a saga on a schedule, under two real schedulers."""

from django.utils import timezone
from rq import Queue

from sagas.models import SagaInstance
from tests.infrastructure.recipes import write_recipes
from tests.support.sagas import ended
from tests.support.waiting import eventually

SAGA = """
from datetime import date

from sagas import Saga, SagaContext, Step

class Day(SagaContext):
    day: date

class Bill(Step[Day]):
    def execute(self, ctx):
        pass

class Invoicing(Saga[Day]):
    name = "billing.invoicing"
    steps = [Bill()]
"""


def test_many_calls_start_one_saga_a_day(cluster, site, tmp_path):
    write_recipes("guides/starting.md", tmp_path)
    (tmp_path / "billing/sagas.py").write_text(SAGA)
    schedule = tmp_path / "billing/cron.py"
    schedule.write_text(schedule.read_text().replace("0 * * * *", "* * * * * *"))  # Each second.
    cluster.environment.update(PYTHONPATH=str(tmp_path), LAB_IMPORT="billing.sagas")
    first_day = timezone.localdate()
    site.worker("one")
    schedulers = [cluster.spawn("rqcron", "billing.cron") for _ in range(2)]
    queue = Queue("default", connection=cluster.redis)
    eventually(lambda: len(queue.finished_job_registry) >= 5)
    assert ([each.poll() for each in schedulers], len(queue.failed_job_registry)) == ([None, None], 0)
    sagas = list(SagaInstance.objects.all())
    keys = {f"invoicing-{day}" for day in (first_day, timezone.localdate())}
    assert 1 <= len(sagas) <= len(keys)
    assert all(saga.key in keys and ended(saga).state == "completed" for saga in sagas)
