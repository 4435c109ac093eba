"""Sagas that poll, ask their provider or have search fields, and what a producer does with them."""

import random
import time
from uuid import uuid4

import psutil

from sagas import Result, Saga, Step, operations
from sagas.models import HistoryEntry, SagaInstance
from sagas.models.recheck import SearchValue
from sagas.operations._rechecks import begin_audit
from tests.benchmarks import producer, stored
from tests.benchmarks.figures import timed
from tests.benchmarks.meters import MIB
from tests.benchmarks.workload import Count, Fields, steps
from tests.lab import journal
from tests.support.database import sql


class Poll(Step[Fields]):
    def execute(self, ctx):
        journal.note(ctx.saga.key, "mark", time=time.time())
        ctx.a += 1
        return Result.pending(delay=600) if ctx.a == 1 else None


class Polling(Saga[Fields]):
    name = "bench.polling"
    steps = [Poll()]


class Purchase(Fields):
    email: str
    payment_id: str = ""


class Charge(Count):
    def execute(self, ctx):
        ctx.payment_id = f"pay_{uuid4().hex}"
        super().execute(ctx)


class Unindexed(Saga[Purchase]):
    """One of its values comes with the start, and a step stores the other."""

    name = "bench.unindexed"
    steps = [Charge(0), *steps(Count)[1:]]


class Indexed(Unindexed):
    name = "bench.indexed"
    search_fields = ["email", "payment_id"]


class Confirmed(Count):
    def verify_execute(self, ctx):
        return True


class Audited(Saga[Fields]):
    name = "bench.audited"
    steps = [Confirmed(0), *steps(Count)[1:]]


def webhook():
    """Returns the seconds from a call of `recheck` until the polling step is called again."""
    saga = Polling.start({}, key=uuid4().hex)
    producer.await_true(lambda: saga.history.filter(outcome="pending").exists())
    time.sleep(random.uniform(0.05, 0.15))  # The worker is then idle, and at no fixed point between its sweeps.
    began = time.time()
    operations.recheck(saga)
    assert operations.wait(saga, timeout=60).state == "completed"
    _, woken = journal.calls(saga.key)
    return woken["time"] - began


def purchase_rate(saga, count):
    """Returns the sagas a second, from the first start to the last end."""
    began = time.perf_counter()
    producer.await_all(ids := [saga.start({"email": f"{uuid4().hex}@example.com"}).pk for _ in range(count)])
    seconds = time.perf_counter() - began
    assert SagaInstance.objects.filter(state="completed").count() == count
    last = SagaInstance.objects.get(pk=ids[-1])
    assert list(SagaInstance.objects.search(last.context.payment_id)) == [last] * (saga is Indexed)
    producer.wipe()
    sql(f"TRUNCATE {SearchValue._meta.db_table}")
    return count / seconds


def _copy(saga, count, **overrides):
    done = operations.wait(saga, timeout=60)
    sql("SET session_replication_role = replica")  # This turns the checks of foreign keys off.
    stored.multiply(done, count - 1, "order", **overrides)
    sql("RESET session_replication_role")


def fill_indexed(count):
    """Stores completed sagas, each with its key, its address and its payment in the index."""
    context = """'{"email":"order-' || n || '@example.com","payment_id":"pay_order-' || n || '"}'"""
    _copy(Indexed.start({"email": "first@example.com"}), count, context_json=context)
    sql(f"""
        INSERT INTO {SearchValue._meta.db_table} (saga_id, digest)
        SELECT id, left(encode(sha256(convert_to(value, 'UTF8')), 'hex'), 32)
        FROM sagas_sagainstance, unnest(ARRAY[key, key || '@example.com', 'pay_' || key]) value
        WHERE starts_with(key, 'order-')
    """)
    sql("VACUUM ANALYZE")


def search(pattern, number):
    """Returns the milliseconds that one search takes, and the keys that it finds."""
    key, found = f"order-{number}", []
    value = pattern.format(key=key, id=Indexed.find(key).pk if "{id}" in pattern else None)
    return timed(lambda: found.extend(SagaInstance.objects.search(value))), [saga.key for saga in found]


def fill_audited(count):
    _copy(Audited.start({}), count)
    sql("VACUUM ANALYZE")


def audit():
    """Asks for an audit, as `sagas recheck --type` does. Returns its size, and this process's MiB after each batch."""
    process, memory = psutil.Process(), []
    sagas = SagaInstance.objects.filter(saga_type=Audited.name)
    return begin_audit(sagas, "bench", lambda count: memory.append(process.memory_info().rss / MIB)).total, memory


def last_entry():
    return HistoryEntry.objects.latest("pk").pk


def answers_since(entry):
    return HistoryEntry.objects.filter(pk__gt=entry, outcome=HistoryEntry.Outcome.CONFIRMED).count()
