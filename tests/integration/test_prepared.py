"""The prepared statements on a worker's own connection to PostgreSQL."""

import contextlib

import pytest

from sagas.models import SagaInstance
from sagas.runtime.working.duty import Duty
from sagas.runtime.working.post import Post
from sagas.store import dedicated
from sagas.testing.factories import SagaInstanceFactory
from tests.lab.script import Scripted
from tests.support.database import only_on, sql
from tests.support.sagas import declare, outcomes

pytestmark = [pytest.mark.django_db(transaction=True), only_on("postgresql")]


@pytest.fixture
def duty():
    with contextlib.closing(Duty(Post())) as duty:
        yield duty


def run_ten(duty):
    saga = declare(*map(Scripted, "ABCDEFGHIJ")).start({})
    duty.serve("default", "a job")
    assert outcomes(saga) == ["succeeded"] * 10


def test_statements_are_prepared_there_and_not_on_the_steps_connection(duty):
    run_ten(duty)
    prepared = "SELECT name FROM pg_prepared_statements"
    assert (bool(duty.books.call(lambda: sql(prepared))), sql(prepared)) == (True, [])


def test_a_plan_made_for_a_tiny_table_does_not_outlast_its_growth(duty, monkeypatch):
    def rows_scanned():
        duty.books.call(lambda: sql("SELECT pg_stat_force_next_flush()"))
        return sql("SELECT seq_tup_read FROM pg_stat_user_tables WHERE relname = 'sagas_sagainstance'")[0][0]

    SagaInstanceFactory(state="completed")
    sql("VACUUM ANALYZE sagas_sagainstance")
    run_ten(duty)
    run_ten(duty)
    SagaInstance.objects.bulk_create(SagaInstanceFactory.build_batch(1000, state="completed"))
    monkeypatch.setattr(dedicated, "_PLAN_LIFE", 0)
    before = rows_scanned()
    run_ten(duty)
    assert rows_scanned() - before < 1000
