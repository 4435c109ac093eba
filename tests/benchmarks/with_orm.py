"""Steps that load a row, wait and save it: on our workers, on DBOS, and alone on threads with no engine.

These functions run in a site's producer, which has Django set up.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache

from django.db import connection

from tests.benchmarks import producer
from tests.benchmarks.workload import FIELDS
from tests.lab.models import Write

CONNECTIONS = 20


def make_rows(count):
    Write.objects.all().delete()
    return [row.pk for row in Write.objects.bulk_create(Write(key="order") for _ in range(count))]


def check_rows(count):
    assert Write.objects.filter(action=FIELDS).count() == count


def start_and_drain(saga, count):
    rows, began = make_rows(count), time.perf_counter()
    producer.await_all(ids := [saga.start({"row": pk}).pk for pk in rows])
    seconds = time.perf_counter() - began
    check_rows(count)
    return ids, seconds


def use_djangos_pool():
    connection.close()
    connection.settings_dict["OPTIONS"]["pool"] = {"min_size": CONNECTIONS, "max_size": CONNECTIONS, "timeout": 300}
    connection.settings_dict["CONN_MAX_AGE"] = 0


def step_by_hand(pk, field, wait):
    """This is the best that can be done with Django's pool: the connection is given back around the wait."""
    row = Write.objects.get(pk=pk)
    if wait:
        connection.close()
        time.sleep(wait)
    row.action += field
    row.save()
    connection.close()


@cache
def dbos_workflow():
    from dbos import DBOS

    step = DBOS.step(name="load_wait_save")(step_by_hand)

    @DBOS.workflow(name="five_with_orm")
    def five(pk, wait):
        for field in FIELDS:
            step(pk, field, wait)

    return five


def launch_dbos(url):
    from tests.benchmarks import dbos_peer

    use_djangos_pool()
    dbos_workflow()
    dbos_peer.launch(url)


def dbos_started(rows, wait):
    from dbos import DBOS

    for handle in [DBOS.start_workflow(dbos_workflow(), pk, wait) for pk in rows]:
        handle.get_result()


def dbos_called(threads, rows, wait):
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda pk: dbos_workflow()(pk, wait), rows))


def alone(threads, rows, wait):
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda pk: [step_by_hand(pk, field, wait) for field in FIELDS], rows))


def rate(way, count, wait):
    rows = make_rows(count)
    connection.close()
    began = time.perf_counter()
    way(rows, wait)
    seconds = time.perf_counter() - began
    check_rows(count)
    return count / seconds
